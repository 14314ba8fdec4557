"""Wild readings at the start of a life, which have no course to be judged by. The calm ones outvote them."""

import numpy as np

from streamrul.arrays import Record
from streamrul.compiled import stage
from streamrul.conditioning.steps import YOUNG

STARTUP = np.dtype(
    [("jolt", "f8"), ("until", "f8"), ("votes", "i8"), ("calm", "i8"), ("changes", "f8"), ("last", "f8")]
)
_JOLT, _UPHEAVAL = 0.25, 0.75  # spans
_CALM_SHARE = 0.05  # of the jolt: the mean change after it
_FEWEST_CALM = 8
_AT_REST = 0.05  # of what it reads afterwards: so low, the signal had not begun


@stage
def rises_from_rest(course: Record, value: float, span: float) -> bool:
    return bool(abs(course["level"]) < _AT_REST * abs(value) and abs(value - course["level"]) > _JOLT * span)


@stage
def is_outvoted(startup: Record, course: Record, value: float, threshold: float, span: float) -> bool:
    """True once, when the readings up to the age `until` should go. Call it before `follow_course`."""
    if startup["jolt"] > 0.0:  # a wild reading stretches the span, and would hide the jolts after it
        span = min(span, max(abs(value - threshold), abs(startup["last"] - threshold)))
    change, startup["last"] = abs(value - startup["last"]), value
    if course["seen"] == 0:
        startup["jolt"] = 0.0
    elif change > _JOLT * span and (course["seen"] < YOUNG or rises_from_rest(course, value, span)):
        startup["jolt"], startup["until"], startup["calm"], startup["changes"] = change, course["age"], 0, 0.0
        startup["votes"] = min(max(course["seen"], _FEWEST_CALM), YOUNG)
    elif startup["jolt"] > 0.0:
        startup["calm"] += 1
        startup["changes"] += change
        if startup["calm"] >= startup["votes"]:
            jolt, startup["jolt"] = startup["jolt"], 0.0
            return bool(startup["changes"] < _CALM_SHARE * jolt * startup["calm"])
    return False


@stage
def is_upheaval(startup: Record, span: float) -> bool:
    """Whether the last jolt, still in question, was too great to be wear or noise."""
    return bool(startup["jolt"] > _UPHEAVAL * span)
