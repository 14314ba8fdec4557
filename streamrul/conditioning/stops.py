"""Whether an asset runs: by its fleet's rule or, where there is none, by a condition that has collapsed."""

import numpy as np

from streamrul.arrays import Array, Record
from streamrul.compiled import stage

IDLING = np.dtype(
    [("seen", "i8"), ("is_idle", "i8"), ("has_idled", "i8"), ("usual", "f8"), ("scatter", "f8")]
)
"""A condition's level while the asset runs. It outlasts a life."""
IDLE_SHARE = 0.1  # of its usual level: a speed, load or current this low is a machine at rest
_STEADY = 3.0  # times its scatter that the usual level must be, or 0 is just one of its values
_SMOOTH = 6.0  # and times its usual change, or it hops between regimes
_FEWEST_SEEN, _GAIN = 3, 0.02


@stage
def is_in_ranges(ranges: Array, value: float) -> bool:
    inside = False
    for at in range(len(ranges)):
        inside |= ranges[at, 0] <= value <= ranges[at, 1]
    return inside


@stage
def has_collapsed(rule: Record, idling: Record, usual_change: float, value: float) -> bool:
    is_steady = abs(idling["usual"]) > max(_STEADY * idling["scatter"], _SMOOTH * usual_change)
    if idling["seen"] >= _FEWEST_SEEN and is_steady:
        return bool(abs(value) < IDLE_SHARE * abs(idling["usual"]))
    return bool(abs(value) < IDLE_SHARE * max(rule["low"], -rule["high"]))


@stage
def follow_condition(idling: Record, value: float) -> None:
    if IDLE_SHARE * abs(value) > abs(idling["usual"]) + _STEADY * idling["scatter"]:
        idling["seen"] = 0  # it was first seen at rest
    idling["seen"] += 1
    gain, distance = max(1.0 / idling["seen"], _GAIN), abs(value - idling["usual"])
    idling["scatter"] = idling["scatter"] + gain * (distance - idling["scatter"]) if gain < 1.0 else 0.0
    idling["usual"] += gain * (value - idling["usual"])
