"""The JSON behind the status page. orjson writes NaN as null."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from streamrul.arrays import Array
from streamrul.monitoring.view import STATUS_NAMES, FleetView, lowest
from streamrul.records import ACTIONS, Flag, Trace

Document = dict[str, Any]
_BAND = ("p10", "p50", "p90")


def fleet_list(views: Sequence[FleetView]) -> Document:
    return {"fleets": [_fleet_entry(view) for view in views]}


def asset_list(
    views: Sequence[FleetView], search: str, flag: Flag | None, offset: int, limit: int
) -> Document:
    """The assets whose id holds `search` and that have the flag, most urgent first."""
    total, ranked, search = 0, [], search.casefold()
    for view in views:
        rows = np.arange(len(view.names))
        if search:
            rows = np.flatnonzero([search in name.casefold() for name in view.names])
        if flag:
            rows = rows[view.flagged(flag)[rows]]
        total += len(rows)
        ranked += [(view.rank[row], view, row) for row in lowest(view.rank, rows, offset + limit).tolist()]
    ranked.sort(key=lambda entry: entry[0])
    page = ranked[offset : offset + limit]
    return {"total": total, "assets": [_asset_entry(view, row) for _, view, row in page]}


def asset_detail(view: FleetView, asset: str, trace: Trace | None) -> Document:
    entry = _asset_entry(view, view.names.index(asset))
    return entry | {
        "indicator": _indicator_entry(view),
        "trace": trace and _trace_entry(view, trace),
        "reasons": trace and trace.reasons,
    }


def parts(views: Sequence[FleetView], asset: str) -> Document:
    """One machine in each of the fleets that read its topic."""
    return {"parts": [_asset_entry(view, view.names.index(asset)) for view in views if asset in view.names]}


def _indicator_entry(view: FleetView) -> Document | None:
    if view.indicator is None:
        return None
    signal = view.fleet.signals.get(view.indicator.name)
    as_measured = signal is not None and not signal.relative
    return {"name": view.indicator.name, "threshold": view.indicator.threshold, "as_measured": as_measured}


def _fleet_entry(view: FleetView) -> Document:
    facts = {"fleet": view.fleet.name, "unit": view.fleet.time_unit, "model": view.model}
    counts = {"assets": view.status_counts(), "flagged": view.flag_counts()}
    to_replace = int(view.to_replace.sum()) if view.fleet.maintenance else None
    return facts | counts | {"to_replace": to_replace} | asdict(view.score)


def _asset_entry(view: FleetView, row: int) -> Document:
    latest = view.latest[row]
    return {
        "fleet": view.fleet.name,
        "asset": view.names[row],
        "status": STATUS_NAMES[latest["status"]],
        "ended": bool(latest["ended"]),
        "unit": view.fleet.time_unit,
        "time": float(latest["time"]),
        "age": float(latest["age"]),
        "rul": _band(latest["rul"]),
        "rul_running": _band(latest["rul_running"]),
        "life_left": float(view.life_left[row]),
        **({"advice": _advice_entry(view, row)} if view.fleet.maintenance else {}),
        "p_fail": _named(view.horizons, latest["p_fail"]),
        "weights": _named(view.members, latest["weights"]),
        "flags": [str(flag.name).lower() for flag in Flag(int(latest["flags"]))],
        "sensor_faults": view.sensor_faults(row),
        "staleness_seconds": round(float(view.staleness[row]), 3),
    }


def _advice_entry(view: FleetView, row: int) -> Document | None:
    if view.latest["ended"][row]:
        return None
    outlook = view.latest["outlook"][row]
    return {"action": ACTIONS[int(outlook["replace"])], "in": float(outlook["due"])}


def _trace_entry(view: FleetView, trace: Trace) -> Document:
    return {
        "readings": {"age": trace.age.tolist(), "signals": _named(list(view.fleet.signals), trace.values.T)},
        "predictions": {
            "age": trace.prediction_age.tolist(),
            "indicator": trace.indicator.tolist(),
            "rul": _named(_BAND, trace.rul.T),
            "weights": _named(view.members, trace.weights.T),
        },
    }


def _band(rul: Array) -> Document | None:
    return None if np.isnan(rul[1]) else _named(_BAND, rul)


def _named(names: Sequence[str], values: Array) -> Document:
    """Empty where the two differ in length, as a trace's weights can while models are being swapped."""
    return dict(zip(names, values.tolist(), strict=True)) if len(names) == len(values) else {}
