"""Which of a reading's symptoms to believe, by each one's course. The rules are in `steps` and `startup`."""

import math

import numpy as np

from streamrul.arrays import Record
from streamrul.compiled import stage
from streamrul.conditioning import steps
from streamrul.conditioning.course import SETTLED, expected_at, move_course, possible_drift
from streamrul.conditioning.rules import Rules
from streamrul.conditioning.spikes import move_filter
from streamrul.conditioning.startup import is_outvoted, is_upheaval, rises_from_rest
from streamrul.conditioning.state import REVISED, Scratch, State, ask, span_of
from streamrul.conditioning.symptoms import watch_threshold
from streamrul.conditioning.trust import FROZEN, IMPLAUSIBLE, STEP, TRUSTED, is_coarse, rests
from streamrul.conditioning.wear import move_wear
from streamrul.records import Flag

_OUTLIER = int(Flag.OUTLIER)
_LONG_WAIT = 3.0  # intervals, after which the readings before are no measure of a spike
_AT_REST = 0.1  # of a new asset's reading: so low, a signal shows a machine at rest or a cut wire


@stage
def question(rules: Rules, state: State, row: int, age: float, work: Scratch) -> None:
    """Take steps out of the symptoms, and hold back the values in doubt."""
    for at in range(len(work.values)):
        rule, jump, value = rules.channels[at], state.jump[row, at], work.scaled[at]
        if rule["is_condition"] or math.isnan(value):
            _take_back_repeats(state, row, at, work.request[0])
            continue
        if state.sensor[row, at]["run"] == 0 or state.course[row, at]["seen"] == 0:
            jump["changed_at"] = age
        if jump["measuring"]:
            noise, span = state.hampel[row, at]["noise"], span_of(rule, state.wear[row, at])
            steps.measure_step(jump, state.course[row, at], age, value, noise, span)
        if _is_believed(rules, state, row, at, age, value + jump["offset"], work.request[0]):
            work.scaled[at] += jump["offset"]
            work.values[at] += jump["offset"] * work.units[at]
            _check_startup(rule, state, row, at, age, work.scaled[at], work.request[0])
        else:
            work.scaled[at] = np.nan
            state.life[row]["flags"] |= _OUTLIER if rule["direction"] != 0.0 else 0
        if state.sensor[row, at]["fault"] == TRUSTED and jump["unexplained"] != 0.0:
            state.sensor[row, at]["fault"] = STEP


@stage
def _take_back_repeats(state: State, row: int, at: int, request: Record) -> None:
    """A frozen sensor's first repeats passed for chance."""
    course, jump = state.course[row, at], state.jump[row, at]
    has_repeats = course["seen"] > 0 and course["age"] > jump["changed_at"]
    if (
        state.sensor[row, at]["fault"] == FROZEN
        and has_repeats
        and ask(request, REVISED, at, jump["changed_at"], np.inf, 0.0)
    ):
        jump["changed_at"] = np.inf


@stage
def _is_believed(
    rules: Rules, state: State, row: int, at: int, age: float, value: float, request: Record
) -> bool:
    rule, sensor = rules.channels[at], state.sensor[row, at]
    jump, course = state.jump[row, at], state.course[row, at]
    noise, span = state.hampel[row, at]["noise"], span_of(rule, state.wear[row, at])
    if _is_no_reading(rule, state, row, at, value, span):
        sensor["fault"] = IMPLAUSIBLE
        return False
    if jump["size"] != 0.0 and _is_returning(rule, jump, course, at, age, value, request):
        return False
    least = steps.tolerance(rule, jump, course, noise, span, rests(rule, sensor))
    is_free, jump["free"] = jump["free"] > 0, max(jump["free"] - 1, 0)
    if not steps.is_off_course(rule, jump, course, age, value, least, span):
        jump["run"] = 0
        if _is_news_after_a_wait(course, age, value, rules.deviations * noise, span):
            _believe_jump(rule, state, row, at, age, value, abs(value - expected_at(course, age)) > least)
        return True
    if not is_free:
        steps.hold(jump, course, age, value, state.life[row]["since_start"] < steps.PROOF)
        if not steps.is_proven(jump, noise) or age - jump["since"] < rules.tick:
            if jump["run"] > jump["needed"] - steps.PROOF:  # a sudden failure must not wait
                watch_threshold(rule, state, row, at, age, value, noise, request)
            return False
        if _may_be_step(rule, course, sensor, value, span) and steps.is_step(rule, jump, noise):
            steps.begin_step(jump, course)
            state.wear[row, at]["evidence"] = 0.0
            return False
    _believe_jump(rule, state, row, at, age, value, not is_free)
    return True


