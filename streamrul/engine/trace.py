"""A bounded record of each life: its readings and what was predicted, thinned by half whenever it fills.

It is what a finished life is published and scored from, and what member state is rebuilt from when the
models change.
"""

import math
from typing import NamedTuple

import numpy as np

from streamrul.arrays import Array, Arrays, Layout, Record, allocate
from streamrul.compiled import stage
from streamrul.conditioning.lives import ENDED_BEFORE, ENDS_HERE
from streamrul.conditioning.pipeline import Conditioned
from streamrul.config.fleet import Fleet
from streamrul.records import Trace

_PREDICTION_POINTS = 64
# A prediction is its age, p10, p50, p90, the indicator, and then the members' weights.
RUL, INDICATOR, WEIGHTS = 1, 4, 5
_HEAD = np.dtype(
    [
        ("start", "f8"),
        ("stamped", "i8"),
        ("points", "i8"),
        ("stride", "i8"),  # ticks per point
        ("filled", "i8"),  # ticks in the last point
        ("predictions", "i8"),
        ("prediction_stride", "i8"),
        ("skipped", "i8"),
    ]
)


class _State(NamedTuple):
    head: Array
    age: Array
    values: Array
    counts: Array  # [signal]: measurements in the last point
    predicted: Array


def trace_layout(fleet: Fleet, members: int) -> Layout:
    return {
        "head": ((), _HEAD),
        "age": ((fleet.trace_points,), "f8"),
        "values": ((fleet.trace_points, len(fleet.signals)), "f4"),
        "counts": ((len(fleet.signals),), "f4"),
        "predicted": ((_PREDICTION_POINTS, WEIGHTS + members), "f4"),
    }


def record(state: Arrays, conditioned: Conditioned, predictions: Array, average: bool) -> Arrays:
    """Add the ticks. Returns the traces of the lives that ended, a row each, in order."""
    layout: Layout = {name: (array.shape[1:], array.dtype) for name, array in state.items()}
    ended = allocate(layout, int(np.count_nonzero(conditioned.marks["ending"])))
    ticks, marks, raw, _ = conditioned
    _record(
        _State(**state), _State(**ended), ticks.row, ticks.step, ticks.age, marks, raw, predictions, average
    )
    return ended


def read_trace(state: Arrays, row: int, ended: bool) -> Trace:
    head = state["head"][row]
    predicted = state["predicted"][row, : head["predictions"]].astype(np.float64)
    return Trace(
        start=float(head["start"]),
        stamped=bool(head["stamped"]),
        age=state["age"][row, : head["points"]].copy(),
        values=state["values"][row, : head["points"]].astype(np.float64),
        prediction_age=predicted[:, 0],
        rul=predicted[:, RUL:INDICATOR],
        indicator=predicted[:, INDICATOR],
        weights=predicted[:, WEIGHTS:],
        ended=ended,
    )


@stage
def _record(
    state: _State,
    ended: _State,
    rows: Array,
    steps: Array,
    ages: Array,
    marks: Array,
    raw: Array,
    predictions: Array,
    average: bool,
) -> None:
    heads, point_ages, values, counts, predicted = state
    finished = 0
    for tick in range(len(rows)):
        row, mark = rows[tick], marks[tick]
        head = heads[row]
        if mark["ending"] == ENDED_BEFORE:
            finished = _hand_over(state, row, ended, finished)
        if steps[tick] == 0:
            head["start"], head["stamped"] = mark["time"] - ages[tick], mark["stamped"]
            head["points"] = head["predictions"] = head["skipped"] = 0
            head["stride"] = head["filled"] = head["prediction_stride"] = 1

        _add_point(head, point_ages[row], values[row], counts[row], ages[tick], raw[tick], average)

        _add_prediction(head, predicted[row], predictions[tick])
        if mark["ending"] == ENDS_HERE:
            finished = _hand_over(state, row, ended, finished)


@stage
def _add_point(
    head: Record, ages: Array, values: Array, counts: Array, age: float, raw: Array, average: bool
) -> None:
    """A point is the mean of `stride` ticks, or the last of them."""
    if head["filled"] >= head["stride"]:
        if head["points"] == len(ages):
            _halve(ages, values, average)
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
def _add_prediction(head: Record, predicted: Array, prediction: Array) -> None:
    # The last slot always holds the latest prediction; it is kept once a stride has passed.
    if head["skipped"] == 0:
        if head["predictions"] == _PREDICTION_POINTS:
            for kept in range(_PREDICTION_POINTS // 2):
                for column in range(predicted.shape[1]):
                    predicted[kept, column] = predicted[2 * kept + 1, column]
            head["predictions"] //= 2
            head["prediction_stride"] *= 2
        head["predictions"] += 1
    head["skipped"] = (head["skipped"] + 1) % head["prediction_stride"]
    for column in range(predicted.shape[1]):
        predicted[head["predictions"] - 1, column] = prediction[column]


@stage
def _halve(ages: Array, values: Array, average: bool) -> None:
    for point in range(len(ages) // 2):
        ages[point] = 0.5 * (ages[2 * point] + ages[2 * point + 1]) if average else ages[2 * point + 1]
        for signal in range(values.shape[1]):
            earlier, later = values[2 * point, signal], values[2 * point + 1, signal]
            if math.isnan(later):
                later = earlier
            elif average and not math.isnan(earlier):
                later = 0.5 * (earlier + later)
            values[point, signal] = later


@stage
def _hand_over(state: _State, row: int, ended: _State, at: int) -> int:
    ended.head[at] = state.head[row]
    for point in range(state.head[row]["points"]):
        ended.age[at, point] = state.age[row, point]
        for signal in range(state.values.shape[2]):
            ended.values[at, point, signal] = state.values[row, point, signal]
    for point in range(_PREDICTION_POINTS):
        for column in range(state.predicted.shape[2]):
            ended.predicted[at, point, column] = state.predicted[row, point, column]
    return at + 1
