"""Data frames in and out of the Python API."""

from typing import Any

import numpy as np
import polars as pl

from streamrul.arrays import Array
from streamrul.config.inputs import SECONDS_PER_UNIT
from streamrul.formats.times import FIRST_SECOND, LAST_SECOND
from streamrul.formats.updates import horizon_name
from streamrul.records import P50, QUANTILE_NAMES, Flag, Status, Updates

_STATUS = pl.Series([status.name.lower() for status in Status])


def as_polars(frame: Any) -> pl.DataFrame:
    if isinstance(frame, pl.DataFrame):
        return frame
    if isinstance(frame, pl.LazyFrame):
        return frame.collect()
    if hasattr(frame, "reset_index") and hasattr(frame, "columns"):
        # Column by column, since Polars' own conversion from pandas needs PyArrow.
        named = [name for name in frame.index.names if name is not None and name not in frame.columns]
        frame = frame.reset_index(named) if named else frame
        return pl.DataFrame([_from_pandas(str(name), column) for name, column in frame.items()])
    raise TypeError(f"expected a Polars or pandas data frame, not {type(frame).__name__}")


def _from_pandas(name: str, column: Any) -> pl.Series:
    if getattr(column.dtype, "tz", None) is not None:
        return _from_pandas(name, column.dt.tz_convert(None)).dt.replace_time_zone("UTC")
    if column.dtype.kind in "mM":
        return pl.Series(name, column.dt.as_unit("us").to_numpy())
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiu":
        return pl.Series(name, column.to_numpy(), nan_to_null=True)
    cells = zip(column.tolist(), column.isna().tolist(), strict=True)
    return pl.Series(name, [None if absent else str(cell) for cell, absent in cells], pl.String)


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
    columns["failure_at"] = _instants(updates, updates.time + updates.quantiles[:, P50])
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
    return pl.DataFrame(columns, nan_to_null=True)


def _instants(updates: Updates, times: Array) -> pl.Series:
    seconds = np.clip(times * SECONDS_PER_UNIT.get(updates.unit, 1.0), FIRST_SECOND, LAST_SECOND)
    milliseconds = pl.Series(np.where(updates.stamped, np.rint(seconds * 1e3), np.nan), nan_to_null=True)
    return milliseconds.cast(pl.Int64).cast(pl.Datetime("ms", "UTC"))
