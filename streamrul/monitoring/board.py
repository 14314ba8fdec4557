"""The latest update of each of a fleet's assets, as arrays that can be ranked at once."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from streamrul.arrays import Array
from streamrul.config.fleet import Fleet
from streamrul.engine.model import FleetModel
from streamrul.members.base import Channel
from streamrul.records import P10, P50, P90, Status, Trace, Updates

RESTORED = len(Status)  # saved state gives the RUL, but not the status
STATUS_NAMES = (*(status.name.lower() for status in Status), "restored")


class Board:
    """Row i of `latest` belongs to `names[i]`; there are no gaps."""

    def __init__(self, fleet: Fleet) -> None:
        self.fleet = fleet
        self.model: FleetModel | None = None
        self.indicator: Channel | None = None
        self.members: tuple[str, ...] = ()
        self.names: list[str] = []
        self.rows: dict[str, int] = {}
        self._table = np.zeros(0, self._row_type())

    @property
    def latest(self) -> Array:
        return self._table[: len(self.names)]

    def set_model(self, model: FleetModel, indicator: Channel | None) -> None:
        self.model, self.indicator = model, indicator
        self._set_members(tuple(model.members))

    def observe(self, updates: Updates, now: float) -> None:
        if not len(updates):
            return
        self._set_members(updates.member_names)
        rows = self._rows_of(updates.assets)
        # Where an asset occurs twice, NumPy's assignment keeps the later entry.
        self._table["source"][rows] = np.arange(len(rows))
        last = np.flatnonzero(self._table["source"][rows] == np.arange(len(rows)))
        fresh = np.zeros(len(last), self._table.dtype)
        for column in ("life", "time", "stamped", "age", "status", "flags", "indicator", "p_fail", "weights"):
            fresh[column] = getattr(updates, column).take(last, axis=0)
        fresh["rul"] = updates.quantiles.take(last, axis=0)[:, [P10, P50, P90]]
        fresh["seen"] = now
        self._table.put(rows[last], fresh)
        for life in updates.finished:
            row = self._table[self.rows[life.asset]]
            row["ended"] = row["life"] == life.life

    def restore(self, traces: Mapping[str, Trace], now: float) -> None:
        for asset, trace in traces.items():
            if asset in self.rows or not len(trace.prediction_age):
                continue
            self._add([asset])
            age, rul = trace.prediction_age[-1], trace.rul[-1]
            weights = trace.weights[-1] if trace.weights.shape[1] == len(self.members) else np.nan
            status = Status.FAILED if rul[2] == 0 else RESTORED
            self._table[self.rows[asset]] = (
                *(0, -1, trace.start + age, age, now, trace.indicator[-1], rul, np.nan, weights),
                *(0, status, trace.stamped, False),
            )

    def forget(self, assets: Iterable[str]) -> None:
        gone = {self.rows.pop(asset) for asset in assets if asset in self.rows}
        kept = len(self.rows)
        holes = [row for row in gone if row < kept]
        moved = [row for row in range(kept, len(self.names)) if row not in gone]
        self._table[holes] = self._table[moved]
        for hole, row in zip(holes, moved, strict=True):
            self.names[hole] = self.names[row]
            self.rows[self.names[hole]] = hole
        del self.names[kept:]

    def life_left(self) -> Array:
        """Each asset's p10 RUL as a share of the fleet's typical life; NaN with no RUL or no running life.

        This orders a fleet's assets by p10, and has no unit, so that fleets can be compared.
        """
        latest = self.latest
        lives = latest["age"] + latest["rul"][:, 1]
        lives = lives[lives > 0]
        typical = np.median(lives) if len(lives) else 1.0
        return np.where(latest["ended"], np.nan, latest["rul"][:, 0] / typical)

    def _row_type(self) -> np.dtype:
        return np.dtype(
            [
                ("source", "i8"),
                ("life", "i8"),
                ("time", "f8"),
                ("age", "f8"),
                ("seen", "f8"),  # on the monotonic clock
                ("indicator", "f8"),
                ("rul", "f8", (3,)),  # p10, p50, p90
                ("p_fail", "f8", (len(self.fleet.horizons),)),
                ("weights", "f8", (len(self.members),)),
                ("flags", "i4"),
                ("status", "i2"),
                ("stamped", "?"),
                ("ended", "?"),  # by an event, and no new life has begun
            ]
        )

    def _set_members(self, members: tuple[str, ...]) -> None:
        if members == self.members:
            return
        self.members, old = members, self._table
        self._table = np.zeros(len(old), self._row_type())
        for column in old.dtype.names or ():
            self._table[column] = np.nan if column == "weights" else old[column]

    def _rows_of(self, assets: Sequence[str]) -> Array:
        try:
            return np.fromiter(map(self.rows.__getitem__, assets), np.int64, len(assets))
        except KeyError:
            self._add([asset for asset in dict.fromkeys(assets) if asset not in self.rows])
            return self._rows_of(assets)

    def _add(self, assets: Sequence[str]) -> None:
        first = len(self.names)
        self.names += assets
        self.rows.update(zip(assets, range(first, len(self.names)), strict=True))
        if len(self.names) > len(self._table):
            self._table, old = np.zeros(len(self.names) * 3 // 2, self._table.dtype), self._table
            self._table[:first] = old[:first]
