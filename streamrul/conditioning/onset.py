"""When a life turns from healthy to degrading. It does so once."""

import math

import numpy as np

from streamrul.arrays import Record
from streamrul.compiled import kernel

BLOCKS = np.dtype(
    [("index", "f8"), ("sum", "f8"), ("count", "f8"), ("earlier_mean", "f8"), ("earlier_count", "f8")]
)
_SIGNIFICANT = 4.0  # deviations
_WORN_SHARE = 0.1


@kernel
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


@kernel
def level_left_normal(wear: Record, noise: float, normal_margin: float) -> bool:
    """Past the configured normal level or, without one, a tenth of the way to the threshold."""
    if math.isnan(normal_margin):
        worn = wear["level"] - wear["best"]
        return bool(wear["seen"] >= 3 and worn > max(-_WORN_SHARE * wear["best"], 2.0 * noise))
    return bool(
        wear["seen"] >= 3 and wear["level"] - noise / math.sqrt(min(wear["seen"], 16)) * 2.0 > normal_margin
    )