@stage
def _is_no_reading(rule: Record, state: State, row: int, at: int, value: float, span: float) -> bool:
    """Far off and not moving, or the reading of a machine at rest."""
    course, sensor, wear = state.course[row, at], state.sensor[row, at], state.wear[row, at]
    if rule["direction"] == 0.0:
        return False
    if course["seen"] == 0:
        is_far = rule["direction"] * (value - rule["threshold"]) > steps.FAR * span > 0.0
    else:
        is_far = abs(value - course["level"]) > steps.FAR * span > 0.0
    is_moving = sensor["run"] == 0 and abs(sensor["last_change"]) < abs(sensor["last"]) and sensor["seen"] > 1
    is_moving &= abs(sensor["last_change"]) < 0.5 * abs(value - course["level"]) or course["seen"] == 0
    return bool(is_far and not is_moving) or is_at_rest(rule, wear, sensor, value, span)


@stage
def is_at_rest(rule: Record, wear: Record, sensor: Record, value: float, span: float) -> bool:
    """Healthier than new and next to 0, or stuck at 0, where a new part would read otherwise."""
    if wear["seen"] < SETTLED or rule["direction"] * rule["threshold"] <= 0.0:
        return False
    new = rule["threshold"] + rule["direction"] * wear["best"]
    level = rule["threshold"] + rule["direction"] * wear["level"]
    if value == 0.0 and abs(level) > steps.FAR * sensor["usual_change"] and not is_coarse(sensor):
        return True
    return bool(
        abs(value) < _AT_REST * abs(new)
        and rule["direction"] * new > _AT_REST * span
        and not abs(value) >= rule["low"]
    )


@stage
def _is_returning(
    rule: Record, jump: Record, course: Record, at: int, age: float, value: float, request: Record
) -> bool:
    """True for a reading that is held back because it may end an excursion."""
    if not jump["was_believed"]:
        if steps.looks_returned(rule, jump, course, age, value - jump["unexplained"]) and steps.has_returned(
            jump, course
        ):
            steps.undo_step(jump)
            jump["run"] = 0
            return True
        return False
    if not steps.looks_returned(rule, jump, course, age, value):
        return False
    if steps.has_returned(jump, course) and ask(request, REVISED, at, jump["left_at"], np.inf, 0.0):
        jump["size"] = 0.0
    return True


@stage
def _is_news_after_a_wait(course: Record, age: float, value: float, spike: float, span: float) -> bool:
    is_long = course["seen"] >= SETTLED and age - course["age"] > _LONG_WAIT * course["interval"]
    return bool(is_long and spike < abs(value - course["level"]) < spike + possible_drift(course, age, span))


@stage
def _may_be_step(rule: Record, course: Record, sensor: Record, value: float, span: float) -> bool:
    margin = rule["direction"] * (value - rule["threshold"])
    is_young = course["seen"] < steps.YOUNG or rises_from_rest(course, value, span)
    return not ((rule["direction"] != 0.0 and margin >= 0.0) or is_coarse(sensor) or is_young)


@stage
def _believe_jump(
    rule: Record, state: State, row: int, at: int, age: float, value: float, may_return: bool
) -> None:
    course, jump = state.course[row, at], state.jump[row, at]
    if may_return:
        steps.remember_believed(jump, course, age, value)
    jump["run"] = 0
    move_course(course, age, value)
    move_filter(state.hampel[row, at], state.window[row, at], value)
    if rule["direction"] != 0.0:
        move_wear(state.wear[row, at], rule["direction"] * (value - rule["threshold"]))


@stage
def _check_startup(
    rule: Record, state: State, row: int, at: int, age: float, value: float, request: Record
) -> None:
    startup, span = state.startup[row, at], span_of(rule, state.wear[row, at])
    if rule["direction"] != 0.0 and is_outvoted(
        startup, state.course[row, at], value, rule["threshold"], span
    ):
        ask(request, REVISED, at, -np.inf, startup["until"], 0.0)
        state.jump[row, at]["size"] = 0.0
    elif rule["direction"] != 0.0 and startup["calm"] == 0 and is_upheaval(startup, span):
        _believe_jump(rule, state, row, at, age, value, False)
