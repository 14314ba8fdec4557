"""Widens or narrows the fused distribution, by stage of life, until its quantiles held on past lives.

Each quantile's distance from the median, in logs, is multiplied by a factor: the conformal quantile of the
out-of-fold errors measured in that distance, by Kaplan and Meier's estimate so that censored lives count.
"""

import math
from collections.abc import Callable

import numpy as np

from streamrul.arrays import Array
from streamrul.compiled import stage
from streamrul.distributions import LEVELS, LOW, MEDIAN, NORMAL_SCORES
from streamrul.elementwise import exps, logs
from streamrul.fusion.pooling import TINY_SHARE
from streamrul.fusion.samples import Samples, effective_lives, kaplan_meier

_STAGES = 8
_NARROWEST = 0.005  # per normal score: a distribution with no width cannot be widened by a factor
_FACTOR_RANGE = (0.3, 10.0)
_DOUBT_WIDENING, _DOUBT_NARROWING = 1.0, 3.0  # in squared standard errors of a log spread
_PER_LIFE = 2.0  # observations: one life's errors move together, though not wholly
_TAIL_LIVES = 3.0  # a quantile is fitted on its own once about this many lives fall beyond it
# Until then it follows the one inside it, this much further out: real errors have heavier tails than members.
_HEAVIER = {1: 1.0, 2: 1.0, 3: 1.05, 4: 1.2}
_LEANS = (0.0, 0.5, 1.0, 2.0, 3.0)  # in variances of log RUL; 1 gives a log-normal RUL its least error
_FARTHEST_LEAN = 0.7  # of the way to p10, in logs: the median stays above about p20
_WORTH_LEANING = 0.05  # the share of the error that it must save


def learn_calibration(samples: Samples, fused: Array, horizon: float) -> Array:
    """The factors, [stage, level]."""
    spoke = np.isfinite(fused[:, MEDIAN])
    samples, fused = samples.take(spoke), np.clip(fused[spoke], TINY_SHARE * horizon, horizon)
    factors = np.ones((_STAGES, len(LEVELS)))
    if not len(fused):
        return factors
    stage = samples.age / (samples.age + fused[:, MEDIAN])
    reach = np.maximum(np.abs(np.log(fused / fused[:, [MEDIAN]])), _NARROWEST * np.abs(NORMAL_SCORES))
    miss = np.log(samples.rul / fused[:, MEDIAN])
    # Fewer failures need a wider window over the stages.
    width = 0.08 + 1.0 / max(effective_lives(samples.life, samples.weight * samples.failed), 1.0)
    for row in range(_STAGES):
        distance = ((stage - row / (_STAGES - 1)) / width) ** 2
        near = samples._replace(weight=samples.weight * np.exp(0.5 * (distance.min() - distance)))
        for out in range(1, MEDIAN + 1):
            pair = [MEDIAN - out, MEDIAN + out]
            scores = miss / np.where(miss > 0, reach[:, pair[1]], reach[:, pair[0]])
            # A quantile is tested only by the lives that were watched until then.
            lives = np.array(
                [effective_lives(near.life, near.weight * (fused[:, at] < near.limit)) for at in pair]
            )
            factors[row, pair] = _fit_pair(scores, near, LEVELS[pair[0]], lives)
            if out > 2:
                beyond = _PER_LIFE * lives * LEVELS[pair[0]]
                inner = factors[row, [pair[0] + 1, pair[1] - 1]] * _HEAVIER[out]
                factors[row, pair] = inner * (factors[row, pair] / inner) ** (beyond / (beyond + _TAIL_LIVES))
    return factors


