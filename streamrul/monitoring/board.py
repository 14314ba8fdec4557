"""The latest update of each of a fleet's assets, as arrays that can be ranked at once."""

import time
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from streamrul.arrays import Array
from streamrul.channels import Channel
from streamrul.config.fleet import Fleet
from streamrul.engine.model import FleetModel
from streamrul.monitoring.scorekeeper import Scorekeeper
from streamrul.monitoring.view import RESTORED, FleetView
from streamrul.records import OUTLOOK, P10, P50, P90, Status, Trace, Updates

_COPIED = ("life", "time", "stamped", "age", "elapsed", "status", "flags", "faults", "p_fail")


class Board:
    """Row i of the table belongs to `_names[i]`; there are no gaps."""

    def __init__(self, fleet: Fleet) -> None:
        self.fleet = fleet
        self.scorekeeper = Scorekeeper()
        self._model: str | None = None
        self._indicator: Channel | None = None
        self._members: tuple[str, ...] = ()
        self._failures_seen = 0
        self._names: list[str] = []
        self._rows: dict[str, int] = {}
        self._table: Array = np.zeros(0, self._row_type())

    def __contains__(self, asset: str) -> bool:
        return asset in self._rows

    def view(self) -> FleetView:
        """A copy that another thread may read while the stream goes on."""
        latest = _as_bytes(self._table[: len(self._names)]).copy().view(self._table.dtype)
        return FleetView(
            self.fleet,
            self._model,
            self._indicator,
            self._members,
            self._failures_seen,
            self.scorekeeper.score,
            self._names.copy(),
            latest,
            time.monotonic(),
        )

    def set_model(self, model: FleetModel, indicator: Channel | None) -> None:
        if model.id == self._model:
            return
        self._model, self._indicator = model.id, indicator
        self._failures_seen = model.summary.get("failures", 0)
        self._set_members(tuple(model.members))
        times = self._table["time"][: len(self._names)].tolist()
        self.scorekeeper.start_model(model.summary, dict(zip(self._names, times, strict=True)))

    def observe(self, updates: Updates) -> None:
        if not len(updates):
            return
        latest = dict(zip(updates.assets, range(len(updates)), strict=True))
        if len(latest) < len(updates):
            updates = updates.take(np.array(list(latest.values())))
        rows = self._rows_of(updates.assets)
        fresh: Array = np.zeros(len(rows), self._table.dtype)
        for column in _COPIED:
            fresh[column] = getattr(updates, column)
        fresh["rul"] = updates.quantiles[:, [P10, P50, P90]]
        fresh["rul_running"] = (
            np.nan if updates.running is None else updates.running[:, 1:][:, [P10, P50, P90]]
        )
        # Partitions take up new models one by one, so some may still answer with the old members.
        fresh["weights"] = updates.weights if updates.member_names == self._members else np.nan
        fresh["seen"] = time.monotonic()
        if self.fleet.maintenance:
            fresh["outlook"] = updates.outlook
        _as_bytes(self._table)[rows] = _as_bytes(fresh)
        for life in updates.finished:
            row = self._table[self._rows[life.asset]]
            row["ended"] = row["life"] == life.life
            self.scorekeeper.add(life)

    def restore(self, traces: Mapping[str, Trace]) -> None:
        """A trace holds the last RUL, advice and weights, but neither status nor failure probabilities."""
        traces = {asset: trace for asset, trace in traces.items() if len(trace.prediction_age)}
        if not traces:
            return
        fresh: Array = np.zeros(len(traces), self._table.dtype)
        fresh["age"] = fresh["elapsed"] = [trace.prediction_age[-1] for trace in traces.values()]
        fresh["time"] = fresh["age"] + [trace.start for trace in traces.values()]
        fresh["rul"] = [trace.rul[-1] for trace in traces.values()]
        weights = np.array([trace.weights[-1] for trace in traces.values()])
        fresh["weights"] = weights if weights.shape[1] == len(self._members) else np.nan
        fresh["status"] = np.where(fresh["rul"][:, 2] == 0, Status.FAILED, RESTORED)
        fresh["ended"] = [trace.ended for trace in traces.values()]
        fresh["p_fail"], fresh["rul_running"], fresh["seen"] = np.nan, np.nan, time.monotonic()
        if self.fleet.maintenance:
            fresh["outlook"] = [trace.outlook for trace in traces.values()]
        rows = self._rows_of(list(traces))
        self._table[rows] = fresh

    def forget(self, assets: Collection[str]) -> None:
        self.scorekeeper.forget(assets)
        gone = {self._rows.pop(asset) for asset in assets if asset in self._rows}
        kept = len(self._rows)
        holes = [row for row in gone if row < kept]
        moved = [row for row in range(kept, len(self._names)) if row not in gone]
        self._table[holes] = self._table[moved]
        for hole, row in zip(holes, moved, strict=True):
            self._names[hole] = self._names[row]
            self._rows[self._names[hole]] = hole
        del self._names[kept:]

    def _row_type(self) -> np.dtype:
        columns = [
            ("life", "i8"),
            ("time", "f8"),
            ("age", "f8"),  # in running time
            ("elapsed", "f8"),  # the same, stops included
            ("seen", "f8"),  # on the monotonic clock
            ("rul", "f8", (3,)),  # p10, p50, p90
            ("rul_running", "f8", (3,)),
            ("p_fail", "f8", (len(self.fleet.horizons),)),
            ("weights", "f8", (len(self._members),)),
            ("flags", "i4"),
            ("status", "i2"),
            ("faults", "i1", (len(self.fleet.signals),)),
            ("ended", "?"),  # by an event, and no new life has begun
            ("stamped", "?"),
            *([("outlook", OUTLOOK)] if self.fleet.maintenance else []),
        ]
        return np.dtype(columns, align=True)

    def _set_members(self, members: tuple[str, ...]) -> None:
        if members == self._members:
            return
        self._members, old = members, self._table
        self._table = np.zeros(len(old), self._row_type())
        for column in old.dtype.names or ():
            self._table[column] = np.nan if column == "weights" else old[column]

    def _rows_of(self, assets: Sequence[str]) -> Array:
        try:
            return np.fromiter(map(self._rows.__getitem__, assets), np.int64, len(assets))
        except KeyError:
            self._add([asset for asset in dict.fromkeys(assets) if asset not in self._rows])
            return self._rows_of(assets)

    def _add(self, assets: Sequence[str]) -> None:
        first = len(self._names)
        self._names += assets
        self._rows.update(zip(assets, range(first, len(self._names)), strict=True))
        if len(self._names) > len(self._table):
            self._table, old = np.zeros(len(self._names) * 3 // 2, self._table.dtype), self._table
            _as_bytes(self._table)[:first] = _as_bytes(old)[:first]


def _as_bytes(table: Array) -> Array:
    """NumPy copies opaque rows several times faster than rows with fields."""
    return table.view(np.dtype((np.void, table.itemsize)))
