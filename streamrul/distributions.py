"""How a distribution of RUL is held: as its quantiles at fixed levels."""

import math

import numpy as np

from streamrul.arrays import Array
from streamrul.compiled import kernel, stage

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
SUREST = 1e-6
"""No running asset is published as nearer than this to certain failure, or to certain survival."""
_LOG_ODDS = np.log(LEVELS / (1.0 - LEVELS))
_ODDS_STEPS = np.diff(_LOG_ODDS)
# At least this share of each outer 1% thins as under a constant hazard: some lives end with no warning.
_UNANNOUNCED = 0.05


@stage
def probability_within(quantiles: Array, span: float) -> float:
    """P(RUL ≤ span) from the quantiles at LEVELS. Its log odds are a rising cubic spline in log RUL."""
    if math.isnan(quantiles[MEDIAN]) or math.isnan(span):
        return math.nan
    above = 0
    while above < len(LEVELS) and quantiles[above] <= span:
        above += 1
    if span <= 0.0:
        probability = 0.0
    elif above == 0:
        probability = _tail(span / quantiles[0], quantiles[1] / quantiles[0])
    elif above == len(LEVELS):
        probability = 1.0 - _tail(quantiles[-1] / span, quantiles[-1] / max(quantiles[-2], 1e-300))
    else:
        low, high = quantiles[above - 1], quantiles[above]
        part = math.log(span / low) / math.log(high / low) if low > 0.0 else span / high
        first, last = _pace(quantiles, above - 1, above - 2), _pace(quantiles, above - 1, above)
        part = part * part * (3.0 - 2.0 * part) + part * (1.0 - part) * (first * (1.0 - part) - last * part)
        odds = _LOG_ODDS[above - 1] + part * (_LOG_ODDS[above] - _LOG_ODDS[above - 1])
        probability = 1.0 / (1.0 + math.exp(-odds))
    return min(max(probability, SUREST), 1.0 - SUREST)


@stage
def _pace(quantiles: Array, piece: int, neighbour: int) -> float:
    """The spline's slope where two pieces meet, over the first one's mean slope (Fritsch and Carlson)."""
    if neighbour < 0 or neighbour == len(LEVELS) - 1 or min(quantiles[piece], quantiles[neighbour]) <= 0.0:
        return 1.0
    own = math.log(quantiles[piece + 1] / quantiles[piece]) / _ODDS_STEPS[piece]
    other = math.log(quantiles[neighbour + 1] / quantiles[neighbour]) / _ODDS_STEPS[neighbour]
    ratio = own / max(other, 1e-12)
    return float(min(0.5 * (1.0 + ratio), 3.0 * min(ratio, 1.0)))


@stage
def _tail(ratio: float, last_step: float) -> float:
    """The probability beyond `ratio` times an outermost quantile, a factor `last_step` from the next."""
    power = (_LOG_ODDS[1] - _LOG_ODDS[0]) / math.log(max(last_step, 1.0 + 1e-9))
    steady = min(max(power**-2, _UNANNOUNCED), 1.0)  # the gentler a tail, the more of it is a constant hazard
    return float(LEVELS[0] * ((1.0 - steady) * ratio**power + steady * ratio ** min(power, 1.0)))


@kernel
def probabilities_within(quantiles: Array, spans: Array) -> Array:
    """`probability_within` for each row of `quantiles` [row, level] and its own span."""
    probabilities = np.empty(len(spans))
    for row in range(len(spans)):
        probabilities[row] = probability_within(quantiles[row], spans[row])
    return probabilities