def _fit_pair(scores: Array, samples: Samples, tail: float, lives: Array) -> Array:
    """The factors of the two quantiles that leave `tail` beyond them; 1 for one that is out of sight."""
    from scipy.special import ndtri, stdtrit

    steps, above = kaplan_meier(scores, samples.failed, samples.weight)
    if not len(steps):
        return np.ones(2)
    sides = np.interp([tail, 1.0 - tail], 1.0 - above, steps, right=np.nan) * [-1.0, 1.0]
    seen, lives = np.isfinite(sides) & (lives >= 1.0), np.maximum(lives, 1.0)
    observations = _PER_LIFE * lives
    if seen.all():  # with few lives, each side borrows from the other
        sizes = np.sort(np.abs(steps))
        between = np.interp(-sizes, steps, above, left=1.0) - np.interp(sizes, steps, above)
        own = observations * tail / (observations * tail + _TAIL_LIVES)
        sides = own * sides + (1.0 - own) * np.interp(1.0 - 2.0 * tail, between, sizes)
    found = np.clip(np.where(seen, sides, 1.0), *_FACTOR_RANGE)
    # A change counts as far as chance does not explain it, and narrowing needs more evidence.
    change = np.log(found)
    chance = np.where(change < 0.0, _DOUBT_NARROWING, _DOUBT_WIDENING) / observations
    believed = change**2 / (change**2 + chance)
    # A spread estimated from few lives makes the errors Student's.
    student = stdtrit(observations, tail) / ndtri(tail)
    return np.where(seen, (found * student) ** believed * np.sqrt(1.0 + 1.0 / lives), 1.0)


def learn_lean(fused: Array, error_of: Callable[[Array], float]) -> float:
    """How far to move wide distributions' medians early. A late guess's relative error has no bound."""

    def error(lean: float) -> float:
        leaning = fused.copy()
        lean_early(lean, leaning)
        return error_of(leaning) * (1.0 + _WORTH_LEANING * lean)

    return min(_LEANS, key=error)


@stage
def lean_early(lean: float, fused: Array) -> None:
    """Move the median and p25 towards p10, in logs."""
    for tick in range(len(fused)):
        low = fused[tick, LOW]
        if low > 0.0:
            share = min(lean * math.log(fused[tick, MEDIAN] / low) / NORMAL_SCORES[LOW] ** 2, _FARTHEST_LEAN)
            for level in range(LOW + 1, MEDIAN + 1):
                fused[tick, level] = low * (fused[tick, level] / low) ** (1.0 - share)


def calibrate(factors: Array, age: Array, horizon: Array, fused: Array) -> None:
    ratios = np.empty(fused.shape)
    _over_median(fused, horizon, ratios)
    _scale_reaches(factors, age, horizon, fused, logs(ratios))
    _move_out(exps(ratios), horizon, fused)


@stage
def _over_median(fused: Array, horizon: Array, ratios: Array) -> None:
    for tick in range(len(fused)):
        floor = TINY_SHARE * horizon[tick]
        per_median = 1.0 / max(fused[tick, MEDIAN], floor)
        for level in range(len(LEVELS)):
            ratios[tick, level] = max(fused[tick, level], floor) * per_median


@stage
def _scale_reaches(factors: Array, age: Array, horizon: Array, fused: Array, reaches: Array) -> None:
    """`reaches` are the quantiles' distances from the median, in logs."""
    stages = len(factors)
    for tick in range(len(age)):
        if math.isnan(fused[tick, MEDIAN]):
            continue
        position = (
            age[tick] / (age[tick] + max(fused[tick, MEDIAN], TINY_SHARE * horizon[tick])) * (stages - 1)
        )
        row = min(int(position), stages - 2)
        for level in range(len(LEVELS)):
            factor = factors[row, level] + (position - row) * (factors[row + 1, level] - factors[row, level])
            reach = max(abs(reaches[tick, level]), _NARROWEST * abs(NORMAL_SCORES[level]))
            reaches[tick, level] = math.copysign(factor * reach, NORMAL_SCORES[level])


@stage
def _move_out(ratios: Array, horizon: Array, fused: Array) -> None:
    """What lies past the horizon stays there, and the quantiles stay in order."""
    for tick in range(len(fused)):
        if math.isnan(fused[tick, MEDIAN]):
            continue
        median, edge = max(fused[tick, MEDIAN], TINY_SHARE * horizon[tick]), horizon[tick] * (1.0 - 1e-9)
        for out in range(1, MEDIAN + 1):
            low, high = fused[tick, MEDIAN - out], fused[tick, MEDIAN + out]
            low = median * ratios[tick, MEDIAN - out] if low < edge else low
            high = median * ratios[tick, MEDIAN + out] if high < edge else high
            fused[tick, MEDIAN - out] = min(low, fused[tick, MEDIAN - out + 1])
            fused[tick, MEDIAN + out] = max(high, fused[tick, MEDIAN + out - 1])
