"""Averages each channel's readings into ticks."""

import numpy as np

from streamrul.arrays import Array, Record
from streamrul.compiled import stage
from streamrul.randomness import mix
from streamrul.ticks import Ticks

CHANNEL = np.dtype(
    [
        ("held", "f8"),
        ("sum", "f8"),
        ("count", "f8"),
        ("raw_sum", "f8"),
        ("raw_count", "f8"),
        ("baseline_sum", "f8"),
        ("baseline_count", "f8"),
    ]
)
_ROUNDING = 0.01  # of a tick: a time written with few digits may fall just short of its multiple


@stage
def clear_channel(channel: Record) -> None:
    channel["held"] = np.nan
    channel["sum"] = channel["count"] = channel["raw_sum"] = channel["raw_count"] = 0.0
    channel["baseline_sum"] = channel["baseline_count"] = 0.0


@stage
def add_value(channel: Record, value: float) -> None:
    channel["held"] = value
    channel["sum"] += value
    channel["count"] += 1.0


@stage
def add_raw(channel: Record, raw: float, is_spike: bool, average: bool) -> None:
    """The value as measured, which the trace keeps."""
    if not average:
        channel["raw_sum"] = channel["raw_count"] = 0.0
    if not is_spike:
        channel["raw_sum"] += raw
        channel["raw_count"] += 1.0


@stage
def is_due(previous: float, time: float, tick: float) -> bool:
    """A tick falls on the first reading at or after each multiple of `tick`."""
    return bool(tick == 0.0 or np.floor(time / tick + _ROUNDING) > np.floor(previous / tick + _ROUNDING))


@stage
def write_tick(
    life: Record, channels: Array, row: int, key: np.uint64, delay: float, ticks: Ticks, raw: Array, at: int
) -> None:
    """Write tick `at` from the means since the last, and start new means."""
    age = life["age"]
    ticks.row[at], ticks.step[at], ticks.age[at] = row, life["step"], age
    ticks.dt[at], ticks.delay[at] = age - life["tick_age"], delay
    ticks.since_onset[at] = age - life["onset"]
    ticks.key[at] = mix(mix(key, life["number"]), life["step"])
    life["step"], life["tick_age"] = life["step"] + 1, age
    for index in range(channels.shape[1]):
        channel = channels[row, index]
        ticks.values[at, index] = channel["sum"] / channel["count"] if channel["count"] else np.nan
        ticks.held[at, index] = channel["held"]
        if index < raw.shape[1]:
            raw[at, index] = channel["raw_sum"] / channel["raw_count"] if channel["raw_count"] else np.nan
        channel["sum"] = channel["count"] = channel["raw_sum"] = channel["raw_count"] = 0.0
