"""Learns one index of wear for a fleet in which no signal has a threshold."""

from collections.abc import Sequence

import numpy as np

from streamrul.arrays import Array
from streamrul.conditioning.scaling import AS_MEASURED, Scaling
from streamrul.history import Life
from streamrul.training.recorded import held

# Members smooth over several readings, so noise matters less than differences between lives.
_NOISE_SHARE = 0.3


def learn_health(scaling: Scaling, lives: Sequence[Life], scaled: Sequence[Array]) -> Array:
    """Weights that sum the symptoms to an index: 0 on a typical new asset, 1 at failure. May be empty."""
    failures = [
        (life, own)
        for life, own in zip(lives, scaled, strict=True)
        if life.failed and life.duration > 0 and len(life.ticks.age) >= 5
    ]
    symptoms = np.flatnonzero(scaling.mode != AS_MEASURED)
    if not failures or not len(symptoms):
        return np.zeros(0)
    new, worn, scatter = [], [], []
    for life, own in failures:
        values = np.nan_to_num(np.column_stack([held(own[:, at], life.ticks.row) for at in symptoms]))
        span = max(len(values) // 20, 3)
        left = life.rul[-span:] / life.duration
        new.append(values[: 2 * span].mean(0))
        worn.append(values[-span:].mean(0))
        scatter.append(np.diff(values, axis=0) / np.sqrt(2))
        worn[-1] = worn[-1] + (worn[-1] - values[-2 * span : -span].mean(0)) * min(
            left.mean() * len(values) / span, 1
        )
    # Fisher's discriminant: far from new at failure, alike at every failure, and quiet between readings.
    noise = np.atleast_2d(np.cov(np.concatenate(scatter).T, bias=True))
    between = np.atleast_2d(np.cov(np.array(worn).T, bias=True))
    scatter_matrix = between + _NOISE_SHARE * noise
    scatter_matrix += np.diag(np.diag(scatter_matrix) * len(symptoms) / (4 * len(failures)) + 1e-3)
    change = np.mean(worn, 0) - np.mean(new, 0)
    weights = np.linalg.solve(scatter_matrix, change)
    if weights @ change <= np.sqrt(weights @ scatter_matrix @ weights):
        return np.zeros(0)
    health = np.zeros(len(scaling.mode) + 1)
    health[symptoms] = weights / (weights @ change)
    health[-1] = -health[symptoms] @ np.mean(new, 0)
    return health
