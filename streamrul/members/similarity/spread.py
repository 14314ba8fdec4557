"""A distribution around a method's single figure, from its errors on lives it had not seen."""

from collections.abc import Sequence

import numpy as np

from streamrul.arrays import Array
from streamrul.compiled import stage
from streamrul.distributions import NORMAL_SCORES

_STAGES = np.linspace(0.0, 1.0, 17)  # age / (age + predicted RUL)
_SMOOTHING = 0.06
_USUAL_ERROR = 0.4  # of log RUL; worth one life


def learn_spread(ages: Sequence[Array], estimates: Sequence[Array], truths: Sequence[Array]) -> Array:
    """Factors [stage, level] of a log-normal error. The arguments hold one array per life."""
    total, lives = np.full(len(_STAGES), _USUAL_ERROR), np.ones(len(_STAGES))
    for age, estimate, truth in zip(ages, estimates, truths, strict=True):
        usable = np.flatnonzero((estimate > 0) & (truth > 0))
        usable = usable[:: len(usable) // 256 + 1]
        stage = age[usable] / (age[usable] + estimate[usable])
        near = np.exp(-0.5 * ((_STAGES[:, None] - stage) / _SMOOTHING) ** 2)
        share = near / np.maximum(near.sum(1, keepdims=True), 1.0)  # a life counts once at each stage
        total += share @ np.abs(np.log(truth[usable] / estimate[usable])) * np.sqrt(np.pi / 2)
        lives += share.sum(1)
    return np.exp(np.outer(total / lives, NORMAL_SCORES))


@stage
def spread_out(factors: Array, age: float, estimate: float, quantiles: Array, tick: int) -> None:
    position = (len(factors) - 1) * age / (age + estimate) if age > 0.0 and estimate >= 0.0 else 0.0
    cell = min(int(position), len(factors) - 2)
    for level in range(factors.shape[1]):
        below, above = factors[cell, level], factors[cell + 1, level]
        quantiles[tick, level] = estimate * (below + (position - cell) * (above - below))
