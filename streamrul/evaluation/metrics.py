"""Prognostic metrics. Each takes one life's predictions, all made before its failure.

A missing prediction is NaN. Where a metric measures accuracy it counts as a prediction of 0, which is a
relative error of 1; metrics of a prediction's shape pass over it. With nothing to measure, a metric is NaN.
"""

import numpy as np

from streamrul.arrays import Array
from streamrul.training.score import life_coverage, life_error, scored

LEVELS = np.array([0.05, 0.10, 0.25, 0.50, 0.75, 0.90, 0.95])
"""The levels of the published quantiles."""
ALPHA = 0.2


def error(age: Array, median: Array, duration: float) -> float:
    """Mean relative error from 10% to 95% of the life."""
    counted = scored(age, duration)
    return life_error(median[counted], duration - age[counted])


def coverage(age: Array, p10: Array, p90: Array, duration: float) -> float:
    """How often the truth lies in p10-p90, from 10% to 95% of the life."""
    counted = scored(age, duration)
    return life_coverage(p10[counted], p90[counted], duration - age[counted])


def accuracy_index(predicted: Array, true_rul: Array) -> float:
    """AI: the mean relative error."""
    return life_error(predicted, true_rul)


def accuracy(predicted: Array, true_rul: Array) -> float:
    """Acc: 1 is perfect."""
    return 1.0 - accuracy_index(predicted, true_rul)


def alpha_lambda(predicted: Array, true_rul: Array, alpha: float = ALPHA) -> float:
    """The share of point predictions within ±α of the truth."""
    return mean_of(np.abs(predicted - true_rul) <= alpha * true_rul)


def alpha_lambda_probability(
    quantiles: Array, true_rul: Array, alpha: float = ALPHA, levels: Array = LEVELS
) -> float:
    """The mean probability that the distributions put within ±α of the truth."""
    below, above = (probability_below(quantiles, true_rul * (1 + side), levels) for side in (-alpha, alpha))
    return mean_of(np.nan_to_num(above - below))


def risk(predicted: Array, true_rul: Array) -> float:
    """Rsk: the share of point predictions that promise more life than is left."""
    return mean_of((predicted > true_rul)[~np.isnan(predicted)])


def risk_probability(quantiles: Array, true_rul: Array, levels: Array = LEVELS) -> float:
    """Rsk of distributions: the mean probability that they put above the truth."""
    return mean_of(1.0 - probability_below(quantiles, true_rul, levels))


def precision(low: Array, high: Array, true_rul: Array) -> float:
    """Prc: the interval's mean width, as a share of the truth."""
    return mean_of((high - low) / true_rul)


def steadiness(age: Array, predicted: Array, duration: float, window: float) -> float:
    """Std: the mean standard deviation of the predicted end of life over a trailing window, over the life."""
    given = ~np.isnan(predicted)
    age, end = age[given], (age + predicted)[given] / duration - 1.0
    first, past = np.searchsorted(age, age - window), np.arange(1, len(age) + 1)
    sums, squares = (np.r_[0.0, np.cumsum(terms)] for terms in (end, end**2))
    count = past - first
    variance = (squares[past] - squares[first]) / count - ((sums[past] - sums[first]) / count) ** 2
    return mean_of(np.sqrt(np.maximum(variance[count > 1], 0.0)))


def rmse(predicted: Array, true_rul: Array, cap: float = np.inf) -> float:
    """Root mean square error, with prediction and truth both limited to `cap`."""
    return mean_of((np.minimum(_or_zero(predicted), cap) - np.minimum(true_rul, cap)) ** 2) ** 0.5


def score_s(predicted: Array, true_rul: Array) -> float:
    """The sum of exp(-d / 13) - 1 over early predictions and exp(d / 10) - 1 over late ones."""
    late_by = _or_zero(predicted) - true_rul
    with np.errstate(over="ignore"):
        return float(np.expm1(np.where(late_by < 0, -late_by / 13, late_by / 10)).sum())


def crps(quantiles: Array, true_rul: Array, levels: Array = LEVELS) -> float:
    """The mean of ∫ (F(x) - [x ≥ truth])² dx: an absolute error that also judges the spread."""
    knots, at = _with_tails(_or_zero(quantiles), levels)
    start, stop, low, high = knots[:, :-1], knots[:, 1:], at[:-1], at[1:]
    cut = np.clip(true_rul[:, None], start, stop)
    middle = low + (high - low) * _progress(start, stop, cut)

    def mean_square(one: Array, other: Array) -> Array:
        return (one**2 + one * other + other**2) / 3

    inside = (cut - start) * mean_square(low, middle) + (stop - cut) * mean_square(1 - middle, 1 - high)
    return mean_of(inside.sum(1) + np.abs(true_rul - np.clip(true_rul, knots[:, 0], knots[:, -1])))


def prognostic_horizon(age: Array, predicted: Array, duration: float, alpha: float = 0.1) -> float:
    """How long before the failure the predictions come within ±α of the life's length, and stay there."""
    outside = np.flatnonzero(~(np.abs(age + predicted - duration) <= alpha * duration))
    settled = outside[-1] + 1 if len(outside) else 0
    return float(duration - age[settled]) if settled < len(age) else 0.0


def probability_below(quantiles: Array, value: Array, levels: Array = LEVELS) -> Array:
    """P(RUL ≤ value) for each row of quantiles."""
    knots, at = _with_tails(quantiles, levels)
    probability = _progress(knots[:, :-1], knots[:, 1:], value[:, None]) @ np.diff(at)
    return np.where(np.isnan(quantiles).any(1), np.nan, probability)


def mean_of(values: Array) -> float:
    """The mean of what is not NaN."""
    known = values[~np.isnan(values)]
    return float(known.mean()) if len(known) else np.nan


def _with_tails(quantiles: Array, levels: Array) -> tuple[Array, Array]:
    """A distribution is linear between its quantiles, and keeps its outer slopes to levels 0 and 1."""
    low = quantiles[:, 0] - (quantiles[:, 1] - quantiles[:, 0]) * levels[0] / (levels[1] - levels[0])
    rise = (quantiles[:, -1] - quantiles[:, -2]) * (1 - levels[-1]) / (levels[-1] - levels[-2])
    return np.column_stack([np.maximum(low, 0.0), quantiles, quantiles[:, -1] + rise]), np.r_[0, levels, 1]


def _progress(start: Array, stop: Array, value: Array) -> Array:
    """How far the value has come from start to stop, from 0 to 1."""
    passed = (value >= stop).astype(np.float64)
    return np.divide(value - start, stop - start, out=passed, where=(start < value) & (value < stop))


def _or_zero(predicted: Array) -> Array:
    return np.where(np.isnan(predicted), 0.0, predicted)
