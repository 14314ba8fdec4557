"""Scores of `p_fail`. They count censored lives, so dooming every asset does not pay."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamrul.arrays import Array
from streamrul.evaluation.backtest import PredictedLife


class Outcomes(NamedTuple):
    """The updates whose outcome is known: the asset failed within the horizon, or was watched beyond it."""

    p_fail: Array
    failed: Array
    life: Array


def outcomes_of(lives: Sequence[PredictedLife], column: int, horizon: float) -> Outcomes:
    """An update with no prediction gave no warning, and counts as 0."""
    parts = []
    for number, life in enumerate(lives):
        within = life.true_rul <= horizon * (1.0 + 1e-9)
        known = life.failed | ~within
        parts.append((np.nan_to_num(life.p_fail[known, column]), within[known], np.full(known.sum(), number)))
    return Outcomes(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))


def score_risk(outcomes: Outcomes) -> dict[str, float]:
    """A score is NaN where the outcomes are all alike."""
    from scipy.stats import rankdata

    p_fail, failed, _ = outcomes
    observed, survived = int(failed.sum()), int((~failed).sum())
    scores = {"ratio": np.nan, "auc": np.nan, "brier_skill": np.nan}
    if observed and survived:
        scores = {
            "ratio": p_fail.sum() / observed,
            # Mann and Whitney's U: the chance that an update before a failure had the higher risk.
            "auc": (rankdata(p_fail)[failed].mean() - (observed + 1) / 2) / survived,
            "brier_skill": 1.0 - np.mean((p_fail - failed) ** 2) / failed.var(),
        }
    counts = {"updates": len(failed), "predicted": float(p_fail.sum()), "observed": observed}
    return counts | {key: float(value) for key, value in scores.items()}
