"""What a symptom's jump off its course means. Its readings are held back until a few of them tell.

- It comes back at once: a spike.
- It stays, flat, and is larger than the history's: the sensor has stepped, and the step is taken out.
- Otherwise it is believed, and remembered: should the signal return to its old course, it was an excursion.
"""

import math

import numpy as np

from streamrul.arrays import Record
from streamrul.compiled import stage
from streamrul.conditioning.course import SETTLED, expected_at, level_variance, possible_drift

JUMP = np.dtype(
    [
        ("run", "i8"),  # readings off course, in a row
        ("needed", "i8"),
        ("since", "f8"),  # the age at the first of them
        ("sum", "f8"),  # of their distances from the course, as are the next two
        ("low", "f8"),
        ("high", "f8"),
        ("offset", "f8"),  # added to every reading
        ("unexplained", "f8"),  # the part of it that no recalibration stands for
        ("measuring", "i8"),  # 1, or 2 for a recalibration, while readings refine the offset
        ("measured", "i8"),
        ("earlier_offset", "f8"),
        ("free", "i8"),  # readings to come that may jump unquestioned
        ("has_real_steps", "i8"),
        ("changed_at", "f8"),  # the age at the last reading that was no repeat
        # The course before the last jump, whose size is 0 where there is none to take back.
        ("size", "f8"),
        ("was_believed", "i8"),
        ("left_at", "f8"),
        ("left_level", "f8"),
        ("left_slope", "f8"),
        ("left_scatter", "f8"),
        ("readings_before", "i8"),
        ("returns", "i8"),
    ]
)
PROOF = 3  # readings: more than the longest spike
RUN_UP_PROOF = 10  # just after a start, when a machine may swing wide
YOUNG = 16  # readings: a course this short cannot outweigh the readings that leave it
FAR = 10.0  # spans: so far off, a value that only repeats is a logger's and not the machine's
_CLEAR = 7.0  # noise deviations
_SUSPECT, _NEAR_NATURAL = 3.0, 0.75  # a reading so many deviations off, and so much of a natural step,
_STILL_OFF = 0.6  # begins a run that goes on while they are this much of that
_LEAST_JUMP, _LEAST_COARSE_JUMP = 0.06, 0.3  # spans
_FLAT_NOISE, _FLAT_SHARE = 5.0, 0.3  # a step's readings lie within so many deviations, or so much of it
_RETURNED = 0.3  # of the jump
_RETURN_PROOF = 2
_MEASURED_READINGS, _MEASURED_SHARE = 12, 0.1  # a step's size is the mean over so many, or so much of life
_PRECISION = 0.003  # of the span: how well it need be known
_SIGNIFICANT = 3.0  # standard errors
_UNEXPLAINED, _RECALIBRATED = 1, 2


@stage
def clear_jump(jump: Record) -> None:
    jump["run"] = jump["measuring"] = jump["free"] = jump["has_real_steps"] = jump["returns"] = 0
    jump["offset"] = jump["unexplained"] = jump["size"] = 0.0


@stage
def tolerance(
    rule: Record, jump: Record, course: Record, noise: float, span: float, is_coarse: bool
) -> float:
    """The least jump that counts. Only a history can say that a small one is worth holding readings for."""
    natural, least = rule["natural_step"], _CLEAR * noise
    if natural < np.inf and course["seen"] >= YOUNG:
        suspect = max(_SUSPECT * course["scatter"], _NEAR_NATURAL * natural)
        least = min(least, _STILL_OFF * suspect if jump["run"] else suspect)
    if rule["direction"] != 0.0:
        return max(least, (_LEAST_COARSE_JUMP if is_coarse else _LEAST_JUMP) * span)
    return (
        np.inf
        if is_coarse or not 0.0 < natural < np.inf
        else max(least, _STILL_OFF * _NEAR_NATURAL * natural)
    )


@stage
def is_proven(jump: Record, noise: float) -> bool:
    """Whether the readings held so far are, together, clearly off course."""
    return bool(jump["run"] >= jump["needed"] and abs(jump["sum"]) >= _CLEAR * noise * math.sqrt(jump["run"]))


@stage
def hold(jump: Record, course: Record, age: float, value: float, is_run_up: bool) -> None:
    distance = value - expected_at(course, age)
    if jump["run"] == 0:
        jump["since"], jump["needed"] = age, RUN_UP_PROOF if is_run_up else PROOF
        jump["sum"], jump["low"], jump["high"] = 0.0, distance, distance
    jump["run"] += 1
    jump["sum"] += distance
    jump["low"], jump["high"] = min(jump["low"], distance), max(jump["high"], distance)


@stage
def is_step(rule: Record, jump: Record, noise: float) -> bool:
    """Wear that comes in steps is known by its second one."""
    size = jump["sum"] / jump["run"]
    is_flat = jump["high"] - jump["low"] < max(_FLAT_NOISE * noise, _FLAT_SHARE * abs(size))
    if not is_flat or abs(size) <= rule["natural_step"] or jump["has_real_steps"]:
        return False
    if size * jump["unexplained"] < 0.0 and size * rule["direction"] >= 0.0:
        jump["offset"], jump["unexplained"] = jump["offset"] - jump["unexplained"], 0.0
        jump["has_real_steps"] = 1
    return not jump["has_real_steps"]


@stage
def remember(jump: Record, course: Record, size: float, believed: bool) -> None:
    jump["size"], jump["was_believed"], jump["returns"], jump["run"] = size, believed, 0, 0
    jump["left_at"], jump["left_level"], jump["left_slope"] = course["age"], course["level"], course["slope"]
    jump["left_scatter"], jump["readings_before"] = course["scatter"], course["seen"]


