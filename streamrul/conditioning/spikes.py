"""A causal Hampel filter, and the running noise estimate that steadies it."""

import math

import numpy as np

from streamrul.arrays import Array, Record
from streamrul.compiled import stage

HAMPEL = np.dtype(
    [("seen", "i8"), ("run", "i8"), ("noise", "f8"), ("previous", "f8"), ("change", "f8"), ("accepted", "f8")]
)
_MAD_TO_SIGMA = 1.4826
_SECOND_DIFFERENCE_TO_SIGMA = 1.0 / math.sqrt(6.0 * 2.0 / math.pi)
_LONGEST_SPIKE = 2  # a longer excursion is a real change of level
_SETTLED = 5  # readings, before which neither the median nor the noise means much
_NOISE_GAIN = 0.03  # the noise remembers some 30 readings
_NOISE_CAP = 5.0  # times the noise so far: what one spike may count as
LEAST_SPIKE = 0.01  # of the way from new to the threshold


@stage
def clear_filter(state: Record) -> None:
    state["seen"] = state["run"] = 0
    state["noise"] = 0.0


@stage
def _median(values: Array, count: int) -> float:
    for index in range(1, count):
        value, at = values[index], index
        while at > 0 and values[at - 1] > value:
            values[at] = values[at - 1]
            at -= 1
        values[at] = value
    return 0.5 * (values[(count - 1) // 2] + values[count // 2])


@stage
def hampel(
    state: Record, window: Array, scratch: Array, value: float, deviations: float, least: float
) -> float:
    """The value, or the median of the readings before it where it lies too far from them.

    `least` is the smallest departure that matters: a coarse sensor's single steps are no spikes.
    """
    seen, size = state["seen"], len(window)
    count = min(seen, size)
    result = value
    if count >= min(_SETTLED, size) > 0:
        # A few readings' MAD is often far too small, so the long-run noise sets a floor under it.
        limit = max(deviations * state["noise"], least)
        # On a trend the median lags, so a reading that follows on from the last good one is never a spike.
        if abs(value - state["accepted"]) > limit:
            for index in range(count):
                scratch[index] = window[index]
            median = _median(scratch, count)
            if abs(value - median) > limit:
                for index in range(count):
                    scratch[index] = abs(window[index] - median)
                if abs(value - median) > deviations * _MAD_TO_SIGMA * _median(scratch, count):
                    result = median
    state["run"] = state["run"] + 1 if result != value else 0
    if size > 0:
        window[seen % size] = value
    _track_noise(state, value)
    if 0 < state["run"] <= _LONGEST_SPIKE:
        return result
    state["accepted"] = value
    return value


@stage
def _track_noise(state: Record, value: float) -> None:
    """Second differences see the noise and not the trend."""
    seen = state["seen"]
    change = value - state["previous"] if seen > 0 else 0.0
    if seen >= 2:
        size = abs(change - state["change"]) * _SECOND_DIFFERENCE_TO_SIGMA
        if seen > _SETTLED and state["noise"] > 0.0:
            size = min(size, _NOISE_CAP * state["noise"])
        state["noise"] += (size - state["noise"]) * max(1.0 / (seen - 1), _NOISE_GAIN)
    state["previous"], state["change"], state["seen"] = value, change, seen + 1


@stage
def move_filter(state: Record, window: Array, value: float) -> None:
    """The level has truly moved to this value, so the readings before it are no measure."""
    for index in range(len(window)):
        window[index] = value
    state["previous"], state["accepted"], state["change"], state["run"] = value, value, 0.0, 0
