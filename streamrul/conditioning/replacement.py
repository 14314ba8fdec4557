"""The drop that means a new part, where no event says so. Values are margins, as in `wear`."""

from streamrul.arrays import Record
from streamrul.compiled import kernel

_READINGS = 3  # worn before the drop, and low after it: more than the longest spike
_LIKE_NEW = 0.35  # of the wear so far: new parts differ, but a repair leaves more than this
_CLEAR_DROP = 5.0  # noise deviations
_LEAST_DROP = 0.2  # of the way to the threshold, so that a quiet sensor's wobble is none
_AT_THRESHOLD_NOISE, _AT_THRESHOLD_SHARE = 3.0, 0.1  # within so many deviations, and so much of the way


@kernel
def looks_renewed(wear: Record, margin: float, noise: float, time: float) -> bool:
    """True while a well-worn signal reads as new. Counts the run for `is_replaced`."""
    worn = wear["level"] - wear["best"]
    renewed = (
        wear["worn_run"] >= _READINGS
        and margin < min(wear["best"] + _LIKE_NEW * worn, 0.0)
        and wear["level"] - margin > max(_CLEAR_DROP * noise, _LEAST_DROP * abs(margin))
    )
    if renewed and wear["low_run"] == 0:
        wear["low_since"] = time
    wear["low_run"] = wear["low_run"] + 1 if renewed else 0
    return bool(renewed)


@kernel
def is_replaced(wear: Record, time: float, tick: float) -> bool:
    return bool(wear["low_run"] >= _READINGS and time - wear["low_since"] >= tick)


@kernel
def is_worn_out(wear: Record, noise: float) -> bool:
    """Whether the signal stands at its threshold, as far as its noise and its last step let one tell."""
    slack = min(
        _AT_THRESHOLD_NOISE * noise + max(wear["climb"], 0.0), _AT_THRESHOLD_SHARE * abs(wear["best"])
    )
    return bool(wear["seen"] >= _READINGS and wear["level"] + slack >= 0.0)
