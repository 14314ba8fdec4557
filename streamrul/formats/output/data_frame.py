"""Updates as a data frame, for the Python API."""

from typing import Any

import numpy as np
import polars as pl

from streamrul.arrays import Array
from streamrul.config.inputs import SECONDS_PER_UNIT
from streamrul.formats.output.json_lines import horizon_name
from streamrul.formats.times import FIRST_SECOND, LAST_SECOND
from streamrul.records import ACTIONS, P50, QUANTILE_NAMES, Fault, Flag, Status, Updates

_FAULT = pl.Series([fault.name.lower() if fault else None for fault in Fault])
_STATUS = pl.Series([status.name.lower() for status in Status])


def frame_of(updates: Updates) -> pl.DataFrame:
    """A row per update, with the same columns whatever the batch holds."""
    columns: dict[str, Any] = {
        "asset": pl.Series(updates.assets, dtype=pl.String),
        "life": updates.life,
        "seq": updates.seq,
        "time": updates.time,
        "timestamp": _instants(updates, updates.time),
        "status": _STATUS.gather(updates.status.astype(np.int64)),
        "rul_mean": updates.mean,
    }
    columns |= {f"rul_{name}": updates.quantiles[:, at] for at, name in enumerate(QUANTILE_NAMES)}
    if updates.running is not None:
        columns |= {
            f"rul_running_{name}": updates.running[:, at] for at, name in enumerate(("mean", *QUANTILE_NAMES))
        }
    columns["failure_at"] = _instants(updates, updates.time + updates.quantiles[:, P50])
    if updates.outlook is not None:
        columns["advice"] = pl.Series(ACTIONS).gather(updates.outlook["replace"].astype(np.int64))
        columns["advice_in"] = updates.outlook["due"].copy()
    for at, horizon in enumerate(updates.horizons):
        columns[f"p_fail_{horizon_name(horizon)}"] = updates.p_fail[:, at]
    for at, member in enumerate(updates.member_names):
        silent = np.isnan(updates.member_rul[:, at])
        for name, figures in (
            ("rul", updates.member_rul),
            ("weight", updates.weights),
            ("bias", updates.bias),
        ):
            columns[f"{member}.{name}"] = np.where(silent, np.nan, figures[:, at])
    distinct, which = np.unique(updates.flags, return_inverse=True)
    names = [[str(flag.name).lower() for flag in Flag(int(flags))] for flags in distinct]
    columns["flags"] = pl.Series(names, dtype=pl.List(pl.String)).gather(which)
    for at, signal in enumerate(updates.signal_names):
        columns[f"{signal}.fault"] = _FAULT.gather(updates.faults[:, at].astype(np.int64))
    return pl.DataFrame(columns, nan_to_null=True)


def _instants(updates: Updates, times: Array) -> pl.Series:
    seconds = np.clip(times * SECONDS_PER_UNIT.get(updates.unit, 1.0), FIRST_SECOND, LAST_SECOND)
    milliseconds = pl.Series(np.where(updates.stamped, np.rint(seconds * 1e3), np.nan), nan_to_null=True)
    return milliseconds.cast(pl.Int64).cast(pl.Datetime("ms", "UTC"))
