"""How predictions behave from the start of a life to its end, with every life counting equally."""

from collections.abc import Iterable, Sequence

import numpy as np

from streamrul.arrays import Array
from streamrul.evaluation.backtest import PredictedLife
from streamrul.evaluation.metrics import LEVELS, mean_of
from streamrul.records import P10, P50, P90
from streamrul.training.score import scored

STAGES = 20
CENTRES = (np.arange(STAGES) + 0.5) / STAGES
Predicted = Sequence[tuple[PredictedLife, Array]]
"""Lives, each with the quantiles to judge."""


def error_by_stage(lives: Predicted) -> Array:
    return _by_stage(
        (life, np.nan_to_num(np.abs(quantiles[:, P50] / life.true_rul - 1), nan=1.0))
        for life, quantiles in lives
    )


def coverage_by_stage(lives: Predicted) -> Array:
    return _by_stage(
        (life, (quantiles[:, P10] <= life.true_rul) & (life.true_rul <= quantiles[:, P90]))
        for life, quantiles in lives
    )


def weight_by_stage(lives: Sequence[PredictedLife], member: str) -> Array:
    """A member that a fold did not choose has no weight there."""
    return _by_stage(
        (
            life,
            life.weights[:, life.member_names.index(member)] if member in life.member_names else 0 * life.age,
        )
        for life in lives
    )


def calibration(lives: Predicted) -> Array:
    """How often the truth lay below each quantile, over the scored predictions."""
    shares = np.full((len(lives), len(LEVELS)), np.nan)
    for share, (life, quantiles) in zip(shares, lives, strict=True):
        counted = scored(life.age, life.duration) & ~np.isnan(quantiles[:, P50])
        if counted.any():
            share[:] = (life.true_rul[counted, None] <= quantiles[counted]).mean(0)
    return np.array([mean_of(level) for level in shares.T])


def _by_stage(lives: Iterable[tuple[PredictedLife, Array]]) -> Array:
    means = []
    for life, values in lives:
        stage = np.clip((STAGES * life.age / life.duration).astype(int), 0, STAGES - 1)
        sums, counts = np.bincount(stage, values, STAGES), np.bincount(stage, minlength=STAGES)
        means.append(np.divide(sums, counts, out=np.full(STAGES, np.nan), where=counts > 0))
    return np.array([mean_of(stage) for stage in np.transpose(means)])
