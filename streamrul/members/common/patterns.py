"""The latest stretch of an asset's signals, and the most alike stretch of each past life.

A pattern is the last few slots of every signal, standardised. A slot is the mean of the readings since the
slot before, and closes on the first tick at or after each multiple of `step`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamrul.arrays import Array, Arrays, Layout, allocate
from streamrul.channels import Context
from streamrul.compiled import stage, vector_stage
from streamrul.errors import CannotLearn
from streamrul.history import Life
from streamrul.ticks import Ticks

_MOST_SLOTS = 10
_MOST_PER_LIFE = 400  # slots: with a cap on lives, this bounds a search
_USUAL_WINDOW = 0.1  # of the median life
# At full weight, a life in other conditions matches where its conditions come closest, at any stage of wear.
_CONDITION_WEIGHT = 0.2


class Window(NamedTuple):
    channels: Array
    centre: Array  # [signal]
    gain: Array  # [signal]: its weight over its deviation, or 0 where it never varies
    step: float
    slots: int

    def arrays(self) -> Arrays:
        return {name: np.atleast_1d(value) for name, value in self._asdict().items()}

    @classmethod
    def of(cls, learned: Arrays) -> "Window":
        step, slots = learned["step"].item(), learned["slots"].item()
        return cls(learned["channels"], learned["centre"], learned["gain"], step, slots)

    def layout(self) -> Layout:
        signals = len(self.channels)
        # `open` holds the sums of the slot being filled, then its count and its number.
        return {"pattern": ((signals, self.slots), "f4"), "open": ((signals + 2,), "f8")}


class Library(NamedTuple):
    series: Array  # float32 [signal, slot]: the lives' slots end to end
    starts: Array  # where each life begins, then where the last one ends


def learn_window(
    context: Context, lives: Sequence[Life], channels: Sequence[int], length: float | None
) -> Window:
    gaps = np.concatenate([life.ticks.dt for life in lives])
    if not (gaps > 0).any():
        raise CannotLearn("it needs a life with readings at two or more times")
    durations = [life.duration for life in lives if life.duration > 0]
    length = length or _USUAL_WINDOW * float(np.median(durations))
    step = max(length / _MOST_SLOTS, float(np.median(gaps[gaps > 0])), max(durations) / _MOST_PER_LIFE)
    centre, gain = np.zeros(len(channels)), np.zeros(len(channels))
    for at, channel in enumerate(channels):
        values = np.concatenate([life.measured(channel)[1] for life in lives])
        if len(values) and values.std() > 1e-9 * np.abs(values).max():
            weight = _CONDITION_WEIGHT if context.channels[channel].is_condition else 1.0
            centre[at], gain[at] = values.mean(), weight / values.std()
    if not gain.any():
        raise CannotLearn("none of its signals varies in the history")
    return Window(np.array(channels, np.int64), centre, gain, step, max(round(length / step), 1))


def learn_library(window: Window, lives: Sequence[Life]) -> tuple[Library, list[Array]]:
    """Also gives, for each life, the tick at which each of its slots closed."""
    state, parts, closing = allocate(window.layout(), 1), [], []
    for life in lives:
        room = int(np.ptp(life.ticks.age) / window.step) + window.slots + 2
        series, ticks = np.empty((len(window.channels), room), np.float32), np.empty(room, np.int64)
        count = _record(window, state["pattern"][0], state["open"][0], life.ticks, series, ticks)
        parts.append(series[:, :count])
        closing.append(ticks[:count])
    starts = np.cumsum([0, *map(len, closing)])
    return Library(np.ascontiguousarray(np.concatenate(parts, axis=1)), starts), closing


@stage
def _record(
    window: Window, pattern: Array, open_slot: Array, ticks: Ticks, series: Array, closing: Array
) -> int:
    count = 0
    for tick in range(len(ticks.age)):
        for slot in range(window.slots - advance(window, pattern, open_slot, ticks, tick), window.slots):
            for signal in range(len(pattern)):
                series[signal, count] = pattern[signal, slot]
            closing[count] = tick
            count += 1
    return count


@stage
def advance(window: Window, pattern: Array, open_slot: Array, ticks: Ticks, tick: int) -> int:
    """Take in one tick. Returns how many slots closed: all at a life's first tick, several after a gap."""
    signals, number = len(pattern), np.floor(ticks.age[tick] / window.step + 0.01)
    if ticks.step[tick] == 0:
        open_slot[:] = 0.0
        open_slot[signals + 1] = -np.inf
    for signal in range(signals):
        value = ticks.values[tick, window.channels[signal]]
        if math.isnan(value):
            value = ticks.held[tick, window.channels[signal]]
        if math.isfinite(value):  # a signal not yet measured stands at its mean
            open_slot[signal] += min(max((value - window.centre[signal]) * window.gain[signal], -1e6), 1e6)
    open_slot[signals] += 1.0
    closed = int(min(number - open_slot[signals + 1], window.slots))
    if closed <= 0:
        return 0
    for signal in range(signals):
        mean = open_slot[signal] / open_slot[signals]
        for slot in range(window.slots):
            pattern[signal, slot] = pattern[signal, slot + closed] if slot + closed < window.slots else mean
        open_slot[signal] = 0.0
    open_slot[signals], open_slot[signals + 1] = 0.0, number
    return closed


@stage
def match(library: Library, pattern: Array, scratch: Array, distances: Array, ends: Array) -> None:
    """For each life, its least squared distance to the pattern, and the last slot of that stretch."""
    slots = pattern.shape[1]
    _all_distances(library.series, pattern, scratch)
    for life in range(len(distances)):
        best, least = library.starts[life], np.inf
        for first in range(library.starts[life], library.starts[life + 1] - slots + 1):
            if scratch[first] < least:
                best, least = first, scratch[first]
        distances[life], ends[life] = least, best + slots - 1


@vector_stage
def _all_distances(series: Array, pattern: Array, distances: Array) -> None:
    """Eqs. 1 and 8 for the stretch that starts at each slot."""
    distances[:] = 0.0
    for signal in range(pattern.shape[0]):
        for slot in range(pattern.shape[1]):
            value, shifted = pattern[signal, slot], series[signal, slot:]
            for first in range(len(shifted)):
                gap = shifted[first] - value
                distances[first] += gap * gap
