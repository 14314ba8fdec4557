"""Widens or narrows the fused distribution, by stage of life, until its quantiles held on past lives.

Each quantile's distance from the median, in logs, is multiplied by a factor: the conformal quantile of the
out-of-fold errors measured in that distance. The median stays where fusion put it.
"""

import math

import numpy as np

from streamrul.arrays import Array
from streamrul.compiled import kernel
from streamrul.distributions import LEVELS, MEDIAN, NORMAL_SCORES
from streamrul.fusion.pooling import TINY_SHARE
from streamrul.fusion.samples import Samples, effective_lives, weighted_quantile

_STAGES = 8
_NARROWEST = 0.005  # per normal score: a distribution with no width cannot be widened by a factor
_FACTOR_RANGE = (0.3, 10.0)
_DOUBT_WIDENING, _DOUBT_NARROWING = 1.0, 3.0  # in squared standard errors of a log spread
_TAIL_LIVES = 3.0  # a quantile is fitted on its own once about this many lives fall beyond it


def learn_calibration(samples: Samples, fused: Array, horizon: float) -> Array:
    """The factors, [stage, level]."""
    from scipy.special import stdtrit

    spoke = np.isfinite(fused[:, MEDIAN])
    samples, fused = samples.take(spoke), np.clip(fused[spoke], TINY_SHARE * horizon, horizon)
    factors = np.ones((_STAGES, len(LEVELS)))
    if not len(fused):
        return factors
    stage = samples.age / (samples.age + fused[:, MEDIAN])
    reach = np.maximum(np.abs(np.log(fused / fused[:, [MEDIAN]])), _NARROWEST * np.abs(NORMAL_SCORES))
    miss = np.log(samples.rul / fused[:, MEDIAN])
    # Fewer lives need a wider window over the stages.
    width = 0.08 + 1.0 / effective_lives(samples.life, samples.weight)
    for row in range(_STAGES):
        distance = ((stage - row / (_STAGES - 1)) / width) ** 2
        nearness = samples.weight * np.exp(0.5 * (distance.min() - distance))
        lives = effective_lives(samples.life, nearness)
        # One life's errors move together, though not wholly: it counts as two observations.
        observations = 2.0 * lives
        for upper in range(MEDIAN + 1, len(LEVELS)):
            lower, tail = len(LEVELS) - 1 - upper, 1.0 - LEVELS[upper]
            if upper > MEDIAN + 2 and tail * observations < _TAIL_LIVES:
                factors[row, [lower, upper]] = factors[row, [lower + 1, upper - 1]]
                continue
            scores = np.where(miss > 0, miss / reach[:, upper], miss / reach[:, lower])
            both = weighted_quantile(np.abs(scores), nearness, 1.0 - 2.0 * tail)
            sides = np.array(
                [-weighted_quantile(scores, nearness, tail), weighted_quantile(scores, nearness, 1 - tail)]
            )
            own = observations * tail / (observations * tail + _TAIL_LIVES)
            found = np.clip(own * sides + (1.0 - own) * both, *_FACTOR_RANGE)
            # A change counts as far as chance does not explain it, and narrowing needs more evidence.
            change = np.log(found)
            chance = np.where(change < 0.0, _DOUBT_NARROWING, _DOUBT_WIDENING) / observations
            believed = change**2 / (change**2 + chance)
            # A spread estimated from few lives makes the errors Student's.
            student = stdtrit(observations, LEVELS[upper]) / NORMAL_SCORES[upper]
            factors[row, [lower, upper]] = (found * student) ** believed * math.sqrt(1.0 + 1.0 / lives)
    return factors


@kernel
def calibrate(factors: Array, age: Array, horizon: Array, fused: Array) -> None:
    stages = len(factors)
    for tick in range(len(age)):
        if math.isnan(fused[tick, MEDIAN]):
            continue
        floor = TINY_SHARE * horizon[tick]
        median = max(fused[tick, MEDIAN], floor)
        position = age[tick] / (age[tick] + median) * (stages - 1)
        row = min(int(position), stages - 2)
        for side in (-1, 1):
            inner = fused[tick, MEDIAN]
            for level in range(MEDIAN + side, MEDIAN + side * (MEDIAN + 1), side):
                value = fused[tick, level]
                if value < horizon[tick] * (1.0 - 1e-9):  # what lies past the horizon stays there
                    factor = factors[row, level] + (position - row) * (
                        factors[row + 1, level] - factors[row, level]
                    )
                    reach = max(
                        abs(math.log(max(value, floor) / median)), _NARROWEST * abs(NORMAL_SCORES[level])
                    )
                    value = median * math.exp(side * factor * reach)
                inner = max(value, inner) if side > 0 else min(value, inner)
                fused[tick, level] = inner
