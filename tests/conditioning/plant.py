"""One asset of `tests.fleets` whose wear rises from 1 to its limit of 7 over 200 readings."""

import numpy as np

from streamrul.engine.engine import Engine
from streamrul.records import Readings
from tests.fleets import make_fleet, series


def wearing(count=180, seed=0, noise=0.05):
    return 1 + 0.03 * np.arange(count) + np.random.default_rng(seed).normal(0, noise, count)


def run(wear, times=None, events=None, **keys):
    return Engine(make_fleet(**keys)).step(series(wear, times, events))


def with_load(wear, load, times=None):
    times = np.arange(len(wear)) if times is None else times
    return Readings.of(["a"] * len(wear), times, np.column_stack([wear, load]))


def in_shifts(wear, on=16, off=8, idle=0.01):
    """Readings go on through the stops, at a load of 0."""
    running = np.arange(len(wear) * (on + off) // on) % (on + off) < on
    running[np.cumsum(running) > len(wear)] = False
    values = np.full(len(running), idle, float)
    values[running] = wear[: running.sum()]
    return with_load(values, running * np.random.default_rng(1).normal(100, 1, len(running))), running


def median(updates):
    return updates.quantiles[:, 3]
