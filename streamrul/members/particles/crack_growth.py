"""How fast and how unevenly a fleet's cracks grow, by maximum likelihood on noisy measurements."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamrul.arrays import Array
from streamrul.compiled import stage
from streamrul.errors import CannotLearn
from streamrul.history import Life

OVERSHOOT = 0.5826
"""A walk in steps of deviation σ reaches a level as a continuous one reaches 0.5826 σ more (Siegmund)."""
_MOST_READINGS = 50_000


class Growth(NamedTuple):
    """The learned array `growth`, in order."""

    drift: float  # toward the threshold, per unit of time
    diffusion: float  # the variance gained per unit of time
    start: float  # the distance to the threshold at a life's first measurement
    start_variance: float


def fit_growth(lives: Sequence[Life], channel: int, sensor: Array, time_step: float) -> Growth:
    """`sensor` is [(distance to the threshold, mean reading, its variance), point], by rising distance."""
    from scipy.optimize import minimize

    records = _records(lives, channel, sensor)
    firsts = np.flatnonzero(np.isnan(records[:, 0]))
    lasts = np.r_[firsts[1:], len(records)] - 1
    start = float(records[firsts, 1].mean())
    grown, time = float((records[firsts, 1] - records[lasts, 1]).sum()), float(np.nansum(records[:, 0]))
    if not (start > 0.0 and grown > 0.0 and time > 0.0):
        raise CannotLearn("it needs lives that start short of the threshold and move toward it")
    drift = grown / time

    def growth(logs: Array) -> Growth:
        """In proportion to a life that varies by 20% and a start that varies by 5%."""
        scales = np.array([drift, 0.2**2 * start * drift, start, (0.05 * start) ** 2])
        return Growth(*map(float, scales * np.exp(logs)))

    def cost(logs: Array) -> float:
        # The broad prior decides only what the readings leave open, as they do with one life.
        return _surprise(growth(logs), records, sensor, time_step) + 0.5 * float(np.sum((logs / 1.5) ** 2))

    return growth(minimize(cost, np.zeros(4), method="L-BFGS-B", bounds=[(-8.0, 5.0)] * 4).x)


def _records(lives: Sequence[Life], channel: int, sensor: Array) -> Array:
    """[record, (time since the last, distance read, is a failure)]; the time is NaN at a life's first."""
    distances, means, _ = sensor
    # A learned mean may wiggle; the inverse needs it monotone.
    sign = np.sign(means[-1] - means[0])
    rising = np.maximum.accumulate(sign * means)
    series = [life.measured(channel) for life in lives]
    stride = 1 + sum(len(ages) for ages, _ in series) // _MOST_READINGS
    records = []
    for life, (ages, values) in zip(lives, series, strict=True):
        order = np.argsort(ages, kind="stable")[::stride]
        if len(order) >= 2:
            ages, read = ages[order], np.interp(sign * values[order], rising, distances)
            records.append(np.column_stack([np.r_[np.nan, np.diff(ages)], read, np.zeros(len(ages))]))
            if life.failed:
                records.append(np.array([[max(life.duration - ages[-1], 0.0), 0.0, 1.0]]))
    if not records:
        raise CannotLearn("it needs a life with two measurements")
    return np.concatenate(records)


@stage
def _surprise(growth: Growth, records: Array, sensor: Array, time_step: float) -> float:
    """The negative log-likelihood, by a Kalman filter on the distance."""
    last, cell = sensor.shape[1] - 1, sensor[0, 1] - sensor[0, 0]
    gain = (sensor[1, last] - sensor[1, 0]) / (sensor[0, last] - sensor[0, 0])
    total = mean = variance = 0.0
    for index in range(len(records)):
        elapsed, read = records[index, 0], records[index, 1]
        if math.isnan(elapsed):
            mean, variance = growth.start, growth.start_variance
        else:
            mean, variance = mean - growth.drift * elapsed, variance + growth.diffusion * elapsed
        if records[index, 2]:  # a failure measures the distance too: just past 0
            read, noise = (
                -OVERSHOOT * math.sqrt(growth.diffusion * time_step),
                growth.diffusion * time_step / 4,
            )
        else:
            position = min(max((mean - sensor[0, 0]) / cell, 0.0), last - 1.0)
            below = int(position)
            noise = (
                sensor[2, below] + (position - below) * (sensor[2, below + 1] - sensor[2, below])
            ) / gain**2
        spread = variance + noise
        total += 0.5 * ((read - mean) ** 2 / spread + math.log(spread))
        mean, variance = mean + variance / spread * (read - mean), variance * noise / spread
    return total
