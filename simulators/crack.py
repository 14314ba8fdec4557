"""Fatigue cracks, measured with a bias and a noise that depends on the depth (Baraldi et al.)."""

import numpy as np
from numpy.random import Generator
from pydantic import PositiveInt

from streamrul.arrays import Array
from streamrul_simulators.case import Case, Options, Run, first_crossing

_THRESHOLD = 7.0
_LONGEST = 1000  # steps; a life lasts 145 ± 31


class CrackOptions(Options):
    interval: PositiveInt = 1


def true_depths(wear: Generator) -> Array:
    """A crack's depth at steps 0 to 1,000, whether or not it has failed."""
    parameter = np.r_[0.0, np.cumsum(wear.normal(0, 0.01, _LONGEST - 1))]
    growth = 3e-4 * (0.05 + 0.1 * parameter) ** 3 + wear.normal(0.045, 0.116, _LONGEST)
    return 0.5 + np.r_[0.0, np.cumsum(growth)]


def measure(sensor: Generator, depth: Array) -> Array:
    return sensor.normal(depth + 0.25, np.maximum(-(depth**2) / 120 + depth / 10 + 0.5, 0.1))


def crack_pairs(count: int = 1000, seed: int = 0) -> Array:
    """[pair, (true depth, measurement)], each from a random moment of a life of its own."""
    random = np.random.default_rng(seed)
    depths = np.empty(count)
    for pair in range(count):
        path = true_depths(random)
        depths[pair] = path[random.integers(first_crossing(path, _THRESHOLD) + 1)]
    return np.column_stack([depths, measure(random, depths)])


def _run(wear: Generator, sensor: Generator, options: CrackOptions) -> Run:
    depth = true_depths(wear)
    duration = first_crossing(depth, _THRESHOLD)
    age = np.arange(0, duration + 1, options.interval)
    return Run(duration, age, {"depth": measure(sensor, depth[age])}, depth[age])


CASE = Case("crack", "steps", CrackOptions, _run, "true_depth")
