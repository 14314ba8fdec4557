"""An endless stream of simulated readings: assets of every age, each renewed when it fails."""

import itertools
from collections import deque
from collections.abc import Iterator

import polars as pl

from streamrul.cli.showcase.fleets import HISTORY_SEED, DemoFleet
from streamrul_simulators import CASES

ASSETS = 12  # per fleet
SECONDS_PER_LIFE = 60.0
_LIVES_AT_ONCE = 10  # these share a pattern of stops
_GOLDEN = 0.618034  # its multiples spread evenly, however few are taken


class _Asset:
    def __init__(self, fleet: DemoFleet, number: int) -> None:
        self.name = f"{CASES[fleet.case].noun}-{number}"
        self.failures: deque[float] = deque(maxlen=2 * _LIVES_AT_ONCE)
        self._fleet = fleet
        self._trouble = () if number else fleet.trouble
        self._seeds: Iterator[int] = itertools.count(HISTORY_SEED + 1 + number, ASSETS)
        self._head_start = 0.1 + 0.8 * ((0.7 + number * _GOLDEN) % 1)  # in lives
        self._unsent = self._new_lives(0.0)

    def due(self, seconds: float) -> Iterator[pl.DataFrame]:
        now = (self._head_start + seconds / SECONDS_PER_LIFE) * self._fleet.typical_life
        while count := self._unsent["time"].search_sorted(now, "right"):
            yield self._unsent[:count]
            self._unsent = self._unsent[count:]
            if self._unsent.is_empty():
                self._unsent = self._new_lives(self.failures[-1] + self._fleet.interval)

    def _new_lives(self, start: float) -> pl.DataFrame:
        drawn = self._fleet.simulate(1, next(self._seeds), lives=_LIVES_AT_ONCE, trouble=self._trouble)
        self.failures.extend(start + drawn.lives["failure"])
        return drawn.frame.with_columns(asset=pl.lit(self.name), time=pl.col("time") + start)


class Feed:
    def __init__(self, fleet: DemoFleet) -> None:
        self.case = fleet.case
        self._assets = {asset.name: asset for asset in (_Asset(fleet, number) for number in range(ASSETS))}

    @property
    def assets(self) -> list[str]:
        return list(self._assets)

    def due(self, seconds: float) -> pl.DataFrame | None:
        """The readings not yet given out, up to this many seconds into the demo."""
        parts = [part for asset in self._assets.values() for part in asset.due(seconds)]
        return pl.concat(parts).sort("time", maintain_order=True) if parts else None

    def true_rul(self, asset: str, time: float) -> float:
        return next((end - time for end in self._assets[asset].failures if end >= time - 1e-6), 0.0)
