"""The drop that means a new part, where no event says so. Values are margins, as in `wear`."""

import numpy as np

from streamrul.arrays import Record
from streamrul.compiled import stage

RENEWAL = np.dtype([("until", "f8"), ("drop", "f8"), ("least", "f8"), ("was_worn_out", "i8"), ("run", "i8")])
"""A detected replacement can be taken back up to the age `until`, by a jump that undoes its `drop`
and reaches the margin `least`."""
_OPEN_SHARES = 0.75, 0.25  # of the old life, by whether it was worn out. Later, a jump is the new part's own
_RESTORED = 0.7  # of the drop, in one jump
_DUE = 0.7  # of the way to the threshold: from here on a part is expected to go, whatever the next one reads
_READINGS = 3  # worn before the drop, and low after it: more than the longest spike
_LIKE_NEW = 0.35  # of the wear so far: new parts differ, but a repair leaves more than this
_CLEAR_DROP = 5.0  # noise deviations
_LEAST_DROP = 0.2  # of the way to the threshold, so that a quiet sensor's wobble is none
_AT_THRESHOLD_NOISE, _AT_THRESHOLD_SHARE = 3.0, 0.1  # within so many deviations, and so much of the way


@stage
def is_worn_out(wear: Record, noise: float) -> bool:
    """Whether the signal stands at its threshold, as far as its noise and its last step let one tell."""
    slack = min(
        _AT_THRESHOLD_NOISE * noise + max(wear["climb"], 0.0), _AT_THRESHOLD_SHARE * abs(wear["best"])
    )
    return bool(wear["seen"] >= _READINGS and wear["level"] + slack >= 0.0)


@stage
def reads_as_new(wear: Record, margin: float, noise: float) -> bool:
    worn = wear["level"] - wear["best"]
    return bool(margin < min(wear["best"] + _LIKE_NEW * worn, 0.0) and has_dropped(wear, margin, noise))


@stage
def has_dropped(wear: Record, margin: float, noise: float) -> bool:
    return bool(wear["level"] - margin > max(_CLEAR_DROP * noise, _LEAST_DROP * abs(margin)))


@stage
def is_well_worn(wear: Record) -> bool:
    return bool(wear["worn_run"] >= _READINGS)


@stage
def is_replaced(wear: Record, time: float, readings: int, tick: float) -> bool:
    return bool(wear["low_run"] >= readings and time - wear["low_since"] >= tick)


@stage
def reads_as_new_parts_did(rule: Record, wear: Record, value: float, noise: float) -> bool:
    """A drop to any other level is more likely the sensor's. Without a history, any level will do."""
    is_due = wear["level"] - wear["best"] > -_DUE * wear["best"]
    slack = _AT_THRESHOLD_NOISE * noise
    return bool(is_due or not (value < rule["new_low"] - slack or value > rule["new_high"] + slack))


@stage
def keep_open(renewal: Record, wear: Record, margin: float, duration: float) -> None:
    """Call it before the old life's wear is cleared."""
    renewal["was_worn_out"] = wear["level"] - wear["best"] > -_DUE * wear["best"]
    renewal["until"] = _OPEN_SHARES[renewal["was_worn_out"]] * duration
    renewal["least"] = wear["level"] - _LIKE_NEW * (wear["level"] - wear["best"])
    renewal["drop"], renewal["run"] = wear["level"] - margin, 0


@stage
def looks_restored(renewal: Record, wear: Record, margin: float, noise: float, age: float) -> bool:
    """True while the signal has jumped back by as much as it dropped. Counts the run."""
    drop = renewal["drop"]
    is_open = age < renewal["until"] and wear["seen"] > 0 and drop > _CLEAR_DROP * noise
    is_back = is_open and _RESTORED * drop < margin - wear["level"] < drop / _RESTORED
    is_back &= margin > renewal["least"] and (margin < 0.0 or renewal["was_worn_out"] != 0)
    renewal["run"] = renewal["run"] + 1 if is_back else 0
    return bool(is_back)
