"""Follows a signal towards its threshold: a real crossing, and the drop that means a replacement.

Values here are margins: direction * (value - threshold), so wear always rises and 0 is the threshold.
"""

import numpy as np

from streamrul.arrays import Record
from streamrul.compiled import kernel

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
        ("low_run", "i8"),
        ("low_since", "f8"),
    ]
)
_MOST_PER_READING, _PROOF = 2.5, 6.0  # in noise deviations: a crossing takes three readings or more
_WORN_READINGS, _LOW_READINGS = 3, 3
_WELL_WORN = 0.3  # of the way to the threshold


@kernel
def follow(wear: Record, margin: float, noise: float) -> None:
    """Smooth only as much as the noise asks for."""
    seen = wear["seen"]
    if seen == 0:
        wear["level"] = wear["best"] = margin
    else:
        gain = min(max(0.02 * abs(wear["best"]) / noise, 0.05, 1.0 / (seen + 1)), 1.0) if noise > 0.0 else 1.0
        wear["level"] += gain * (margin - wear["level"])
        wear["best"] = min(wear["best"], wear["level"])
        wear["climb"] += (margin - wear["previous"] - wear["climb"]) * max(1.0 / seen, 0.25)
    well_worn = wear["level"] - wear["best"] >= -_WELL_WORN * wear["best"]
    wear["worn_run"] = wear["worn_run"] + 1 if well_worn else 0
    wear["previous"], wear["seen"] = margin, seen + 1


@kernel
def has_crossed(wear: Record, margin: float, noise: float, time: float) -> bool:
    """A CUSUM test on the unfiltered margin. Call it before `follow`."""
    score = margin / noise if noise > 0.0 else (np.inf if margin >= 0.0 else -np.inf)
    if margin >= 0.0:
        score = max(score, 0.5)
        if wear["evidence"] == 0.0:
            wear["crossed_at"] = time
    wear["evidence"] = max(wear["evidence"] + min(max(score, -_MOST_PER_READING), _MOST_PER_READING), 0.0)
    # Where the trend dwarfs the noise, as between lab results, a reading that continues it needs no second.
    steady = wear["seen"] >= 4 and wear["climb"] > 2.0 * noise
    continues = steady and margin >= 0.0 and margin - wear["previous"] < 3.0 * (wear["climb"] + noise)
    return bool(continues or wear["evidence"] >= _PROOF)


@kernel
def looks_renewed(wear: Record, margin: float, noise: float, time: float) -> bool:
    """True while a well-worn signal reads as new. Counts the run for `is_replaced`."""
    worn = wear["level"] - wear["best"]
    renewed = (
        wear["worn_run"] >= _WORN_READINGS
        and margin < min(wear["best"] + 0.35 * worn, 0.0)
        and wear["level"] - margin > max(5.0 * noise, 0.2 * abs(margin))
    )
    if renewed and wear["low_run"] == 0:
        wear["low_since"] = time
    wear["low_run"] = wear["low_run"] + 1 if renewed else 0
    return bool(renewed)


@kernel
def is_replaced(wear: Record, time: float, tick: float) -> bool:
    return bool(wear["low_run"] >= _LOW_READINGS and time - wear["low_since"] >= tick)


@kernel
def is_worn_out(wear: Record, noise: float) -> bool:
    """Whether the signal stands at its threshold, as far as its noise and its last step let one tell."""
    slack = min(3.0 * noise + max(wear["climb"], 0.0), 0.1 * abs(wear["best"]))
    return bool(wear["seen"] >= 3 and wear["level"] + slack >= 0.0)
