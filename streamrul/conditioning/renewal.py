"""Lives that begin with no event, at a new part's readings or a counter's restart, and may be taken back."""

import math

import numpy as np

from streamrul.arrays import Array, Record
from streamrul.compiled import stage
from streamrul.conditioning import steps
from streamrul.conditioning.lives import ENDED_BEFORE, end_life, open_life
from streamrul.conditioning.questioning import is_at_rest
from streamrul.conditioning.replacement import (
    has_dropped,
    is_replaced,
    is_well_worn,
    is_worn_out,
    keep_open,
    looks_restored,
    reads_as_new,
    reads_as_new_parts_did,
)
from streamrul.conditioning.rules import Rules
from streamrul.conditioning.startup import is_upheaval
from streamrul.conditioning.state import ALL_SIGNALS, REOPENED, State, ask, span_of
from streamrul.conditioning.symptoms import clear_channels
from streamrul.conditioning.trust import is_coarse
from streamrul.records import Flag

_OUTLIER, _REPLACED = int(Flag.OUTLIER), int(Flag.REPLACED)
_RESTORED_PROOF = 2  # readings
_LONG_FAILURE = 30  # readings: after a jump that lasted so long, a return that may be to new is a new part


@stage
def begin_life(state: State, row: int, time: float, start: float) -> None:
    open_life(state.life[row], time, start)
    clear_channels(state, row)
    state.gap[row]["open_for"] = state.repair[row]["is_pending"] = 0
    state.gap[row]["time"] = np.inf
    for at in range(state.jump.shape[1]):
        steps.clear_jump(state.jump[row, at])


@stage
def finds_new_part(rules: Rules, state: State, row: int, time: float, scaled: Array, request: Record) -> bool:
    """Whether the indicator proves a replacement. A reading in doubt belongs to neither life."""
    main = rules.indicator
    if not rules.detect_replacement or math.isnan(scaled[main]):
        return False
    life, wear, jump, sensor = (
        state.life[row],
        state.wear[row, main],
        state.jump[row, main],
        state.sensor[row, main],
    )
    margin, noise = _margin(rules, state, row, scaled), state.hampel[row, main]["noise"]
    if looks_restored(state.renewal[row], wear, margin, noise, life["age"]):
        if state.renewal[row]["run"] >= _RESTORED_PROOF:
            ask(request, REOPENED, ALL_SIGNALS, 0.0, 0.0, 0.0)
    elif _looks_renewed(rules, state, row, scaled):
        if wear["low_run"] == 0:
            wear["low_since"] = time
            jump["needed"] = steps.RUN_UP_PROOF if life["since_start"] < steps.PROOF else steps.PROOF
        # A noisy sensor that repeats itself proves nothing.
        wear["low_run"] += sensor["run"] == 0 or is_coarse(sensor) or noise == 0.0 or wear["low_run"] == 0
        if is_replaced(wear, time, jump["needed"], rules.tick):
            return True
    else:
        wear["low_run"] = 0
        return False
    scaled[main] = np.nan
    life["flags"] |= _OUTLIER
    return False


@stage
def _margin(rules: Rules, state: State, row: int, scaled: Array) -> float:
    rule, jump = rules.channels[rules.indicator], state.jump[row, rules.indicator]
    value = scaled[rules.indicator] + jump["offset"] - jump["unexplained"]
    return float(rule["direction"] * (value - rule["threshold"]))


@stage
def goes_on_worn(rules: Rules, state: State, row: int, scaled: Array) -> bool:
    """Whether this reading is still the old part's, so that a counter's restart is only a wrong clock."""
    main = rules.indicator
    if not 0 <= main < state.jump.shape[1] or math.isnan(scaled[main]):
        return False
    wear, noise = state.wear[row, main], state.hampel[row, main]["noise"]
    margin = _margin(rules, state, row, scaled)
    return is_well_worn(wear) and abs(margin - wear["level"]) < 0.5 * (margin - wear["best"]) + noise


@stage
def _looks_renewed(rules: Rules, state: State, row: int, scaled: Array) -> bool:
    main = rules.indicator
    rule, wear, jump = rules.channels[main], state.wear[row, main], state.jump[row, main]
    value, noise = scaled[main], state.hampel[row, main]["noise"]
    margin = _margin(rules, state, row, scaled)
    if not (is_well_worn(wear) and reads_as_new(wear, margin, noise)):
        return False
    if not has_dropped(wear, margin + rule["direction"] * jump["unexplained"], noise):
        return False  # it reads so only by an old step
    is_explained = jump["free"] > 0 or (jump["measuring"] and jump["unexplained"] == 0.0)  # by an event
    began_failed = wear["best"] >= 0.0 and wear["seen"] < steps.YOUNG
    if is_explained or began_failed or is_upheaval(state.startup[row, main], span_of(rule, wear)):
        return False
    if _ends_excursion(
        rule, jump, state.course[row, main], wear, state.life[row]["age"], value + jump["offset"]
    ):
        return False
    is_resting = is_at_rest(rule, wear, state.sensor[row, main], value, span_of(rule, wear))
    return not is_resting and reads_as_new_parts_did(rule, wear, value, noise)


@stage
def _ends_excursion(
    rule: Record, jump: Record, course: Record, wear: Record, age: float, value: float
) -> bool:
    if not (jump["was_believed"] and steps.is_on_old_course(rule, jump, course, age, value)):
        return False
    is_brief = course["seen"] < jump["readings_before"] + _LONG_FAILURE
    new = rule["threshold"] + rule["direction"] * wear["best"]
    return bool(is_brief or steps.is_worn_as_before(jump, age, value, new))


@stage
def renew(
    rules: Rules, state: State, row: int, time: float, by_counter: bool, scaled: Array, mark: Record
) -> None:
    """End the life where the indicator dropped, or where the counter left off, and begin the next."""
    life, former, main = state.life[row], state.former[row], max(rules.indicator, 0)
    wear, noise = state.wear[row, main], state.hampel[row, main]["noise"]
    end = life["time"] if by_counter else wear["low_since"]
    state.former[row] = life
    former["time"], former["age"] = end, max(life["age"] - (life["time"] - end), 0.0)
    is_measured = 0 <= rules.indicator < state.jump.shape[1]
    end_life(life, mark, ENDED_BEFORE, is_measured and is_worn_out(wear, noise), former["age"])
    if is_measured:
        keep_open(state.renewal[row], wear, _margin(rules, state, row, scaled), former["age"])
    begin_life(state, row, time, time if by_counter else end)
    life["flags"] |= _REPLACED
    if by_counter:
        life["follows_counter"], life["old_clock"] = 1, end
