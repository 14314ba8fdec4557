"""The first steps of a reading: which of its values are plausible, and whether the asset runs."""

import math

import numpy as np

from streamrul.arrays import Array, Record
from streamrul.compiled import stage
from streamrul.conditioning.rules import Rules
from streamrul.conditioning.state import State
from streamrul.conditioning.stops import follow_condition, has_collapsed, is_in_ranges
from streamrul.conditioning.trust import (
    IMPLAUSIBLE,
    SILENT,
    TRUSTED,
    is_clear_change,
    is_coarse,
    is_silent,
    judge_repeats,
    judge_value,
    note_offer,
    note_value,
)

_AT_REST_CHANGE = 0.2  # of a symptom's last value: the least that a stop is taken to change it by
_FADED = 0.5  # of its level, for a symptom that sinks slowly or is too noisy to show a change
_SPARSE_SHARE = 0.25  # of the readings: a symptom this rare is measured by hand, often during a stop
_SAME_SIZE = 0.25  # of its last value: a sparse one that falls lower in a stop is reading the stop


@stage
def is_stopped(rules: Rules, state: State, row: int, values: Array) -> bool:
    """The last word on it holds until there is another."""
    stopped, is_guessed, is_idle = state.life[row]["stopped"] != 0, False, False
    for at in range(len(values)):
        rule, idling, value = rules.channels[at], state.idling[row, at], values[at]
        if rule["says_running"] and judge_value(rule, state.sensor[row, at], value) == TRUSTED:
            stopped = not is_in_ranges(rules.running, value)
        elif rule["may_idle"]:
            if has_collapsed(rule, idling, state.sensor[row, at]["usual_change"], value):
                idling["has_idled"] = idling["has_idled"] or not _symptoms_go_on(rules, state, row, values)
                idling["is_idle"] = idling["has_idled"]
            elif judge_value(rule, state.sensor[row, at], value) == TRUSTED:
                idling["is_idle"] = 0
                follow_condition(idling, value)
            is_guessed, is_idle = True, is_idle or idling["is_idle"] != 0
    return is_idle if is_guessed else stopped and len(rules.running) > 0


@stage
def _symptoms_go_on(rules: Rules, state: State, row: int, values: Array) -> bool:
    """Where they do, a condition at 0 is a broken sensor and no stop."""
    go_on = False
    for at in range(len(values)):
        rule, sensor, value = rules.channels[at], state.sensor[row, at], values[at]
        if rule["is_condition"] or math.isnan(value):
            continue
        is_held = value == sensor["last"] and not is_coarse(sensor)
        has_faded = rule["is_raw"] and abs(value) < _FADED * abs(state.course[row, at]["level"])
        has_jumped = state.jump[row, at]["run"] or is_clear_change(sensor, value, _AT_REST_CHANGE)
        if sensor["seen"] == 0 or is_held or has_faded or has_jumped:
            return False
        go_on = True
    return go_on


@stage
def screen(rules: Rules, state: State, row: int, values: Array, stopped: bool) -> None:
    """Set each sensor's fault, and leave in `values` only what may be used."""
    most_offered = 0
    for at in range(len(values)):
        sensor = state.sensor[row, at]
        if not math.isnan(values[at]):
            note_offer(sensor)
        elif not stopped:
            sensor["missed"] += 1
            if is_silent(rules.channels[at], sensor, state.life[row]["readings"]):
                sensor["fault"] = SILENT
        most_offered = max(most_offered, sensor["offered"])
    for at in range(len(values)):
        rule, sensor, value = rules.channels[at], state.sensor[row, at], values[at]
        if math.isnan(value):
            continue
        fault, is_usable = judge_value(rule, sensor, value), True
        if stopped and not _is_taken_at_rest(rule, sensor, value, most_offered):
            if rule["says_running"] or fault != IMPLAUSIBLE:
                sensor["fault"] = fault
            values[at] = np.nan
            continue
        if fault == TRUSTED:
            fault, is_usable = judge_repeats(note_value(rule, sensor, value))
            if sensor["run"] and sensor["fault"] == IMPLAUSIBLE and not is_usable:  # as it was the first time
                fault = IMPLAUSIBLE
            # A failure may well peg its sensor, and a set point says what it says.
            is_usable |= rule["is_condition"] or state.wear[row, at]["evidence"] > 0.0
        else:
            is_usable = False
        sensor["fault"], values[at] = fault, value if is_usable else np.nan


@stage
def _is_taken_at_rest(rule: Record, sensor: Record, value: float, most_offered: int) -> bool:
    is_sparse = not rule["is_condition"] and sensor["offered"] < _SPARSE_SHARE * most_offered
    return bool(is_sparse and abs(value) > _SAME_SIZE * abs(sensor["last"]))
