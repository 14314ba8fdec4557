"""Error and coverage: the scores that `fit` prints, `evaluate` reports first and the daemon watches."""

import numpy as np

from streamrul.arrays import Array

FIRST_SCORED, LAST_SCORED = 0.10, 0.95


def scored(age: Array, duration: float | Array) -> Array:
    """Which of a life's predictions count: those from 10% to 95% of it."""
    return (age >= FIRST_SCORED * duration) & (age <= LAST_SCORED * duration) & (age < duration)


def life_error(median: Array, true_rul: Array) -> float:
    """The mean of |median - truth| / truth. A missing prediction counts as 1; NaN where there are no rows."""
    relative = np.abs(median - true_rul) / true_rul
    return float(np.where(np.isnan(median), 1.0, relative).mean()) if len(relative) else np.nan


def life_coverage(p10: Array, p90: Array, true_rul: Array) -> float:
    """How often the truth lies in p10-p90. A missing prediction is a miss; NaN where there are no rows."""
    return float(((p10 <= true_rul) & (true_rul <= p90)).mean()) if len(true_rul) else np.nan
