"""After a repair, an asset is as old as it was when its indicator last read so (Kijima's virtual age)."""

import numpy as np

from streamrul.arrays import Record
from streamrul.compiled import stage

REPAIR = np.dtype([("is_pending", "i8"), ("age", "f8"), ("count", "i8"), ("sum", "f8")])
_PRECISION = 0.02  # of the span: how well the level after it should be known
_MOST_READINGS = 8
_LONGEST_WAIT = 0.03  # of the asset's age, so that a sparse signal's first reading decides


@stage
def begin_repair(repair: Record, age: float) -> None:
    repair["is_pending"], repair["age"], repair["count"], repair["sum"] = 1, age, 0, 0.0


@stage
def is_measured(repair: Record, age: float, value: float, noise: float, span: float) -> bool:
    if age <= repair["age"]:  # the event's own row may be from before the work
        return False
    repair["count"] += 1
    repair["sum"] += value
    is_precise = noise**2 <= repair["count"] * (_PRECISION * span) ** 2
    is_late = repair["count"] >= _MOST_READINGS or age - repair["age"] > _LONGEST_WAIT * age
    repair["is_pending"] = not (is_precise or is_late)
    return not repair["is_pending"]
