"""Past lives, as everything that learns sees them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamrul.arrays import Array
from streamrul.ticks import Ticks


@dataclass(frozen=True)
class Life:
    """A past life as members saw it, up to its end."""

    asset: str
    ticks: Ticks
    duration: float  # its age at the failure, or when it was last seen
    failed: bool
    guessed_end: float = np.nan  # for a censored life: a draw of the age at which it would have failed

    @property
    def end(self) -> float:
        """The age at failure, known or guessed; NaN where neither."""
        return self.duration if self.failed else self.guessed_end

    @property
    def first_seen(self) -> float:
        """Its age at its first tick: above 0 where the record starts in mid-life."""
        return float(self.ticks.age[0])

    @property
    def rul(self) -> Array:
        """The true RUL at each tick; a lower bound where the life is censored."""
        return self.duration - self.ticks.age

    def measured(self, channel: int) -> tuple[Array, Array]:
        """The ages and values at which a channel was measured."""
        seen = np.isfinite(self.ticks.values[:, channel])
        return (self.ticks.age - self.ticks.delay)[seen], self.ticks.values[seen, channel]


@dataclass(frozen=True)
class History:
    lives: tuple[Life, ...]
    pairs: Array | None = None  # [pair, (true state, measurement)], from `fit --pairs`

    @property
    def failures(self) -> list[Life]:
        return [life for life in self.lives if life.failed]

    @property
    def ended(self) -> list[Life]:
        """The failures, and the censored lives with a guessed end. Failures alone are the shorter lives."""
        return [life for life in self.lives if life.end > 0]

    @property
    def is_mostly_censored(self) -> bool:
        return 2 * len(self.failures) < len(self.lives)

    def of(self, lives: Sequence[Life]) -> "History":
        return replace(self, lives=tuple(lives))


def stack(lives: Sequence[Life]) -> Ticks:
    """The lives' ticks end to end, life i in row i."""
    ticks = Ticks(*(np.concatenate(columns) for columns in zip(*(life.ticks for life in lives), strict=True)))
    return ticks._replace(row=np.repeat(np.arange(len(lives)), [len(life.ticks.age) for life in lives]))


def split(lives: Sequence[Life], stacked: Array) -> list[Array]:
    """The inverse of `stack`, for an array with one entry per tick."""
    return np.split(stacked, np.cumsum([len(life.ticks.age) for life in lives])[:-1])
