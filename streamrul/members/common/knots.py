"""Piecewise-linear functions, held as their values at knots."""

import numpy as np

from streamrul.arrays import Array
from streamrul.compiled import kernel, stage


def hats(values: Array, knots: Array) -> Array:
    """The basis of piecewise-linear functions: [value, knot]."""
    position = np.interp(values, knots, np.arange(len(knots)))
    return np.asarray(np.maximum(1.0 - np.abs(position[:, None] - np.arange(len(knots))), 0.0))


def knots_of(values: Array, count: int) -> Array:
    return np.asarray(np.quantile(values, np.linspace(0.02, 0.98, count)) + 1e-6 * np.arange(count))


@stage
def locate(knots: Array, value: float) -> tuple[int, float]:
    """The cell that holds the value, and how far through it; the ends hold beyond the knots."""
    cell = 0
    while cell < len(knots) - 2 and value > knots[cell + 1]:
        cell += 1
    return cell, min(max((value - knots[cell]) / (knots[cell + 1] - knots[cell]), 0.0), 1.0)


@stage
def read_line(knots: Array, values: Array, at: float) -> float:
    """The function's value, straight on beyond both ends. For long tables: the cell is found by halving."""
    low, high = 0, len(knots) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if knots[middle] < at else (low, middle)
    return float(values[low] + (values[high] - values[low]) * (at - knots[low]) / (knots[high] - knots[low]))


@kernel
def along(knots: Array, values: Array, points: Array) -> Array:
    """`read_line` at each point."""
    found = np.empty(len(points))
    for at in range(len(points)):
        found[at] = read_line(knots, values, points[at])
    return found
