"""When a life turns from healthy to degrading. It does so once."""

import math

import numpy as np

from streamrul.arrays import Record
from streamrul.compiled import stage

BLOCKS = np.dtype(
    [("index", "f8"), ("sum", "f8"), ("count", "f8"), ("earlier_mean", "f8"), ("earlier_count", "f8")]
)
_SIGNIFICANT = 4.0  # deviations
_WORN_SHARE = 0.1  # of the way to the threshold
_CLEAR = 2.0  # deviations by which the level must be past normal
_FEWEST_READINGS, _SMOOTHED_READINGS = 3, 16  # the level's noise is that of a mean of at most so many


@stage
def clear_blocks(blocks: Record) -> None:
    blocks["sum"] = blocks["count"] = blocks["earlier_count"] = 0.0


@stage
def find_onset(
    blocks: Record,
    wear: Record,
    margin: float,
    noises: tuple[float, float],
    age: float,
    window: float,
    normal: float,
) -> float:
    """The age at onset, or NaN. `noises` are the estimates before and after this reading."""
    if window > 0.0 and window_rose(blocks, margin, noises[0], age, window):
        return max(age - window, 0.0)
    return age if level_left_normal(wear, noises[1], normal) else np.nan


@stage
def window_rose(blocks: Record, margin: float, noise: float, age: float, window: float) -> bool:
    """At the end of each window: whether its mean lies significantly above that of the window before."""
    index = np.floor(age / window)
    rose = False
    if index > blocks["index"] and blocks["count"] > 0:
        mean = blocks["sum"] / blocks["count"]
        if blocks["earlier_count"] > 0:
            doubt = noise * math.sqrt(1.0 / blocks["count"] + 1.0 / blocks["earlier_count"])
            rose = mean - blocks["earlier_mean"] > _SIGNIFICANT * doubt > 0.0
        blocks["earlier_mean"], blocks["earlier_count"] = mean, blocks["count"]
        blocks["sum"] = blocks["count"] = 0.0
    blocks["index"] = index
    blocks["sum"] += margin
    blocks["count"] += 1.0
    return rose


@stage
def level_left_normal(wear: Record, noise: float, normal_margin: float) -> bool:
    """Past the configured normal level or, without one, a tenth of the way to the threshold."""
    if wear["seen"] < _FEWEST_READINGS:
        return False
    if math.isnan(normal_margin):
        return bool(wear["level"] - wear["best"] > max(-_WORN_SHARE * wear["best"], _CLEAR * noise))
    doubt = noise / math.sqrt(min(wear["seen"], _SMOOTHED_READINGS))
    return bool(wear["level"] - doubt * _CLEAR > normal_margin)
