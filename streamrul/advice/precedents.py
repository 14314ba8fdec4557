"""Past lives in outline, for an asset to be compared with."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamrul.arrays import Array
from streamrul.history import Life
from streamrul.ticks import Ticks

_POINTS = 32
_MOST_OF_EACH = 150  # failures, and censored lives
_TOOK_PART = 0.2  # of the upper quartile of a signal's moves at failure


class Outline(NamedTuple):
    age: Array  # [point]
    levels: Array  # [point, channel]; NaN for a channel never measured


class Precedents(NamedTuple):
    names: Array  # [life]: its asset's, in UTF-8
    duration: Array
    failed: Array
    stands_for: Array  # [life]: how many of the history's lives
    age: Array  # [life, point]
    levels: Array  # [life, point, channel]

    def name_of(self, life: int) -> str:
        return bytes(self.names[life]).rstrip(b"\0").decode()

    def levels_at(self, ages: Array, channel: int) -> Array:
        """[life, age]. A life stays at its last level."""
        courses = zip(self.age, self.levels[:, :, channel], strict=True)
        return np.array([np.interp(ages, *course) for course in courses])

    def spread(self) -> Array:
        """[channel]: the root mean square distance from a new asset's level."""
        squares = (self.levels - self.typical_when_new()) ** 2
        return np.asarray(np.sqrt(np.nan_to_num(squares).mean((0, 1))))

    def typical_time(self, channel: int, start: float, end: float) -> float:
        """The median time that lives took from one level to the other; NaN where none went so far."""
        side = np.sign(end - start)
        worst = np.maximum.accumulate(side * self.levels[:, :, channel], 1)
        times = [
            np.ptp(np.interp([side * start, side * end], own, age))
            for own, age in zip(worst, self.age, strict=True)
            if own[0] < side * end <= own[-1]
        ]
        return float(np.median(times)) if times else np.nan

    def typical_throughout(self) -> Array:
        return _median(self.levels.mean(1), self.stands_for)

    def typical_at(self, age: float) -> Array:
        """[channel]: the median level of the lives that reached this age, or of the longest."""
        alive = self.duration >= min(age, self.duration.max())
        point = np.abs(self.age[alive] - age).argmin(1)
        return _median(self.levels[alive][np.arange(len(point)), point], self.stands_for[alive])

    def typical_when_new(self) -> Array:
        return _median(self.levels[:, 0], self.stands_for)

    def typical_at_failure(self) -> Array:
        """[channel]: over the failures in which it moved, since there may be several ways to fail."""
        levels = self.levels[self.failed, -1]
        if not len(levels):
            return np.full(levels.shape[1], np.nan)
        moved = np.nan_to_num(np.abs(levels - self.typical_when_new()))
        took_part = moved >= _TOOK_PART * np.quantile(moved, 0.75, axis=0)
        return _median(np.where(took_part, levels, np.nan), self.stands_for[self.failed])


def outline(ticks: Ticks) -> Outline:
    """Means over short runs of ticks, evenly spread from the first to the last."""
    count = len(ticks.age)
    run = max(count // _POINTS, 1)
    picked = np.linspace(0, count - run, _POINTS).round().astype(int)[:, None] + np.arange(run)
    # Before its first measurement, a channel is taken to have been there already.
    first = ticks.held[np.isfinite(ticks.held).argmax(0), np.arange(ticks.held.shape[1])]
    held = ticks.held[picked]
    return Outline(ticks.age[picked].mean(1), np.where(np.isnan(held), first, held).mean(1))


def learn_precedents(lives: Sequence[Life]) -> Precedents:
    kept, stands_for = [], []
    for outcome in (True, False):
        alike = [life for life in lives if life.failed == outcome]
        chosen = alike[:: max(-(-len(alike) // _MOST_OF_EACH), 1)]
        kept += chosen
        stands_for += [len(alike) / len(chosen) for _ in chosen]
    outlines = [outline(life.ticks) for life in kept]
    names = np.array([life.asset.encode() for life in kept])
    return Precedents(
        names.view(np.uint8).reshape(len(kept), -1),
        np.array([life.duration for life in kept]),
        np.array([life.failed for life in kept]),
        np.array(stands_for),
        np.array([each.age for each in outlines]),
        np.array([each.levels for each in outlines], np.float32),
    )


def _median(levels: Array, weights: Array) -> Array:
    """Of each column of [life, channel], over the lives that measured it; NaN where none did."""
    order = np.argsort(levels, 0)
    ranked = np.take_along_axis(levels, order, 0)
    below = np.cumsum(weights[order] * np.isfinite(ranked), 0)
    return np.asarray(ranked[(below >= 0.5 * below[-1]).argmax(0), np.arange(levels.shape[1])], np.float64)
