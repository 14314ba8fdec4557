"""A bounded record of a life's readings, thinned by half whenever it fills.

A finished life is published from it, and members are brought up to date from it when a conclusion is taken
back or the models change.
"""

import math
from typing import NamedTuple

import numpy as np

from streamrul.arrays import Array, Layout, Record
from streamrul.compiled import stage

_HEAD = np.dtype(
    [
        ("start", "f8"),
        ("stamped", "i8"),
        ("points", "i8"),
        ("stride", "i8"),  # ticks per point
        ("filled", "i8"),  # ticks in the last point
    ]
)


class Points(NamedTuple):
    head: Array
    age: Array
    values: Array  # [row, point, signal]: as measured, less any step
    counts: Array  # [row, signal]: measurements in the last point


def points_layout(signals: int, points: int) -> Layout:
    return {
        "head": ((), _HEAD),
        "age": ((points,), "f8"),
        "values": ((points, signals), "f4"),
        "counts": ((signals,), "f4"),
    }


@stage
def clear_points(head: Record) -> None:
    head["points"], head["stride"], head["filled"] = 0, 1, 1


@stage
def add_point(
    head: Record, ages: Array, values: Array, counts: Array, age: float, raw: Array, average: bool
) -> None:
    """A point is the mean of `stride` ticks, or the last of them."""
    if head["filled"] >= head["stride"]:
        if head["points"] == len(ages):
            halve(ages, values, average)
            head["points"] //= 2
            head["stride"] *= 2
        head["points"] += 1
        head["filled"] = 0
        for signal in range(len(raw)):
            values[head["points"] - 1, signal], counts[signal] = np.nan, 0.0
    head["filled"] += 1
    point = head["points"] - 1
    gain = 1.0 / head["filled"] if average else 1.0
    ages[point] = age if gain == 1.0 else ages[point] * (1.0 - gain) + gain * age
    for signal in range(len(raw)):
        if not math.isnan(raw[signal]):
            counts[signal] += 1.0
            if average and counts[signal] > 1.0:
                values[point, signal] += (raw[signal] - values[point, signal]) / counts[signal]
            else:
                values[point, signal] = raw[signal]


@stage
def halve(ages: Array, values: Array, average: bool) -> None:
    for point in range(len(ages) // 2):
        ages[point] = 0.5 * (ages[2 * point] + ages[2 * point + 1]) if average else ages[2 * point + 1]
        for signal in range(values.shape[1]):
            earlier, later = values[2 * point, signal], values[2 * point + 1, signal]
            if math.isnan(later):
                later = earlier
            elif average and not math.isnan(earlier):
                later = 0.5 * (earlier + later)
            values[point, signal] = later
