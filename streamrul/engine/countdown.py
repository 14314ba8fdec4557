"""The RUL of an asset whose sensors are in doubt: it keeps counting down, and its interval widens."""

import math

import numpy as np

from streamrul.arrays import Array, Layout
from streamrul.compiled import stage
from streamrul.conditioning.lives import BLIND, FULL_SIGHT, NO_INDICATOR
from streamrul.distributions import HIGH, LEVELS, MEDIAN, NORMAL_SCORES
from streamrul.ticks import Ticks

LAYOUT: Layout = {"trusted": ((len(LEVELS),), "f8"), "age": ((), "f8")}
"""The last forecast made with every symptom trusted, and the age at which it was."""
_WIDENING = 1.25  # of each quantile's distance from the median, in logs
_UNSEEN_DOUBT = 0.05  # of the time gone unseen, as a deviation: rates change, and calibration never saw this
_OVERDUE = 0.25  # of the way from the median to p90: the mean wait once the time is up
_LEAST_OTHER = 0.02  # where a step, were it real, would mean that the asset has failed


@stage
def count_down(trusted: Array, trusted_age: Array, ticks: Ticks, marks: Array, fused: Array) -> None:
    for tick in range(len(fused)):
        row, sight, quantiles = ticks.row[tick], marks[tick]["sight"], fused[tick]
        if sight == FULL_SIGHT or ticks.step[tick] == 0:
            trusted_age[row] = ticks.age[tick]
            for level in range(len(LEVELS)):
                trusted[row, level] = quantiles[level] if sight == FULL_SIGHT else np.nan
        if sight == FULL_SIGHT:
            continue
        unseen = max(ticks.age[tick] - trusted_age[row], 0.0)
        if sight == BLIND and not math.isnan(trusted[row, MEDIAN]):
            for level in range(len(LEVELS)):
                quantiles[level] = _left(trusted[row], level, unseen)
        elif sight == NO_INDICATOR and quantiles[MEDIAN] > _left(trusted[row], HIGH, unseen):
            # The other symptoms may move it, but not past what the indicator last allowed.
            factor = _left(trusted[row], HIGH, unseen) / quantiles[MEDIAN]
            for level in range(MEDIAN + 1):
                quantiles[level] *= factor
        _widen(quantiles, marks[tick]["other_reading"])


@stage
def _left(trusted: Array, level: int, unseen: float) -> float:
    """It may have failed unseen, so an overdue asset is given only a short exponential wait."""
    reach = math.hypot(trusted[level] - trusted[MEDIAN], _UNSEEN_DOUBT * unseen * NORMAL_SCORES[level])
    quantile = max(trusted[MEDIAN] + math.copysign(reach, NORMAL_SCORES[level]), 0.0)
    overdue = -_OVERDUE * min(trusted[HIGH] - trusted[MEDIAN], trusted[MEDIAN]) * math.log1p(-LEVELS[level])
    return max(quantile - unseen, overdue)


@stage
def _widen(quantiles: Array, other_reading: float) -> None:
    """Where a step was taken out, p10 or p90 reaches to what it would mean if it were real."""
    median, other = quantiles[MEDIAN], math.log(max(other_reading, _LEAST_OTHER))
    for level in range(len(LEVELS) if median > 0.0 else 0):
        if level != MEDIAN and quantiles[level] > 0.0:
            reach = _WIDENING * abs(math.log(quantiles[level] / median))
            if other * NORMAL_SCORES[level] > 0.0:
                reach += abs(other * NORMAL_SCORES[level]) / NORMAL_SCORES[HIGH]
            quantiles[level] = median * math.exp(math.copysign(reach, NORMAL_SCORES[level]))
