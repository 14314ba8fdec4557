"""Why the estimate is what it is.

A signal's effect is measured on the models themselves: they are run over the life again with that signal
held at a new asset's level, or an operating condition at the fleet's.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from streamrul.advice.precedents import Outline, Precedents, outline
from streamrul.arrays import Array
from streamrul.channels import Context
from streamrul.conditioning.scaling import RELATIVE, STANDARDISED, Scaling
from streamrul.ticks import Ticks

Predict = Callable[[Sequence[Ticks]], Array]
"""The median RUL at the end of each of these lives; NaN where the models say nothing."""

GREATEST_EFFECT = 100.0
NOTABLE_EFFECT = 1.05
_MOST_TRIED = 8  # signals; each costs one more run of the models
_MOST_SIMILAR = 3
_RECENT = 0.25  # of the life so far
_AT_ITS_END = 0.01  # of the age: added to both medians, so that a RUL near 0 gives a finite effect
_OLD_ENOUGH = 0.9  # of the asset's age: a life much shorter than that is no guide to it


@dataclass(frozen=True)
class Move:
    """A signal's distance from a new asset's level, in its own unit; a condition's from the fleet's."""

    signal: str
    is_condition: bool
    is_relative: bool  # the changes are shares of the new value
    change: float
    fleet_change: float  # the median of past lives at this age; NaN where unknown, as is the next
    change_at_failure: float
    effect: float  # how many times as long the RUL would be without it


@dataclass(frozen=True)
class Wear:
    signal: str
    rate: float  # per unit of time, over the last quarter of the life
    times_fleet: float  # against past lives, over the same stretch of wear


@dataclass(frozen=True)
class SimilarLife:
    asset: str
    failed: bool
    duration: float
    age: list[float]
    level: list[float]  # of `Wear.signal`


@dataclass(frozen=True)
class Reasons:
    moves: list[Move]  # the greatest effect first
    wear: Wear | None
    similar: list[SimilarLife]
    age: list[float]
    level: list[float]


class Reasoner:
    def __init__(self, context: Context, scaling: Scaling, past: Precedents | None, predict: Predict) -> None:
        self._context, self._scaling, self._past, self._predict = context, scaling, past, predict
        self._is_condition = np.array([channel.is_condition for channel in context.channels])
        self._unit = np.ones(len(context.channels))
        self._unit[: len(scaling.mode)] = np.where(scaling.mode == STANDARDISED, scaling.scale.mean(0), 1.0)
        if past:
            self._usual = np.where(self._is_condition, past.typical_throughout(), past.typical_when_new())
            self._at_failure, self._spread = past.typical_at_failure(), past.spread()

    def explain(self, lives: Sequence[Ticks]) -> list[Reasons]:
        """Each has at least one tick."""
        outlines = [outline(life) for life in lives]
        tried = [self._most_moved(own) for own in outlines]
        variants = [
            [life, *(self._without(life, signal, self._reference(own)[signal]) for signal in signals)]
            for life, own, signals in zip(lives, outlines, tried, strict=True)
        ]
        medians = self._predict([variant for each in variants for variant in each])
        by_life = np.split(medians, np.cumsum([len(each) for each in variants])[:-1])
        return [self._reasons(*each) for each in zip(outlines, tried, by_life, strict=True)]

    def _reference(self, own: Outline) -> Array:
        return np.where(np.isnan(self._usual), own.levels[0], self._usual) if self._past else own.levels[0]

    def _changes(self, own: Outline) -> Array:
        return np.asarray(
            np.where(self._is_condition, own.levels.mean(0), own.levels[-1]) - self._reference(own)
        )

    def _most_moved(self, own: Outline) -> list[int]:
        spread = self._spread if self._past else np.abs(np.diff(own.levels, axis=0)).mean(0)
        moved = np.nan_to_num(np.abs(self._changes(own)) / (spread + 1e-30))[: len(self._scaling.mode)]
        has_threshold = np.array([bool(channel.direction) for channel in self._context.channels])[
            : len(moved)
        ]
        return [int(at) for at in np.lexsort((-moved, ~has_threshold)) if moved[at] > 0][:_MOST_TRIED]

    def _without(self, life: Ticks, signal: int, level: float) -> Ticks:
        values, held = life.values.copy(), life.held.copy()
        if len(self._scaling.health):
            shift = self._scaling.health[signal] * np.nan_to_num(level - held[:, signal])
            values[:, -1] += shift
            held[:, -1] += shift
        for column in (values[:, signal], held[:, signal]):
            column[~np.isnan(column)] = level
        return life._replace(values=values, held=held)

    def _reasons(self, own: Outline, tried: list[int], medians: Array) -> Reasons:
        # Models that fall silent when a signal is held still see no failure without it.
        lengths = np.nan_to_num(medians, nan=np.inf) + _AT_ITS_END * own.age[-1] + 1e-300
        effects = lengths[1:] / lengths[0] if np.isfinite(lengths[0]) else np.ones(len(tried))
        effects = effects.clip(1.0 / GREATEST_EFFECT, GREATEST_EFFECT)
        weights = np.zeros(len(self._unit))
        weights[tried] = np.abs(np.log(effects))
        order = np.argsort(-weights[tried], kind="stable")
        moves = self._moves(own, [tried[at] for at in order], effects[order])
        main = self._main_channel(weights)
        if main < 0 or np.isnan(own.levels[-1, main]):
            return Reasons(moves, None, [], [], [])
        weights[main] = max(weights.max(), np.log(NOTABLE_EFFECT))
        similar = self._similar(self._past, own, weights, main) if self._past else []
        level = (own.levels[:, main] * self._unit[main]).tolist()
        return Reasons(moves, self._wear(own, main), similar, own.age.tolist(), level)

    def _moves(self, own: Outline, signals: list[int], effects: Array) -> list[Move]:
        reference, usual = self._reference(own), np.full((2, len(self._unit)), np.nan)
        if self._past:
            usual[:] = np.where(
                self._is_condition, np.nan, [self._past.typical_at(own.age[-1]), self._at_failure]
            )
        figures = (np.vstack([self._changes(own), usual - reference]) * self._unit).T.tolist()
        moves = []
        for at, effect in zip(signals, effects.tolist(), strict=True):
            channel, (change, at_this_age, at_failure) = self._context.channels[at], figures[at]
            is_relative = bool(self._scaling.mode[at] == RELATIVE)
            moves.append(
                Move(channel.name, channel.is_condition, is_relative, change, at_this_age, at_failure, effect)
            )
        return moves

    def _main_channel(self, weights: Array) -> int:
        """The health index, else the symptom with the greatest effect, else the indicator."""
        symptoms = np.where(self._is_condition, 0.0, weights)
        if len(self._scaling.health) or symptoms.max() < np.log(NOTABLE_EFFECT):
            return self._context.indicator
        return int(symptoms.argmax())

    def _wear(self, own: Outline, main: int) -> Wear:
        since = int(own.age.searchsorted(own.age[-1] - _RECENT * (own.age[-1] - own.age[0])))
        since = min(since, len(own.age) - 2)
        start, now = own.levels[[since, -1], main]
        took, pace = own.age[-1] - own.age[since], np.nan
        if took <= 0:
            return Wear(self._context.channels[main].name, np.nan, np.nan)
        if self._past and (now - start) * (self._at_failure - self._usual)[main] > 0:
            pace = self._past.typical_time(main, start, now) / took
        return Wear(
            self._context.channels[main].name, float((now - start) * self._unit[main] / took), float(pace)
        )

    def _similar(self, past: Precedents, own: Outline, weights: Array, main: int) -> list[SimilarLife]:
        """Nearest at equal ages, in each signal as far as it has an effect, the recent past counting most."""
        distance, recency = np.zeros(len(past.duration)), np.arange(1.0, len(own.age) + 1)
        for channel in np.flatnonzero(weights >= np.log(NOTABLE_EFFECT)).tolist():
            misses = (past.levels_at(own.age, channel) - own.levels[:, channel]) / (
                self._spread[channel] + 1e-30
            )
            distance += weights[channel] * np.nan_to_num(misses**2 @ recency, nan=np.inf)
        is_too_short = past.duration < _OLD_ENOUGH * own.age[-1]
        return [
            SimilarLife(
                past.name_of(life),
                bool(past.failed[life]),
                float(past.duration[life]),
                past.age[life].tolist(),
                (past.levels[life, :, main] * self._unit[main]).tolist(),
            )
            for life in np.lexsort((distance, is_too_short))[:_MOST_SIMILAR]
        ]
