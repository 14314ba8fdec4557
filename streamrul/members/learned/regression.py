"""What the members that regress log RUL on streaming features share: the examples, and the distribution."""

import math
from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from streamrul.arrays import Array, Arrays, Layout, allocate, prefixed, section
from streamrul.channels import Context
from streamrul.compiled import stage, vector_kernel
from streamrul.distributions import NORMAL_SCORES
from streamrul.elementwise import exps
from streamrul.errors import CannotLearn
from streamrul.history import History
from streamrul.members.base import CompiledMember, Member
from streamrul.members.common.knots import hats, knots_of, locate
from streamrul.members.learned.features import STAGE, Series, feature_layout, features_of, learn_series
from streamrul.ticks import Ticks

FOLDS = 5
_EXAMPLES, _FEWEST_PER_LIFE, _MOST_PER_LIFE = 16_000, 12, 120
_OFFSET = 0.02  # of a typical life, added to RUL so that its log stays bounded at the end
_SPREAD_KNOTS = 6
_STRETCH = 0.15
FEW_LIVES = 20
_MOST_NOVEL = 50.0  # squared deviations that one feature can add


class Examples(NamedTuple):
    features: Array  # standardised
    target: Array
    fold: Array  # by life


class _Usual(NamedTuple):
    """The features of past lives at each stage of wear."""

    knots: Array
    mean: Array  # [knot, feature]
    precision: Array


