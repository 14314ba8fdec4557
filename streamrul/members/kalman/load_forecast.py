"""Forecasts how hard an asset will be worked, from how hard it has been.

The load u is the operating conditions' effect on the log rate of wear. Time is counted in typical lives.

    u = the fleet's course by age + the asset's level (a random walk) + a cycle, such as the seasons + noise
"""

import math
from collections.abc import Sequence

import numpy as np

from streamrul.arrays import Array, Layout
from streamrul.compiled import kernel, stage

_AGE_CELLS, _AGE_SPAN = 60, 3.0
_LEVEL_SPREAD, _LEVEL_WALK, _CYCLE_SPREAD, _FREQUENCY, _NOISE, _FADING, _SURPLUS = range(7)
LOAD_LAYOUT: Layout = {
    "load": ((4, 3), "f8")
}  # the mean of (level, cycle, cycle's quadrature), then the covariance
_SAMPLES_PER_LIFE = 60
_SWING = 0.2  # of a life: the load's changes within this span are swings, not a course


@stage
def usual_load(course: Array, age: float) -> float:
    position = min(max(age / _AGE_SPAN, 0.0), 1.0) * _AGE_CELLS
    cell = min(int(position), _AGE_CELLS - 1)
    return float(course[cell] + (course[cell + 1] - course[cell]) * (position - cell))


@stage
def track_load(state: Array, settings: Array, first: bool, dt: float, departure: float) -> None:
    """One Kalman step on the load's departure from the fleet's course; NaN where it was not measured."""
    if first:
        state[:] = 0.0
        state[1, 0] = settings[_LEVEL_SPREAD] ** 2
        state[2, 1] = state[3, 2] = settings[_CYCLE_SPREAD] ** 2
    kept = math.exp(-settings[_FADING] * dt)
    cosine, sine = kept * math.cos(settings[_FREQUENCY] * dt), kept * math.sin(settings[_FREQUENCY] * dt)
    for i in range(4):
        state[i, 1], state[i, 2] = (
            cosine * state[i, 1] + sine * state[i, 2],
            cosine * state[i, 2] - sine * state[i, 1],
        )
    for j in range(3):
        state[2, j], state[3, j] = (
            cosine * state[2, j] + sine * state[3, j],
            cosine * state[3, j] - sine * state[2, j],
        )
    state[1, 0] += settings[_LEVEL_WALK] ** 2 * dt
    state[2, 1] += settings[_CYCLE_SPREAD] ** 2 * (1.0 - kept * kept)
    state[3, 2] += settings[_CYCLE_SPREAD] ** 2 * (1.0 - kept * kept)
    if math.isnan(departure):
        return
    gain = (state[1, 0] + state[1, 1], state[2, 0] + state[2, 1], state[3, 0] + state[3, 1])
    # The noise was fitted at one sampling rate; faster readings share it.
    variance = (
        gain[0]
        + gain[1]
        + settings[_NOISE] ** 2 / (1.0 if first else min(max(dt * _SAMPLES_PER_LIFE, 1e-6), 1.0))
    )
    surprise = departure - state[0, 0] - state[0, 1]
    for i in range(3):
        state[0, i] += gain[i] * surprise / variance
        for j in range(3):
            state[1 + i, j] -= gain[i] * gain[j] / variance


@stage
def load_ahead(state: Array, settings: Array, course: Array, age: float, span: float) -> tuple[float, float]:
    """The steady load that would wear as much as that of the coming `span`, and its variance."""
    span = max(span, 1e-6)
    # The cycle's mean over the span is (exp(z) - 1) / z, for z = fade + i turn.
    fade, turn = -settings[_FADING] * span, settings[_FREQUENCY] * span
    real, imaginary = math.exp(fade) * math.cos(turn) - 1.0, math.exp(fade) * math.sin(turn)
    size = fade * fade + turn * turn
    weights = (1.0, (real * fade + imaginary * turn) / size, (imaginary * fade - real * turn) / size)
    mean = 0.5 * (
        usual_load(course, age + 0.21 * span) + usual_load(course, age + 0.79 * span)
    )  # Gauss's two points
    if len(settings) > _SURPLUS:  # the first release's models have none
        mean += settings[_SURPLUS] * min(2.0 * span / _SWING, 1.0)
    variance = settings[_LEVEL_WALK] ** 2 * min(span, 3.0) / 3.0
    for i in range(3):
        mean += weights[i] * state[0, i]
        for j in range(3):
            variance += weights[i] * weights[j] * state[1 + i, j]
    return mean, variance


