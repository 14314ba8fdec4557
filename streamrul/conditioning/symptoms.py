"""One channel's way through the stages: jumps, spikes, wear, and into the coming tick."""

import math

import numpy as np

from streamrul.arrays import Record
from streamrul.compiled import stage
from streamrul.conditioning import steps
from streamrul.conditioning.course import SETTLED, expected_at, follow_course, move_course, possible_drift
from streamrul.conditioning.crossing import has_crossed, has_recovered
from streamrul.conditioning.onset import clear_blocks, find_onset
from streamrul.conditioning.repair import is_measured
from streamrul.conditioning.resampling import add_raw, add_value, clear_channel
from streamrul.conditioning.rules import Rules
from streamrul.conditioning.scaling import Scaling, health_index
from streamrul.conditioning.spikes import LEAST_SPIKE, clear_filter, hampel, move_filter
from streamrul.conditioning.startup import is_outvoted, rises_from_rest
from streamrul.conditioning.state import ALL_SIGNALS, NOTHING, REPAIRED, REVISED, Scratch, State, ask, span_of
from streamrul.conditioning.trust import FROZEN, IMPLAUSIBLE, STEP, TRUSTED, is_coarse, is_count
from streamrul.conditioning.wear import clear_wear, follow, move_wear
from streamrul.records import Flag

_OUTLIER = int(Flag.OUTLIER)
_LONG_WAIT = 3.0  # intervals, after which the readings before are no measure of a spike
_AT_REST = 0.1  # of a new asset's reading: so low, a signal shows a machine at rest or a cut wire


@stage
def clear_channels(state: State, row: int) -> None:
    clear_blocks(state.blocks[row])
    for at in range(state.channel.shape[1]):
        clear_channel(state.channel[row, at])
        clear_filter(state.hampel[row, at])
        clear_wear(state.wear[row, at])
        state.course[row, at]["seen"] = 0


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
            steps.measure_step(jump, state.course[row, at], age, value, state.hampel[row, at]["noise"])
        if _is_believed(rules, state, row, at, age, value + jump["offset"], work.request[0]):
            work.scaled[at] += jump["offset"]
            work.values[at] += jump["offset"] * work.units[at]
            _check_startup(rule, state, row, at, work.scaled[at], work.request[0])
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
    rule, jump, course, sensor = (
        rules.channels[at],
        state.jump[row, at],
        state.course[row, at],
        state.sensor[row, at],
    )
    noise, span = state.hampel[row, at]["noise"], span_of(rule, state.wear[row, at])
    if _is_no_reading(rule, state, row, at, value, span):
        sensor["fault"] = IMPLAUSIBLE
        return False
    if jump["size"] != 0.0 and _is_returning(rule, jump, at, age, value, request):
        return False
    least = steps.tolerance(
        rule, noise, span, is_coarse(sensor) or (is_count(sensor) and rule["direction"] == 0.0)
    )
    is_free, jump["free"] = jump["free"] > 0, max(jump["free"] - 1, 0)
    if not steps.is_off_course(rule, course, age, value, least, span):
        jump["run"] = 0
        if _is_news_after_a_wait(course, age, value, rules.deviations * noise, span):
            _believe_jump(rule, state, row, at, age, value, abs(value - expected_at(course, age)) > least)
        return True
    if not is_free:
        steps.hold(jump, course, age, value, state.life[row]["since_start"] < steps.PROOF)
        if jump["run"] < jump["needed"] or age - jump["since"] < rules.tick:
            if jump["run"] > jump["needed"] - steps.PROOF:  # a sudden failure must not wait
                _watch_threshold(rule, state, row, at, age, value, noise)
            return False
        if _may_be_step(rule, course, sensor, value, span) and steps.is_step(rule, jump, noise):
            steps.begin_step(jump, course)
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
    new, level = (
        rule["threshold"] + rule["direction"] * wear["best"],
        rule["threshold"] + rule["direction"] * wear["level"],
    )
    if value == 0.0 and abs(level) > steps.FAR * sensor["usual_change"] and not is_coarse(sensor):
        return True
    return bool(
        abs(value) < _AT_REST * abs(new) and abs(new) > _AT_REST * span and not abs(value) >= rule["low"]
    )


@stage
def _is_returning(rule: Record, jump: Record, at: int, age: float, value: float, request: Record) -> bool:
    """True for a reading that is held back because it may end an excursion."""
    if not jump["was_believed"]:
        if steps.looks_returned(rule, jump, age, value - jump["unexplained"]) and steps.has_returned(jump):
            steps.undo_step(jump)
            jump["run"] = 0
            return True
        return False
    if not steps.looks_returned(rule, jump, age, value):
        return False
    if steps.has_returned(jump) and ask(request, REVISED, at, jump["left_at"], np.inf, 0.0):
        jump["size"] = 0.0
    return True


@stage
def _is_news_after_a_wait(course: Record, age: float, value: float, spike: float, span: float) -> bool:
    is_long = course["seen"] >= SETTLED and age - course["age"] > _LONG_WAIT * course["interval"]
    return bool(is_long and spike < abs(value - course["level"]) < spike + possible_drift(course, age, span))


