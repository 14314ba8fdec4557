"""The protocol every RUL method follows, and what it is given."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from streamrul.arrays import Array, Arrays, Layout
from streamrul.config.table import Table, suggestion
from streamrul.errors import InputError

LEVELS = np.array([0.01, 0.05, 0.10, 0.25, 0.50, 0.75, 0.90, 0.95, 0.99])
"""A distribution is its quantiles at these levels."""
NORMAL_SCORES = np.array(
    [
        -2.326347874,
        -1.644853627,
        -1.281551566,
        -0.674489750,
        0.0,
        0.674489750,
        1.281551566,
        1.644853627,
        2.326347874,
    ]
)
LOW, MEDIAN, HIGH = 2, 4, 6  # where p10, p50 and p90 stand in LEVELS


class CannotLearn(InputError):
    """This method does not suit this fleet or history. The message says what is missing."""


class Ticks(NamedTuple):
    """Conditioned readings, one entry per update. Assets interleave; each asset's ticks are in order."""

    row: Array  # int64: the asset's row in the state arrays
    step: Array  # int64: ticks before this one in its life. At 0 the row holds leftovers: initialise it
    age: Array
    dt: Array  # time since the life's previous tick: 0 at its first, and possibly 0 later
    values: Array  # [tick, channel]: NaN where not measured since the previous tick
    held: Array  # [tick, channel]: the last measured value; NaN before the first
    delay: Array  # how long before `age` the values were measured: above 0 for a late lab result
    since_onset: Array  # NaN until degradation is detected
    key: Array  # uint64 for `randomness`: differs by seed, asset, life and step

    def take(self, chosen: Array | slice) -> "Ticks":
        return Ticks(*(np.ascontiguousarray(column[chosen]) for column in self))


@dataclass(frozen=True)
class Channel:
    """A signal after conditioning, or the health index learned from several."""

    name: str
    is_condition: bool = False
    direction: int = 0  # +1 rises to the threshold, -1 falls to it, 0 has none
    threshold: float = np.nan  # as the sensor would read it
    normal: float = np.nan
    sensor_bias: float = 0.0  # how much higher than the truth it reads
    is_learned: bool = False  # the health index, whose threshold is only where failures tend to come


@dataclass(frozen=True)
class Context:
    channels: tuple[Channel, ...]
    seed: int = 0
    member_signals: tuple[int, ...] = ()  # for fusion: the channel each member follows, or -1

    @property
    def indicator(self) -> int:
        """The first channel with a threshold, or -1."""
        return next((index for index, channel in enumerate(self.channels) if channel.direction), -1)

    def find(self, name: str | None) -> int:
        """The named channel's index; the indicator's where no name is given."""
        if name is None:
            if self.indicator < 0:
                raise CannotLearn("it needs a signal with fails_above or fails_below")
            return self.indicator
        names = [channel.name for channel in self.channels]
        if name not in names:
            raise InputError(f"no signal {name!r}; {suggestion(name, names)}")
        return names.index(name)

    def following(self, members: Iterable["Member"]) -> "Context":
        """The context a fusion method gets."""
        named = [getattr(member.settings, "signal", None) for member in members]
        return replace(
            self, member_signals=tuple(self.find(name) if name else self.indicator for name in named)
        )

    def find_with_threshold(self, name: str | None) -> int:
        index = self.find(name)
        if not self.channels[index].direction:
            raise CannotLearn(f"signal {name!r} needs fails_above or fails_below")
        return index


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

    def of(self, lives: Sequence[Life]) -> "History":
        return replace(self, lives=tuple(lives))


class Member(ABC):
    """A RUL method. It keeps nothing about an asset outside `state`, and never changes itself in `step`."""

    class Settings(Table):
        """The keys of its table in the config, besides `kind`."""

    needs_history: ClassVar[bool] = True
    """False where it also runs cold, with nothing learned."""
    may_raise: bool = True
    """Where True, the engine copies the state first, so that an exception costs only the asset at fault."""

    def __init__(self, context: Context, settings: Any, learned: Arrays) -> None:
        self.context = context
        self.settings = settings
        self.learned = learned

    @classmethod
    def learn(cls, context: Context, settings: Any, history: History) -> Arrays:
        """Numeric arrays to store with the models. Deterministic; raises `CannotLearn`."""
        return {}

    def layout(self) -> Layout:
        return {}

    @abstractmethod
    def step(self, state: Arrays, ticks: Ticks, quantiles: Array) -> None:
        """Advance the assets and write each tick's RUL at LEVELS to `quantiles[tick]`.

        A row left as NaN means "nothing to say yet". Use inf for paths that never fail.
        """


class CompiledMember(Member):
    """A member whose `step` is a kernel that cannot raise."""

    may_raise = False


class OneSignal(Member.Settings):
    signal: str | None = None  # default: the fleet's indicator


def stack(lives: Sequence[Life]) -> Ticks:
    """The lives' ticks end to end, life i in row i."""
    ticks = Ticks(*(np.concatenate(columns) for columns in zip(*(life.ticks for life in lives), strict=True)))
    return ticks._replace(row=np.repeat(np.arange(len(lives)), [len(life.ticks.age) for life in lives]))


def split(lives: Sequence[Life], stacked: Array) -> list[Array]:
    """The inverse of `stack`, for an array with one entry per tick."""
    return np.split(stacked, np.cumsum([len(life.ticks.age) for life in lives])[:-1])


def allocate(layout: Layout, rows: int) -> Arrays:
    return {name: np.zeros((rows, *shape), dtype) for name, (shape, dtype) in layout.items()}


def predict_lives(member: Member, lives: Sequence[Life]) -> list[Array]:
    """What the member says at every tick of each life: [tick, level]."""
    ticks = stack(lives)
    quantiles = np.full((len(ticks.age), len(LEVELS)), np.nan)
    member.step(allocate(member.layout(), len(lives)), ticks, quantiles)
    return split(lives, quantiles)
