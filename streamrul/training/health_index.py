"""Learns one index of wear for a fleet in which no signal has a threshold."""

import math

import numpy as np

from streamrul.arrays import Array
from streamrul.compiled import kernel
from streamrul.conditioning.resampling import CHANNEL, clear_channel
from streamrul.conditioning.scaling import AS_MEASURED, Scaling, scale_reading
from streamrul.conditioning.spikes import HAMPEL, hampel
from streamrul.config.fleet import Fleet
from streamrul.training.history import Segmented

# Members smooth over several readings, so noise matters less than differences between lives.
_NOISE_SHARE = 0.3


def learn_health(fleet: Fleet, scaling: Scaling, survey: Segmented) -> Array:
    """Weights that sum the symptoms to an index: 0 on a typical new asset, 1 at failure. May be empty."""
    failures = [
        (life, raw)
        for life, raw in zip(survey.lives, survey.raw, strict=True)
        if life.failed and life.duration > 0 and len(life.ticks.age) >= 5
    ]
    symptoms = np.flatnonzero(scaling.mode != AS_MEASURED)
    if not failures or not len(symptoms):
        return np.zeros(0)
    new, worn, scatter = [], [], []
    for life, raw in failures:
        values = np.nan_to_num(_held(fleet, scaling, raw)[:, symptoms])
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


def _held(fleet: Fleet, scaling: Scaling, raw: Array) -> Array:
    """A life's symptoms [tick, signal] as the index will get them: scaled, filtered and held."""
    signals = raw.shape[1]
    state = (
        np.zeros((1, signals), CHANNEL),
        np.zeros(signals, HAMPEL),
        np.zeros((signals, fleet.hampel.window)),
    )
    return _scale_and_filter(scaling, *state, fleet.hampel.deviations, raw)


@kernel
def _scale_and_filter(
    scaling: Scaling, channels: Array, filters: Array, windows: Array, deviations: float, raw: Array
) -> Array:
    held, conditions, scratch = (
        np.empty_like(raw),
        np.empty(len(scaling.conditions)),
        np.empty(windows.shape[1]),
    )
    for at in range(len(filters)):
        clear_channel(channels[0, at])
    for tick in range(len(raw)):
        scale_reading(scaling, channels, 0, raw[tick], conditions, held[tick])
        for at in range(len(filters)):
            value = held[tick, at]
            if not math.isnan(value):
                if scaling.mode[at] != AS_MEASURED:
                    value = hampel(filters[at], windows[at], scratch, value, deviations, 0.0)
                channels[0, at]["held"] = value
            held[tick, at] = channels[0, at]["held"]
    return held
