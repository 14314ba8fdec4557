"""Reference profiles from past lives, and the filtered drift along each (El Jamal et al., Eqs. 5-10)."""

import math
from collections.abc import Sequence
from itertools import compress

import numpy as np

from streamrul.arrays import Array, Arrays
from streamrul.compiled import stage
from streamrul.errors import CannotLearn
from streamrul.members.similarity.percentile import PROFILE_LEVELS, crossing_times, profiles

TOP = PROFILE_LEVELS - 1
PastLife = tuple[Array, Array, float]  # a life's ages, its heights in levels, and its age at failure
_REFERENCES = 100
_FIRST_DRIFT, DIFFUSION, _DRIFT_NOISE = range(3)
_NOISE_RATIOS = np.geomspace(1.0, 1e4, 9)  # Q / σ², with time in lives


def learn_references(lives: Sequence[PastLife], fixed: bool) -> Arrays:
    """The lives come from the shortest to the longest. They share the references out between them."""
    whole = [mirrored(*life) for life in lives]
    medians = np.concatenate([profiles(*life, np.array([50.0])) for life in whole])
    rising = _usable(medians)
    if not rising.any():
        raise CannotLearn("its signal does not move from the normal level to the threshold in any life")
    whole, medians = list(compress(whole, rising)), medians[rising]
    each = _REFERENCES // len(whole)
    percentiles = np.arange(1.0, 101.0) if len(whole) == 1 else (np.arange(each) + 0.5) * 100 / each
    times = (
        medians[[len(whole) // 2]]
        if fixed
        else np.concatenate([profiles(*life, percentiles) for life in whole])
    )
    times = times[_usable(times)]
    kalman = _tune(medians, float(np.median([life[2] for life in lives])))
    drifts = np.empty_like(times)
    for profile, drift in zip(times, drifts, strict=True):
        filter_drift(profile, PROFILE_LEVELS, kalman, drift)
        kept = np.flatnonzero(np.isfinite(profile))
        profile[:] = np.interp(np.arange(PROFILE_LEVELS), kept, profile[kept])
    crossings = [len(crossing_times(*life, level)) for life in whole for level in range(8, TOP, 8)]
    return {
        "times": times,
        "drifts": drifts,
        "kalman": kalman,
        "patience": np.ceil([0.25 * np.median(crossings)]),
    }


def mirrored(ages: Array, heights: Array, duration: float) -> tuple[Array, Array]:
    """A life ends with the top levels' crossings half seen. Its reflection supplies the other half."""
    return np.r_[ages, 2.0 * duration - ages[::-1]], np.r_[heights, 2.0 * TOP - heights[::-1]]


def _usable(times: Array) -> Array:
    return np.isfinite(times).sum(1) >= 3


def _tune(medians: Array, life: float) -> Array:
    """The first drift, and σ² and Q by maximum likelihood over the median profiles."""
    scratch, first, fits = np.empty(PROFILE_LEVELS), TOP / life, []
    for diffusion in np.geomspace(1e-3, 1e2, 16) * TOP / life:
        for ratio in _NOISE_RATIOS:
            kalman = np.array([first, diffusion, ratio * diffusion / life**2])
            fits.append(
                (sum(filter_drift(row, PROFILE_LEVELS, kalman, scratch)[2] for row in medians), kalman)
            )
    return min(fits, key=lambda fit: fit[0])[1]


@stage
def filter_drift(profile: Array, levels: int, kalman: Array, drifts: Array) -> tuple[float, float, float]:
    """Write the drift known at each level. Returns the last, its variance, and -2 log likelihood."""
    drift, variance, cost, previous = kalman[_FIRST_DRIFT], kalman[_FIRST_DRIFT] ** 2, 0.0, -1
    for level in range(levels):
        if not math.isnan(profile[level]):
            if previous >= 0:
                gap = profile[level] - profile[previous]
                variance += kalman[_DRIFT_NOISE] * gap  # Eq. 10, with Q per unit of time
                doubt = gap * gap * variance + kalman[DIFFUSION] * gap
                surprise = level - previous - drift * gap
                drift += variance * gap / doubt * surprise  # Eq. 8
                variance -= (variance * gap) ** 2 / doubt  # Eq. 9
                cost += math.log(doubt) + surprise * surprise / doubt
            previous = level
        drifts[level] = drift
    return drift, variance, cost