def learn_load(ages: Sequence[Array], loads: Sequence[Array]) -> tuple[Array, Array]:
    """The filter's settings and the fleet's course, from each life's loads. Censored lives count in full."""
    from scipy.optimize import minimize

    course = _course(ages, loads)
    cells = [
        _cell_means(age * _SAMPLES_PER_LIFE, load, int(_AGE_SPAN * _SAMPLES_PER_LIFE))
        for age, load in zip(ages, loads, strict=True)
    ]
    table = np.array(cells[:: -(-len(cells) // 150)])
    table = np.ascontiguousarray(table[:, : np.flatnonzero(np.isfinite(table).any(0))[-1] + 1])
    size = max(float(np.nanstd(table)), 1e-6)

    def cost(logs: Array) -> float:
        return _forecast_cost(table, np.exp(logs), course)

    starts = [
        np.log([size, 0.2 * size, 0.5 * size, frequency, 0.1 * size, 0.3])
        for frequency in np.geomspace(3, 100, 16)
    ]
    # Spells that fade without coming round again, such as the weather.
    starts += [
        np.log([0.5 * size, 0.1 * size, size, 1.0, 0.2 * size, fading]) for fading in (5.0, 15.0, 45.0)
    ]
    start = min(starts, key=cost)
    best = minimize(
        cost, start, method="SLSQP", bounds=[(log - 5, log + 3) for log in start], options={"maxiter": 25}
    )
    return np.r_[np.exp(best.x), _surplus(ages, loads)], course


def _surplus(ages: Sequence[Array], loads: Sequence[Array]) -> float:
    """Wear goes as exp(u), so a load that swings wears more than its mean would: by this much, in logs."""
    found, counts = [], []
    for age, load in zip(ages, loads, strict=True):
        _, span, count = np.unique(age // _SWING, return_inverse=True, return_counts=True)
        swings = load - (np.bincount(span, load) / count)[span]
        found.append(np.log(np.mean(np.exp(np.minimum(swings, 5.0)))))
        counts.append(len(load))
    return float(np.average(found, weights=counts))


def _cell_means(position: Array, values: Array, cells: int) -> Array:
    cell = np.minimum(np.rint(position).astype(int), cells)
    counts = np.bincount(cell, minlength=cells + 1)
    return (np.bincount(cell, values, cells + 1) / np.where(counts, counts, np.nan))[:-1]


def _course(ages: Sequence[Array], loads: Sequence[Array]) -> Array:
    """Mean changes within lives, summed: the mean by age would drift down as the hard-worked lives end."""
    levels = [
        _cell_means(age / _AGE_SPAN * _AGE_CELLS, load, _AGE_CELLS + 1)
        for age, load in zip(ages, loads, strict=True)
    ]
    changes = np.diff(levels)
    start = np.mean([load[0] for load in loads])
    # Changes that few lives show are shrunk to none.
    return start + np.r_[0.0, np.cumsum(np.nansum(changes, 0) / (np.isfinite(changes).sum(0) + 3.0))]


@kernel
def _forecast_cost(table: Array, settings: Array, course: Array) -> float:
    """The mean negative log-likelihood of the load just ahead, and over the next third of a life."""
    state, cost, count = np.zeros((4, 3)), 0.0, 0
    dt = 1.0 / _SAMPLES_PER_LIFE
    for life in range(len(table)):
        for at in range(table.shape[1]):
            track_load(state, settings, at == 0, dt, table[life, at] - usual_load(course, at * dt))
            if at % 3 or math.isnan(table[life, at]):
                continue
            for ahead in (2, _SAMPLES_PER_LIFE // 3):
                seen = table[life, at : at + ahead + 1]
                if len(seen) > ahead and not math.isnan(seen[-1]):
                    mean, variance = load_ahead(state, settings, course, at * dt, ahead * dt)
                    variance += settings[_NOISE] ** 2 / ahead
                    cost += math.log(variance) + (np.nanmean(seen) - mean) ** 2 / variance
                    count += 1
    return cost / max(count, 1)
