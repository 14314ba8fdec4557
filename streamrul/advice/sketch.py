"""A short record of each life as the members saw it, which reasons are worked out from."""

from typing import NamedTuple

import numpy as np

from streamrul.arrays import Array, Arrays, Layout, allocate
from streamrul.compiled import stage
from streamrul.conditioning.thinning import add_point, clear_points, points_layout
from streamrul.ticks import Ticks

_POINTS = 48
_NEWEST = np.dtype([("age", "f8"), ("onset", "f8")])


class _State(NamedTuple):
    head: Array
    age: Array
    values: Array
    counts: Array
    newest: Array
    held: Array


def sketch_layout(channels: int) -> Layout:
    return points_layout(channels, _POINTS) | {"newest": ((), _NEWEST), "held": ((channels,), "f4")}


def follow(state: Arrays, ticks: Ticks, wanted: Array) -> Arrays:
    """Add the ticks. Returns the sketches as they stood at the `wanted` ones, a row each."""
    kept = allocate(sketch_layout(ticks.values.shape[1]), int(np.count_nonzero(wanted)))
    _follow(_State(**state), _State(**kept), ticks, wanted)
    return kept


def ticks_of(state: Arrays, row: int) -> Ticks:
    """The sketched life, with its newest tick in full. `row` and `key` are left to the caller."""
    count, newest = int(state["head"]["points"][row]), state["newest"][row]
    age, values = state["age"][row, :count], state["values"][row, :count].astype(np.float64)
    if count and age[-1] < newest["age"]:
        age = np.r_[age, newest["age"]]
        values = np.vstack([values, np.where(np.isnan(values[-1]), np.nan, state["held"][row])])
    steps = np.arange(len(age))
    measured_at = np.maximum.accumulate(np.where(np.isnan(values), 0, steps[:, None]))
    return Ticks(
        row=np.zeros(len(age), np.int64),
        step=steps,
        age=age.copy(),
        dt=np.diff(age, prepend=age[:1]),
        values=values,
        held=np.take_along_axis(values, measured_at, 0),
        delay=np.zeros(len(age)),
        since_onset=np.where(age >= newest["onset"], age - newest["onset"], np.nan),
        key=np.zeros(len(age), np.uint64),
    )


@stage
def _follow(state: _State, kept: _State, ticks: Ticks, wanted: Array) -> None:
    count = 0
    for tick in range(len(wanted)):
        row, age = ticks.row[tick], ticks.age[tick]
        head, newest = state.head[row], state.newest[row]
        if ticks.step[tick] == 0 or head["stride"] == 0:
            clear_points(head)
        if head["points"] == 0 or age > newest["age"] or _has_values(ticks.values[tick]):
            add_point(
                head, state.age[row], state.values[row], state.counts[row], age, ticks.values[tick], True
            )
        newest["age"], newest["onset"] = age, age - ticks.since_onset[tick]
        for channel in range(state.held.shape[1]):
            state.held[row, channel] = ticks.held[tick, channel]
        if wanted[tick]:
            _copy(state, row, kept, count)
            count += 1


@stage
def _has_values(values: Array) -> bool:
    has_values = False
    for value in values:
        has_values |= not np.isnan(value)
    return has_values


@stage
def _copy(state: _State, row: int, kept: _State, at: int) -> None:
    kept.head[at], kept.newest[at] = state.head[row], state.newest[row]
    for channel in range(state.held.shape[1]):
        kept.held[at, channel] = state.held[row, channel]
    for point in range(state.head[row]["points"]):
        kept.age[at, point] = state.age[row, point]
        for channel in range(state.held.shape[1]):
            kept.values[at, point, channel] = state.values[row, point, channel]
