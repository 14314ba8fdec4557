"""Where each life starts and ends, and what an update says about it."""

import math

import numpy as np

from streamrul.arrays import Record
from streamrul.compiled import stage
from streamrul.records import Event, Flag, Status

LIFE = np.dtype(
    [
        ("number", "i8"),
        ("seq", "i8"),
        ("step", "i8"),
        ("readings", "i8"),
        ("open", "i8"),
        ("stamped", "i8"),
        ("flags", "i8"),
        ("start", "f8"),
        ("time", "f8"),
        ("tick_time", "f8"),
        ("idle", "f8"),  # time - start - idle = age, the running time that members go by
        ("age", "f8"),
        ("tick_age", "f8"),
        ("onset", "f8"),  # an age, as is the next; NaN until it happens
        ("failed_at", "f8"),
        ("failed_by", "i8"),  # the signal
        ("stopped", "i8"),  # it outlasts the life
        ("stood", "f8"),  # since the last update
        ("since_start", "i8"),  # readings since a stop or a gap
        ("gaps", "i8"),
        ("old_clock", "f8"),  # after the clock was set back: what the old one read at age 0
        ("follows_counter", "i8"),  # nothing but that began this life
    ]
)
MARK = np.dtype(
    [
        ("source", "i8"),
        ("life", "i8"),
        ("seq", "i8"),
        ("time", "f8"),
        ("elapsed", "f8"),  # on the clock, since the life's start
        ("stood", "f8"),  # since the last update; it may also correct what an earlier one said
        ("other_reading", "f8"),  # the way left to the threshold were a step real, over that taken
        ("stamped", "?"),
        ("is_update", "?"),  # otherwise members are only being brought up to date
        ("sight", "i1"),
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
FULL_SIGHT, SYMPTOM_IN_DOUBT, NO_INDICATOR, BLIND = range(4)
"""What is left of an asset's symptoms once the untrusted are set aside."""
_FAILURE, _REPLACEMENT = int(Event.FAILURE), int(Event.REPLACEMENT)
_HEALTHY, _DEGRADING, _FAILED = int(Status.HEALTHY), int(Status.DEGRADING), int(Status.FAILED)
_REPLACED, _STOPPED = int(Flag.REPLACED), int(Flag.STOPPED)
LONG_AGO = 2**30  # readings


@stage
def open_life(life: Record, time: float, start: float) -> None:
    life["open"], life["step"], life["flags"] = 1, 0, 0
    life["readings"] = life["gaps"] = life["follows_counter"] = 0
    life["start"], life["time"], life["tick_time"], life["since_start"] = start, time, time, LONG_AGO
    life["age"] = life["tick_age"] = time - start
    life["idle"] = 0.0
    life["onset"] = life["failed_at"] = life["old_clock"] = np.nan


@stage
def end_life(life: Record, mark: Record, ending: int, failed: bool, age: float) -> None:
    crossed = not math.isnan(life["failed_at"])
    mark["ending"], mark["ended_in_failure"] = ending, failed or crossed
    mark["duration"] = life["failed_at"] if crossed else age
    life["open"] = 0
    life["number"] += 1


@stage
def mark_update(life: Record, mark: Record) -> None:
    """Describe the update that is due, and count it."""
    mark["life"], mark["seq"], mark["time"] = life["number"], life["seq"], life["time"]
    mark["stamped"], mark["flags"] = (
        life["stamped"] != 0,
        life["flags"] | (_STOPPED if life["stopped"] else 0),
    )
    mark["is_update"], mark["elapsed"], mark["stood"] = True, life["time"] - life["start"], life["stood"]
    if math.isnan(life["failed_at"]):
        mark["status"] = _HEALTHY if math.isnan(life["onset"]) else _DEGRADING
    else:
        mark["status"] = _FAILED
    life["seq"] += 1
    life["tick_time"], life["flags"], life["stood"] = life["time"], 0, 0.0


@stage
def end_by_event(life: Record, mark: Record, event: int, age: float) -> None:
    if event == _FAILURE:
        mark["status"], life["failed_at"] = _FAILED, np.nan  # the event knows better than the signal
    elif event == _REPLACEMENT:
        mark["flags"] |= _REPLACED
    end_life(life, mark, ENDS_HERE, event == _FAILURE, age)
