"""When a straight line with Gaussian level and slope reaches zero, given that it has not yet."""

import math

import numpy as np

from streamrul.arrays import Array
from streamrul.compiled import stage
from streamrul.distributions import LEVELS, NORMAL_SCORES

_FAR_BELOW, _FAR_ABOVE = -5.0, 3.0  # standard scores


@stage
def crossing_quantiles(
    level: float,
    slope: float,
    variance: float,
    covariance: float,
    slope_variance: float,
    quantiles: Array,
    tick: int,
) -> None:
    """P(RUL ≤ r) = (Φ(z(r)) - Φ(z(0))) / (1 - Φ(z(0))), where

    z(r) = (level + slope r) / √(variance + 2 covariance r + slope_variance r²).
    """
    # An asset that lives on far past its line says that the line is too high.
    level = min(level, _FAR_ABOVE * math.sqrt(variance))
    score_now = level / math.sqrt(variance)
    alive = 0.5 * math.erfc(score_now / math.sqrt(2.0))
    spread = slope * slope * variance - 2.0 * level * slope * covariance + level * level * slope_variance
    for at in range(len(LEVELS)):
        score = NORMAL_SCORES[at] if score_now < _FAR_BELOW else _upper_score(alive * (1.0 - LEVELS[at]))
        # z(r) = score is a quadratic in r. Of its roots, this is the one where z rises.
        square = score * score
        root = math.sqrt(spread - square * (variance * slope_variance - covariance * covariance))
        time = (square * covariance - level * slope + score * root) / (
            slope * slope - square * slope_variance
        )
        reached = time >= 0.0 and (level + slope * time) * score >= -1e-9 * abs(level)
        quantiles[tick, at] = time if reached else np.inf


@stage
def _upper_score(tail: float) -> float:
    """The z with 1 - Φ(z) = tail: Abramowitz and Stegun 26.2.22, then a step of Halley's method."""
    root = math.sqrt(-2.0 * math.log(min(tail, 1.0 - tail)))
    score = root - (2.30753 + 0.27061 * root) / (1.0 + root * (0.99229 + 0.04481 * root))
    score = score if tail < 0.5 else -score
    miss = (
        (0.5 * math.erfc(score / math.sqrt(2.0)) - tail) * math.sqrt(2.0 * math.pi) * math.exp(0.5 * score**2)
    )
    return score + miss / (1.0 - 0.5 * score * miss)
