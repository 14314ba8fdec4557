"""Where each life starts and ends, and what an update says about it."""

import math

import numpy as np

from streamrul.arrays import Record
from streamrul.compiled import kernel
from streamrul.records import Event, Flag, Status

LIFE = np.dtype(
    [
        ("number", "i8"),
        ("seq", "i8"),
        ("step", "i8"),
        ("open", "i8"),
        ("stamped", "i8"),
        ("flags", "i8"),
        ("start", "f8"),
        ("time", "f8"),
        ("tick_time", "f8"),
        ("onset", "f8"),  # an age, as is the next; NaN until it happens
        ("failed_at", "f8"),
    ]
)
MARK = np.dtype(
    [
        ("source", "i8"),
        ("life", "i8"),
        ("seq", "i8"),
        ("time", "f8"),
        ("stamped", "?"),
        ("status", "i1"),
        ("flags", "i4"),
        ("ending", "i1"),
        ("ended_in_failure", "?"),
        ("duration", "f8"),
    ],
    align=True,
)
"""What an update needs besides the tick, and whether a life ends there."""
GOES_ON, ENDS_HERE, ENDED_BEFORE = range(3)
_FAILURE, _REPLACEMENT = int(Event.FAILURE), int(Event.REPLACEMENT)
_HEALTHY, _DEGRADING, _FAILED = int(Status.HEALTHY), int(Status.DEGRADING), int(Status.FAILED)
_REPLACED = int(Flag.REPLACED)


@kernel
def open_life(life: Record, time: float, start: float) -> None:
    life["open"], life["step"], life["flags"] = 1, 0, 0
    life["start"], life["tick_time"] = start, time
    life["onset"] = life["failed_at"] = np.nan


@kernel
def end_life(life: Record, mark: Record, ending: int, failed: bool, age: float) -> None:
    crossed = not math.isnan(life["failed_at"])
    mark["ending"], mark["ended_in_failure"] = ending, failed or crossed
    mark["duration"] = life["failed_at"] if crossed else age
    life["open"] = 0
    life["number"] += 1


@kernel
def mark_update(life: Record, mark: Record) -> None:
    """Describe the update that is due, and count it."""
    mark["life"], mark["seq"], mark["time"] = life["number"], life["seq"], life["time"]
    mark["stamped"], mark["flags"] = life["stamped"] != 0, life["flags"]
    if math.isnan(life["failed_at"]):
        mark["status"] = _HEALTHY if math.isnan(life["onset"]) else _DEGRADING
    else:
        mark["status"] = _FAILED
    life["seq"] += 1
    life["step"] += 1
    life["tick_time"], life["flags"] = life["time"], 0


@kernel
def apply_event(life: Record, mark: Record, event: int, age: float) -> None:
    if event == _FAILURE:
        mark["status"], life["failed_at"] = _FAILED, np.nan  # the event knows better than the signal
    elif event == _REPLACEMENT:
        mark["flags"] |= _REPLACED
    end_life(life, mark, ENDS_HERE, event == _FAILURE, age)