@stage
def begin_step(jump: Record, course: Record) -> None:
    size = jump["sum"] / jump["run"]
    jump["measuring"], jump["measured"], jump["earlier_offset"] = _UNEXPLAINED, jump["run"], jump["offset"]
    remember(jump, course, size, False)
    _shift(jump, jump["offset"] - size)
    if abs(jump["unexplained"]) < _RETURNED * abs(size):  # it has stepped back
        undo_step(jump)


@stage
def undo_step(jump: Record) -> None:
    jump["offset"] -= jump["unexplained"]
    jump["unexplained"] = jump["size"] = 0.0
    jump["measuring"] = 0


@stage
def begin_recalibration(jump: Record, course: Record, age: float) -> None:
    """It also accounts for any step before it."""
    remember(jump, course, 0.0, False)
    jump["measuring"] = _RECALIBRATED if course["seen"] > 0 else 0
    jump["measured"], jump["sum"], jump["since"] = 0, 0.0, age
    jump["earlier_offset"], jump["unexplained"] = jump["offset"], 0.0


@stage
def _shift(jump: Record, offset: float) -> None:
    if jump["measuring"] == _UNEXPLAINED:
        jump["unexplained"] += offset - jump["offset"]
    jump["offset"] = offset


@stage
def _on_old_course(jump: Record, age: float) -> float:
    return float(jump["left_level"] + jump["left_slope"] * (age - jump["left_at"]))


@stage
def has_returned(jump: Record, course: Record) -> bool:
    """One reading undoes a jump that has had few."""
    is_brief = jump["was_believed"] and course["seen"] < jump["readings_before"] + YOUNG
    return bool(jump["returns"] >= (1 if is_brief else _RETURN_PROOF))


@stage
def begin_freedom(jump: Record) -> None:
    """A repair has moved the signals, and has probably made good any step too."""
    undo_step(jump)
    jump["run"], jump["free"] = 0, PROOF + 1


@stage
def is_off_course(
    rule: Record, jump: Record, course: Record, age: float, value: float, least: float, span: float
) -> bool:
    """A run is judged as at its first reading, since no time has gone unseen after that."""
    if course["seen"] < SETTLED:
        return False
    since = jump["since"] if jump["run"] else age
    change = value - course["slope"] * (age - since) - course["level"]
    if change * rule["direction"] < 0.0:  # wear does not heal
        return bool(
            abs(change) > least + max(-rule["direction"] * course["slope"], 0.0) * (since - course["age"])
        )
    return bool(abs(change) > least + possible_drift(course, since, span))


@stage
def measure_step(jump: Record, course: Record, age: float, value: float, noise: float, span: float) -> None:
    """Refine the offset by this reading, which is not yet corrected, for as long as noise calls for it."""
    distance, count = value + jump["earlier_offset"] - _on_old_course(jump, age), jump["measured"]
    is_apart = count > 0 and abs(distance - jump["sum"] / count) > max(_CLEAR * noise, _LEAST_JUMP * span)
    if count == 1 and is_apart and abs(jump["sum"]) < _RETURNED * abs(distance):
        jump["sum"], jump["measured"] = 0.0, 0  # the event's own row was from before the work
    elif count > 0:
        is_precise = count >= _MEASURED_READINGS or noise**2 < count * (_PRECISION * span) ** 2
        jump["measuring"] *= not (is_precise or age - jump["since"] > _MEASURED_SHARE * age)
        if is_apart or not jump["measuring"]:
            return
    jump["sum"] += distance
    jump["measured"] += 1
    size, doubt = jump["sum"] / jump["measured"], noise**2 / jump["measured"] + level_variance(course, noise)
    is_clear = abs(size) > max(_SIGNIFICANT * math.sqrt(doubt), _PRECISION * span)
    _shift(jump, jump["earlier_offset"] - (size if is_clear else 0.0))


@stage
def is_on_old_course(rule: Record, jump: Record, course: Record, age: float, value: float) -> bool:
    """Whether the signal has come back to where it would be without its last jump."""
    size = jump["size"]
    if size * rule["direction"] > 0.0:  # it must have moved, and not only been caught up with
        highest = jump["left_level"] + size
        highest = (
            course["level"] if jump["was_believed"] and (course["level"] - highest) * size > 0.0 else highest
        )
        is_telling = (highest - value) / size > _RETURNED
    else:  # wear itself makes up for a drop in time, and then nothing can be told
        is_telling = abs(jump["left_slope"] * (age - jump["left_at"])) < _RETURNED * abs(size)
    return bool(is_telling and abs(value - _on_old_course(jump, age)) < _RETURNED * abs(size))


@stage
def is_worn_as_before(jump: Record, age: float, value: float, new: float) -> bool:
    """Whether the old course can be told from a new part's, and this reading is nearer to it."""
    old = _on_old_course(jump, age)
    return bool(abs(old - new) > max(_SIGNIFICANT * jump["left_scatter"], 2.0 * abs(value - old)))


@stage
def looks_returned(rule: Record, jump: Record, course: Record, age: float, value: float) -> bool:
    """Counts the run for `has_returned`."""
    jump["returns"] = jump["returns"] + 1 if is_on_old_course(rule, jump, course, age, value) else 0
    return bool(jump["returns"])


@stage
def remember_believed(jump: Record, course: Record, age: float, value: float) -> None:
    """An excursion in stages is taken back whole."""
    size, is_recent = value - expected_at(course, age), course["seen"] < jump["readings_before"] + YOUNG
    if jump["was_believed"] and abs(size) < (2.0 if is_recent else _RETURNED) * abs(jump["size"]):
        whole = value - _on_old_course(jump, age)
        jump["size"] = whole if whole / jump["size"] > 1.0 else jump["size"]
    else:
        remember(jump, course, size, True)