class LearnedMember(CompiledMember):
    class Settings(Member.Settings):
        # Also learn from each life run faster and slower, so that age is not trusted too far.
        stretch: bool = False

    def __init__(self, context: Context, settings: Settings, learned: Arrays) -> None:
        super().__init__(context, settings, learned)
        self._series = Series(**section("series", learned))
        self._usual = _Usual(**section("usual", learned))

    @staticmethod
    @abstractmethod
    def regress(examples: Examples) -> tuple[Arrays, Array]:
        """The regression's arrays, and each example's prediction made without its own life."""

    @abstractmethod
    def predict(self, features: Array) -> Array:
        """The target for standardised features."""

    @classmethod
    def learn(cls, context: Context, settings: Settings, history: History) -> Arrays:
        lives = history.ended
        if len(lives) < 2:
            raise CannotLearn("it needs two lives that ended in failure")
        series = learn_series(context, lives)
        stretches = (
            np.exp(_STRETCH * np.array([-1, 0, 1]))
            if settings.stretch or len(lives) < FEW_LIVES
            else np.ones(1)
        )
        per_life = int(np.clip(_EXAMPLES // len(lives), _FEWEST_PER_LIFE, _MOST_PER_LIFE))
        rows, targets, folds = [], [], []
        for number, life in enumerate(lives):
            chosen = _spread_over(life.ticks.age, life.end, per_life)
            for stretch in stretches:
                ticks = life.ticks._replace(row=np.zeros_like(life.ticks.row), age=life.ticks.age * stretch)
                rows.append(features_of(series, allocate(feature_layout(series), 1), ticks)[chosen])
                targets.append(
                    np.log((life.end - life.ticks.age[chosen]) * stretch / series.life[0] + _OFFSET)
                )
                folds.append(np.full(len(chosen), number % FOLDS))
        features, target = np.concatenate(rows), np.concatenate(targets)
        low, high = np.quantile(features, [0.001, 0.999], axis=0)
        bounded = np.clip(features, low, high)
        size = bounded.std(0)
        bounds = np.array([low, high, bounded.mean(0), (size > 1e-6) / np.maximum(size, 1e-6)], np.float32)
        usual = _learn_usual(bounded)
        novelty = _novelty(features, *usual)
        _standardise(features, bounds)
        arrays, held_out = cls.regress(Examples(features, target, np.concatenate(folds)))
        spread, gain = _learn_spread(held_out, features[:, STAGE], novelty, np.abs(target - held_out))
        arrays |= {"bounds": bounds, "spread": spread, "novelty_gain": gain}
        return arrays | prefixed("series", series._asdict()) | prefixed("usual", usual._asdict())

    def layout(self) -> Layout:
        return feature_layout(self._series)

    def step(self, state: Arrays, ticks: Ticks, quantiles: Array) -> None:
        features = features_of(self._series, state, ticks)
        widening = self.learned["novelty_gain"] * _novelty(features, *self._usual)
        _standardise(features, self.learned["bounds"])
        _distribute(self.predict(features), features, self.learned["spread"], widening, quantiles)
        _take_off_offset(exps(quantiles).reshape(-1), self._series.life[0])


def _spread_over(ages: Array, end: float, count: int) -> Array:
    """Ticks to learn from: half evenly in time, half evenly in number."""
    shares = np.linspace(0.0, 1.0, max(round(count / 2 * (ages[-1] - ages[0]) / end), 2))
    by_time = np.searchsorted(ages, ages[0] + shares * (ages[-1] - ages[0]))
    by_number = (shares + 0.5 / len(shares)) * (len(ages) - 1)
    return np.unique(np.minimum(np.r_[by_time, by_number.astype(int)], len(ages) - 1))


def _learn_usual(features: Array) -> _Usual:
    knots = knots_of(features[:, STAGE], _SPREAD_KNOTS)
    near = hats(features[:, STAGE], knots)
    mean = np.linalg.lstsq(near, features)[0]
    variance = near.T @ (features - near @ mean) ** 2 / (near.sum(0)[:, None] + 1e-9) + 1e-3 * features.var(0)
    return _Usual(
        knots, mean.astype(np.float32), ((variance > 1e-12) / (variance + 1e-12)).astype(np.float32)
    )


@vector_kernel
def _novelty(features: Array, knots: Array, mean: Array, precision: Array) -> Array:
    """About 0 for a typical asset, and 1 where its features lie twice as far out. Errors grow with it."""
    novelty = np.empty(len(features))
    for tick in range(len(features)):
        cell, part = locate(knots, features[tick, STAGE])
        total = 0.0
        for at in range(features.shape[1]):
            distance = features[tick, at] - (1.0 - part) * mean[cell, at] - part * mean[cell + 1, at]
            total += min(distance * distance * min(precision[cell, at], precision[cell + 1, at]), _MOST_NOVEL)
        novelty[tick] = math.log(0.5 + total / features.shape[1])
    return novelty


def _learn_spread(predicted: Array, stage: Array, novelty: Array, misses: Array) -> tuple[Array, Array]:
    """The log of the error's deviation: a curve in the prediction, one in the stage, a gain on novelty."""
    knots = [knots_of(values, _SPREAD_KNOTS) for values in (predicted, stage)]
    basis = np.hstack([hats(predicted, knots[0]), hats(stage, knots[1]), novelty[:, None]])
    deviations = misses * math.sqrt(math.pi / 2) + 1e-3
    level, curves = math.log(deviations.mean()), np.zeros(basis.shape[1])
    ridge = 0.01 * len(misses) * np.eye(len(curves))
    for _ in range(8):  # Fisher scoring for a gamma regression with a log link
        residual = np.minimum(deviations * np.exp(-level - basis @ curves) - 1.0, 10.0)
        curves += np.linalg.solve(basis.T @ basis + ridge, basis.T @ residual - ridge @ curves)
    return np.array(
        [knots[0], level + curves[:_SPREAD_KNOTS], knots[1], curves[_SPREAD_KNOTS:-1]]
    ), np.maximum(curves[-1:], 0.0)


@stage
def _standardise(features: Array, bounds: Array) -> None:
    """Features stay within what the history showed: a regression is not to be trusted beyond it."""
    for tick in range(features.shape[0]):
        for at in range(features.shape[1]):
            value = min(max(features[tick, at], bounds[0, at]), bounds[1, at])
            features[tick, at] = (value - bounds[2, at]) * bounds[3, at]


@stage
def _distribute(predicted: Array, features: Array, spread: Array, widening: Array, quantiles: Array) -> None:
    """The target's quantiles."""
    prediction_knots, stage_knots = spread[0], spread[2]
    for tick in range(len(predicted)):
        cell, part = locate(prediction_knots, predicted[tick])
        log_spread = spread[1, cell] + part * (spread[1, cell + 1] - spread[1, cell])
        cell, part = locate(stage_knots, features[tick, STAGE])
        deviation = math.exp(
            log_spread + widening[tick] + spread[3, cell] + part * (spread[3, cell + 1] - spread[3, cell])
        )
        for level in range(len(NORMAL_SCORES)):
            quantiles[tick, level] = predicted[tick] + deviation * NORMAL_SCORES[level]


@stage
def _take_off_offset(quantiles: Array, life: float) -> None:
    """A soft floor at 0 keeps the quantiles apart."""
    for at in range(len(quantiles)):
        rul = quantiles[at] - _OFFSET
        quantiles[at] = life * 0.5 * (rul + math.sqrt(rul * rul + (0.2 * _OFFSET) * (0.2 * _OFFSET)))