@stage
def _may_be_step(rule: Record, course: Record, sensor: Record, value: float, span: float) -> bool:
    is_past = (
        rule["direction"] * (value - rule["threshold"])
        >= 0.0
        > rule["direction"] * (course["level"] - rule["threshold"])
    )
    return not (
        is_past or is_coarse(sensor) or course["seen"] < steps.YOUNG or rises_from_rest(course, value, span)
    )


@stage
def _believe_jump(
    rule: Record, state: State, row: int, at: int, age: float, value: float, may_return: bool
) -> None:
    course, jump = state.course[row, at], state.jump[row, at]
    # An excursion in stages is taken back whole.
    if may_return and not (
        jump["was_believed"]
        and jump["size"] != 0.0
        and course["seen"] < jump["readings_before"] + steps.YOUNG
    ):
        steps.remember(jump, course, value - expected_at(course, age), True)
    jump["run"] = 0
    move_course(course, age, value)
    move_filter(state.hampel[row, at], state.window[row, at], value)
    if rule["direction"] != 0.0:
        move_wear(state.wear[row, at], rule["direction"] * (value - rule["threshold"]))


@stage
def _check_startup(rule: Record, state: State, row: int, at: int, value: float, request: Record) -> None:
    startup, span = state.startup[row, at], span_of(rule, state.wear[row, at])
    if rule["direction"] != 0.0 and is_outvoted(startup, state.course[row, at], value, span):
        ask(request, REVISED, at, -np.inf, startup["until"], 0.0)
        state.jump[row, at]["size"] = 0.0


@stage
def take_in(rules: Rules, scaling: Scaling, state: State, row: int, age: float, work: Scratch) -> None:
    """Filter each value that is left, follow its course and wear, and add it to the coming tick."""
    signals = len(work.values)
    for at in range(len(work.scaled)):
        if at == signals:
            work.scaled[at] = health_index(scaling.health, state.channel, row, work.scaled)
        rule, value = rules.channels[at], work.scaled[at]
        if math.isnan(value):
            continue
        clean = value if rule["is_condition"] else _follow_symptom(rules, state, row, at, age, value, work)
        is_spike = clean != value and rule["direction"] != 0.0
        state.life[row]["flags"] |= _OUTLIER if is_spike else 0
        add_value(state.channel[row, at], clean)
        if at < signals:
            add_raw(state.channel[row, at], work.values[at], is_spike, rules.average_raw)


@stage
def _follow_symptom(
    rules: Rules, state: State, row: int, at: int, age: float, value: float, work: Scratch
) -> float:
    """Returns the value without its spike."""
    rule, wear, filtering, life = (
        rules.channels[at],
        state.wear[row, at],
        state.hampel[row, at],
        state.life[row],
    )
    noise, is_measured_here = filtering["noise"], at < len(work.values)
    if rule["direction"] != 0.0:
        least = LEAST_SPIKE * abs(wear["best"]) if wear["seen"] else 0.0
    else:  # counts and rare warnings are all spikes, and are what announces a failure
        least = np.inf if is_count(state.sensor[row, at]) or is_coarse(state.sensor[row, at]) else 0.0
    clean = hampel(filtering, state.window[row, at], work.window, value, rules.deviations, least)
    span = span_of(rule, wear)
    follow_course(state.course[row, at], age, clean, noise, span)
    if rule["direction"] == 0.0:
        return clean
    if is_measured_here:  # the health index has no hard limit
        _watch_threshold(rule, state, row, at, age, value, noise)
    margin = rule["direction"] * (clean - rule["threshold"])
    follow(wear, margin, noise)
    if at == rules.indicator:
        if math.isnan(life["onset"]):
            noises, window = (noise, filtering["noise"]), rules.onset_window
            life["onset"] = find_onset(
                state.blocks[row], wear, margin, noises, life["age"], window, rules.normal_margin
            )
        _follow_repair(state.repair[row], age, value, noise, span, work.request[0])
    return clean


@stage
def _watch_threshold(
    rule: Record, state: State, row: int, at: int, age: float, value: float, noise: float
) -> None:
    """After a step that nobody explained, the signal must be past it both as read and as corrected."""
    life, wear = state.life[row], state.wear[row, at]
    if rule["direction"] == 0.0:
        return
    margin = rule["direction"] * (value - rule["threshold"])
    margin = min(margin, margin - rule["direction"] * state.jump[row, at]["unexplained"])
    if math.isnan(life["failed_at"]):
        if has_crossed(wear, margin, noise, age):
            life["failed_at"], life["failed_by"] = wear["crossed_at"], at
    elif at == life["failed_by"] and has_recovered(wear, margin, noise, span_of(rule, wear)):
        life["failed_at"] = np.nan


@stage
def _follow_repair(
    repair: Record, age: float, value: float, noise: float, span: float, request: Record
) -> None:
    if repair["is_pending"] and request["kind"] == NOTHING and is_measured(repair, age, value, noise, span):
        ask(request, REPAIRED, ALL_SIGNALS, repair["age"], np.inf, 0.0)
        request["level"] = repair["sum"] / repair["count"]
