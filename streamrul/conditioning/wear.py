"""Follows a signal towards its threshold, for the stages that find onsets, crossings and replacements.

Values here are margins: direction * (value - threshold), so wear always rises and 0 is the threshold.
"""

import numpy as np

from streamrul.arrays import Record
from streamrul.compiled import stage

WEAR = np.dtype(
    [
        ("seen", "i8"),
        ("level", "f8"),  # the smoothed margin
        ("best", "f8"),  # the healthiest level in this life
        ("previous", "f8"),
        ("climb", "f8"),  # the usual rise from one reading to the next
        ("evidence", "f8"),
        ("crossed_at", "f8"),
        ("worn_run", "i8"),
        ("has_jumped", "i8"),
        ("recovery", "f8"),  # evidence against a crossing, after it
        ("low_run", "i8"),
        ("low_since", "f8"),
    ]
)
_WELL_WORN = 0.3  # of the way to the threshold
_LEVEL_PRECISION = 0.02  # of the way from new to the threshold: noise below this needs no smoothing
_LEAST_GAIN, _CLIMB_GAIN = 0.05, 0.25  # the level remembers up to 20 readings, and the climb 4


@stage
def clear_wear(wear: Record) -> None:
    wear["seen"] = wear["worn_run"] = wear["low_run"] = wear["has_jumped"] = 0
    wear["climb"] = wear["evidence"] = wear["recovery"] = 0.0


@stage
def follow(wear: Record, margin: float, noise: float) -> None:
    """Smooth only as much as the noise asks for."""
    seen = wear["seen"]
    if seen == 0:
        wear["level"] = wear["best"] = margin
    else:
        wanted = _LEVEL_PRECISION * abs(wear["best"]) / noise if noise > 0.0 else 1.0
        gain = min(max(wanted, _LEAST_GAIN, 1.0 / (seen + 1)), 1.0)
        wear["level"] += gain * (margin - wear["level"])
        wear["best"] = min(wear["best"], wear["level"])
        wear["climb"] += (margin - wear["previous"] - wear["climb"]) * max(1.0 / seen, _CLIMB_GAIN)
    well_worn = wear["level"] - wear["best"] >= -_WELL_WORN * wear["best"]
    wear["worn_run"] = wear["worn_run"] + 1 if well_worn else 0
    wear["previous"], wear["seen"], wear["has_jumped"] = margin, seen + 1, 0


@stage
def move_wear(wear: Record, margin: float) -> None:
    """The signal has truly jumped, which says nothing of its climb."""
    wear["level"] = wear["previous"] = margin
    wear["has_jumped"] = 1
