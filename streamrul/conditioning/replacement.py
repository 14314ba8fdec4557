"""The drop that means a new part, where no event says so. Values are margins, as in `wear`."""

import numpy as np

from streamrul.arrays import Record
from streamrul.compiled import kernel

RENEWAL = np.dtype([("until", "f8"), ("worn", "f8"), ("run", "i8")])
"""A detected replacement can be taken back up to the age `until`, by a return to the margin `worn`."""
_OPEN_SHARE = 0.25  # of the old life. Later, a jump to its level is more likely the new part's own
_RESTORED = 0.7  # of the way back, in one jump
_READINGS = 3  # worn before the drop, and low after it: more than the longest spike
_LIKE_NEW = 0.35  # of the wear so far: new parts differ, but a repair leaves more than this
_CLEAR_DROP = 5.0  # noise deviations
_LEAST_DROP = 0.2  # of the way to the threshold, so that a quiet sensor's wobble is none
_AT_THRESHOLD_NOISE, _AT_THRESHOLD_SHARE = 3.0, 0.1  # within so many deviations, and so much of the way


@kernel
def is_worn_out(wear: Record, noise: float) -> bool:
    """Whether the signal stands at its threshold, as far as its noise and its last step let one tell."""
    slack = min(
        _AT_THRESHOLD_NOISE * noise + max(wear["climb"], 0.0), _AT_THRESHOLD_SHARE * abs(wear["best"])
    )
    return bool(wear["seen"] >= _READINGS and wear["level"] + slack >= 0.0)


@kernel
def reads_as_new(wear: Record, margin: float, noise: float) -> bool:
    worn = wear["level"] - wear["best"]
    return bool(
        margin < min(wear["best"] + _LIKE_NEW * worn, 0.0)
        and wear["level"] - margin > max(_CLEAR_DROP * noise, _LEAST_DROP * abs(margin))
    )


@kernel
def is_well_worn(wear: Record) -> bool:
    return bool(wear["worn_run"] >= _READINGS)


@kernel
def is_replaced(wear: Record, time: float, readings: int, tick: float) -> bool:
    return bool(wear["low_run"] >= readings and time - wear["low_since"] >= tick)


@kernel
def keep_open(renewal: Record, worn: float, duration: float) -> None:
    renewal["until"], renewal["worn"], renewal["run"] = _OPEN_SHARE * duration, worn, 0


@kernel
def looks_restored(renewal: Record, wear: Record, margin: float, noise: float, age: float) -> bool:
    """True while the signal has jumped back to where the old part left it. Counts the run."""
    drop = renewal["worn"] - wear["level"]
    is_open = age < renewal["until"] and wear["seen"] > 0 and drop > _CLEAR_DROP * noise
    is_back = is_open and _RESTORED * drop < margin - wear["level"] < drop / _RESTORED
    renewal["run"] = renewal["run"] + 1 if is_back else 0
    return bool(is_back)
