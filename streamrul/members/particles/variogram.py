"""How a signal moves, read from how its changes grow with the time between two readings.

    reading = level + passing + noise,    d level = rate dt + √diffusion dW

`passing` is a reversible swing, such as a load's, that fades in `memory`. Take out the chord from a life's
first reading to its last, T later, and with it the life's own rate. What is left changes over a lag h by

    Var = 2 noise (1 + h²/T²) + 2 passing (1 - exp(-h / memory) + h²/T²) + diffusion h (1 - h/T)

Long lags count as much as short ones: they are what a remaining life depends on.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamrul.arrays import Array

_MOST_PAIRS = 256  # for each life and lag
_LONGEST_LAG = 0.4  # of a life
_LEAST_SHARE = 0.02  # of the shortest lag's variance: noise and diffusion are never learned as exactly 0


class Motion(NamedTuple):
    """All but `rate` and `memory` are variances."""

    rate: float
    rate_variance: float  # from asset to asset
    diffusion: float
    noise: float
    passing: float
    memory: float


class _Changes(NamedTuple):
    """Between readings a fixed number apart."""

    lags: Array
    shares: Array  # h / T
    variance: float


def fit_motion(series: Sequence[tuple[Array, Array]]) -> Motion:
    """From each life's ages, in order, and values. A life needs three readings and two different ages."""
    from scipy.optimize import nnls

    spans = np.array([ages[-1] - ages[0] for ages, _ in series])
    rises = np.array([values[-1] - values[0] for _, values in series])
    # A line through all the readings feels the noise less than the chord does.
    fitted = [np.polyfit((ages - ages[0]) / np.ptp(ages), values, 1)[0] for ages, values in series]
    rate, life = float(np.sum(fitted) / spans.sum()), float(np.median(spans))
    groups = _changes_by_lag(series, life)
    variances = np.array([group.variance for group in groups]) + (1e-4 * rate * life) ** 2 + 1e-300

    def fit(memory: float | None) -> tuple[float, Array, float]:
        terms = [
            (
                2 * np.mean(1 + shares**2),
                2 * np.mean(shares**2 - np.expm1(-lags / memory)) if memory else 0.0,
                np.mean(lags * (1 - shares)),
            )
            for lags, shares, _ in groups
        ]
        design = np.array(terms) / variances[:, None]
        size = np.maximum(np.abs(design).max(axis=0), 1e-300)
        found, misfit = nnls(design / size, np.ones(len(groups)))
        return misfit, found / size, memory or life

    # A swing shows only if it outlasts the time between readings, and is over well within a life.
    memories = life / 16 / 2 ** (np.arange(24) / 2)
    candidates = [None, *memories[memories > groups[0].lags.mean()].tolist()]
    _, (noise, passing, diffusion), memory = min(map(fit, candidates), key=lambda found: found[0])
    scatter = (rises - spans * rises.sum() / spans.sum()) ** 2
    unexplained = scatter - diffusion * spans - 2 * (noise + passing)
    rate_variance = max(float(np.sum(unexplained / spans) / spans.sum()), 0.0)
    least = _LEAST_SHARE * variances[0]
    return Motion(rate, rate_variance, max(diffusion, least / life), max(noise, least), passing, memory)


def _changes_by_lag(series: Sequence[tuple[Array, Array]], life: float) -> list[_Changes]:
    """For readings 1, 2, 3, 4, 6, 8, 11, ... apart."""
    groups: list[_Changes] = []
    for apart in np.unique(np.round(2 ** (np.arange(48) / 2)).astype(int)):
        parts = []
        for ages, values in series:
            if len(ages) > apart + 1:
                first = np.arange(0, len(ages) - apart, 1 + (len(ages) - apart) // _MOST_PAIRS)
                lags = ages[first + apart] - ages[first]
                shares = lags / (ages[-1] - ages[0])
                changes = values[first + apart] - values[first] - shares * (values[-1] - values[0])
                parts.append((lags, shares, changes))
        if not parts:
            break
        lags, shares, changes = np.concatenate(parts, axis=1)
        if len(groups) >= 2 and lags.mean() > _LONGEST_LAG * life:
            break
        groups.append(_Changes(lags, shares, float(np.mean(changes**2))))
    return groups
