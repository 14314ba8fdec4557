"""The recent course of a few signals, as features that suit counts and sudden rises as well as slow wear."""

import math
from typing import NamedTuple

import numpy as np

from streamrul.arrays import Array, Layout
from streamrul.compiled import kernel, stage
from streamrul.ticks import Ticks

MEMORIES = 3
_LAST, _JUMP, _MEASURED_AT, _CHANGED_AT, _START, _START_WEIGHT, _CHANGES, _UNREST, _MEANS = range(9)
_WEIGHTS = _MEANS + MEMORIES
_PER_SIGNAL = 6 + 2 * MEMORIES


class Course(NamedTuple):
    channels: Array
    usual: Array  # [signal]: stands in until it is measured
    gains: Array  # [signal]: 1 over its common departure from the usual, negative where a fall warns
    memories: Array  # the time scales of the running means, from short to long


def course_layout(course: Course) -> Layout:
    return {"course": ((len(course.channels), _WEIGHTS + MEMORIES), "f8")}


@kernel
def follow(course: Course, states: Array, ticks: Ticks) -> Array:
    """[tick, feature]: _PER_SIGNAL for each signal, then three of all the signals, and the age."""
    features = np.empty((len(ticks.row), _PER_SIGNAL * len(course.channels) + 4), np.float32)
    for tick in range(len(ticks.row)):
        age, changes, quiet, unusual = ticks.age[tick], 0.0, np.inf, 0.0
        for at in range(len(course.channels)):
            state, value = states[ticks.row[tick], at], ticks.values[tick, course.channels[at]]
            if ticks.step[tick] == 0:
                _begin(state, course.usual[at], age)
            if not math.isnan(value):
                _take_in(state, course.memories, value, age)
            _describe(state, age, features[tick], _PER_SIGNAL * at)
            changes, quiet = changes + state[_CHANGES], min(quiet, age - state[_CHANGED_AT])
            unusual += math.asinh((state[_LAST] - course.usual[at]) * course.gains[at])
        features[tick, -4], features[tick, -3], features[tick, -2] = changes, quiet, unusual
        features[tick, -1] = age
    return features


@stage
def _begin(state: Array, usual: float, age: float) -> None:
    state[_LAST] = state[_START] = usual
    state[_MEASURED_AT] = state[_CHANGED_AT] = age
    state[_JUMP] = state[_START_WEIGHT] = state[_CHANGES] = state[_UNREST] = 0.0
    for memory in range(MEMORIES):
        state[_MEANS + memory], state[_WEIGHTS + memory] = usual, 0.0


@stage
def _take_in(state: Array, memories: Array, value: float, age: float) -> None:
    state[_JUMP] = value - state[_LAST] if state[_START_WEIGHT] else 0.0
    if state[_JUMP]:
        state[_CHANGED_AT] = age
    for memory in range(MEMORIES):
        kept = math.exp((state[_MEASURED_AT] - age) / memories[memory])
        state[_WEIGHTS + memory] = kept * state[_WEIGHTS + memory] + 1.0
        state[_MEANS + memory] += (value - state[_MEANS + memory]) / state[_WEIGHTS + memory]
        if memory == 0:
            state[_CHANGES] = kept * state[_CHANGES] + (state[_JUMP] != 0.0)
        elif memory == 1:
            state[_UNREST] += (abs(state[_JUMP]) - state[_UNREST]) / state[_WEIGHTS + memory]
    if age <= memories[1] or not state[_START_WEIGHT]:
        state[_START_WEIGHT] += 1.0
        state[_START] += (value - state[_START]) / state[_START_WEIGHT]
    state[_LAST], state[_MEASURED_AT] = value, age


@stage
def _describe(state: Array, age: float, features: Array, first: int) -> None:
    features[first], features[first + 1] = state[_LAST], state[_JUMP]
    features[first + 2], features[first + 3] = age - state[_CHANGED_AT], state[_MEANS] - state[_START]
    features[first + 4], features[first + 5] = state[_CHANGES], state[_UNREST]
    for memory in range(MEMORIES):
        shorter = state[_MEANS + memory - 1] if memory else state[_LAST]
        features[first + 6 + memory] = state[_MEANS + memory]
        features[first + 6 + MEMORIES + memory] = shorter - state[_MEANS + memory]
