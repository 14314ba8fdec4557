"""The compiled loop that takes ordered readings through the stages, to ticks."""

import math
from typing import NamedTuple

import numpy as np

from streamrul.arrays import Array, Record
from streamrul.compiled import stage
from streamrul.conditioning import steps
from streamrul.conditioning.ageing import advance, rewind
from streamrul.conditioning.lives import (
    BLIND,
    FULL_SIGHT,
    NO_INDICATOR,
    SYMPTOM_IN_DOUBT,
    end_by_event,
    mark_update,
)
from streamrul.conditioning.ordering import RESTARTED, Ordered, ends_life
from streamrul.conditioning.questioning import question
from streamrul.conditioning.renewal import begin_life, finds_new_part, goes_on_worn, renew
from streamrul.conditioning.reordering import AGE, EVENT, STAMPED, TIME, VALUES
from streamrul.conditioning.repair import begin_repair
from streamrul.conditioning.resampling import is_due, write_tick
from streamrul.conditioning.rules import Rules
from streamrul.conditioning.scaling import Scaling, scale_reading
from streamrul.conditioning.screening import is_stopped, screen
from streamrul.conditioning.state import ENDED, NOTHING, REPLACED, Scratch, State
from streamrul.conditioning.symptoms import clear_channels, take_in
from streamrul.conditioning.thinning import Points, add_point, clear_points
from streamrul.conditioning.trust import STEP, TRUSTED
from streamrul.records import Event, Flag
from streamrul.ticks import Ticks

_LATE, _SENSOR_FAULT = int(Flag.LATE_READING), int(Flag.SENSOR_FAULT)
_REPAIR, _RECALIBRATION = int(Event.REPAIR), int(Event.RECALIBRATION)


class Emitted(NamedTuple):
    ticks: Ticks
    marks: Array
    raw: Array  # [tick, signal]: as measured, less any step
    faults: Array  # [tick, signal]: a `Fault`


@stage
def run(
    rules: Rules,
    scaling: Scaling,
    state: State,
    points: Points,
    keys: Array,
    ordered: Ordered,
    work: Scratch,
    out: Emitted,
    too_old: Array,
    index: int,
    count: int,
) -> tuple[int, int]:
    """From reading `index` and tick `count` to the end, or to a request; returns where to go on from.

    A reading that made a request has been taken in already, and only its tick is still to come.
    """
    request = work.request[0]
    is_taken_in, request["kind"] = request["kind"] > ENDED, NOTHING
    while index < len(ordered.row) and request["kind"] == NOTHING:
        row, reading, delay = ordered.row[index], ordered.readings[index], ordered.delay[index]
        life, mark = state.life[row], out.marks[count]
        too_old[index] = delay > 0.0 and (not life["open"] or reading[TIME] < life["start"])
        if is_taken_in or (not too_old[index] and _enter_life(state, row, reading)):
            delay *= life["age"] / (life["age"] + life["idle"]) if life["idle"] > 0.0 else 1.0
            if not is_taken_in:
                _condition(rules, scaling, state, row, reading, delay, ordered.turn[index], work, mark)
                if request["kind"] != NOTHING:
                    break
            if (
                reading[EVENT]
                or delay > 0.0
                or life["step"] == 0
                or is_due(life["tick_time"], life["time"], rules.tick)
            ):
                _emit(rules, state, points, row, keys[row], delay, out, count)
                mark["source"], count = ordered.source[index], count + 1
            if ends_life(reading[EVENT]):
                end_by_event(life, mark, int(reading[EVENT]), life["age"] - delay)
                request["kind"] = ENDED
        index, is_taken_in = index + 1, False
    return index, count


@stage
def _enter_life(state: State, row: int, reading: Array) -> bool:
    """Begin a life where none is open. False for a bare event, such as the fitting of the first part."""
    life, given_age = state.life[row], reading[AGE]
    if not life["open"]:
        is_bare = math.isnan(given_age)
        for column in range(VALUES, len(reading)):
            is_bare &= math.isnan(reading[column])
        if reading[EVENT] and is_bare:
            return False
        state.renewal[row]["until"] = -np.inf
        begin_life(state, row, reading[TIME], reading[TIME] - (0.0 if math.isnan(given_age) else given_age))
    life["stamped"] = reading[STAMPED] != 0
    return True


@stage
def _condition(
    rules: Rules,
    scaling: Scaling,
    state: State,
    row: int,
    reading: Array,
    delay: float,
    turn: int,
    work: Scratch,
    mark: Record,
) -> None:
    """running -> trust -> scale -> clock and age -> lives -> jumps -> spikes and wear"""
    life, request, time = state.life[row], work.request[0], reading[TIME]
    is_late = time < life["time"] and not turn
    for at in range(len(work.values)):
        work.values[at] = reading[VALUES + at]
    stopped = not is_late and is_stopped(rules, state, row, work.values)
    screen(rules, state, row, work.values, stopped)
    scale_reading(scaling, state.channel, row, work.values, work.conditions, work.scaled, work.units)
    is_restart = (
        turn == RESTARTED and life["readings"] > 0 and not goes_on_worn(rules, state, row, work.scaled)
    )
    if is_late:
        life["flags"] |= _LATE
    elif not is_restart:
        if turn and life["readings"] > 0:
            rewind(life, state.gap[row], time, turn == RESTARTED, request)
        advance(rules, state, row, time, work.scaled[: len(work.values)], request)
        life["since_start"] = 0 if life["stopped"] else life["since_start"] + 1
    if is_restart or (not reading[EVENT] and finds_new_part(rules, state, row, time, work.scaled, request)):
        renew(rules, state, row, life["time"] if is_late else time, is_restart, work.scaled, mark)
        request["kind"] = REPLACED
        scale_reading(scaling, state.channel, row, work.values, work.conditions, work.scaled, work.units)
    life["stopped"] = life["stopped"] if is_late else stopped
    life["readings"] += 1
    if int(reading[EVENT]) in (_REPAIR, _RECALIBRATION):
        _note_work(rules, state, row, reading[EVENT] == _REPAIR, life["age"] - delay)
    question(rules, state, row, life["age"] - delay, work)
    take_in(rules, scaling, state, row, life["age"] - delay, work)


@stage
def _emit(
    rules: Rules, state: State, points: Points, row: int, key: np.uint64, delay: float, out: Emitted, at: int
) -> None:
    life, mark, head = state.life[row], out.marks[at], points.head[row]
    if life["step"] == 0:
        clear_points(head)
    is_idle = life["stopped"] != 0 and life["step"] > 0
    write_tick(life, state.channel, row, key, delay, out.ticks, out.raw, at)
    for signal in range(out.faults.shape[1]):
        out.faults[at, signal] = state.sensor[row, signal]["fault"]
        life["flags"] |= _SENSOR_FAULT if out.faults[at, signal] else 0
        is_idle &= math.isnan(out.raw[at, signal])
    mark_update(life, mark)
    mark["sight"], mark["other_reading"] = _sight(rules, state, row), _other_reading(rules, state, row)
    head["start"], head["stamped"] = life["start"], life["stamped"]
    if not is_idle:
        add_point(
            head,
            points.age[row],
            points.values[row],
            points.counts[row],
            life["age"],
            out.raw[at],
            rules.average_raw,
        )


@stage
def _sight(rules: Rules, state: State, row: int) -> int:
    sight, sees = FULL_SIGHT, False
    for at in range(state.sensor.shape[1]):
        fault = state.sensor[row, at]["fault"]
        if not rules.channels[at]["is_condition"]:
            is_lost = fault != TRUSTED and fault != STEP
            sees |= state.course[row, at]["seen"] > 0 and not is_lost
            if fault != TRUSTED:
                sight = max(sight, NO_INDICATOR if is_lost and at == rules.indicator else SYMPTOM_IN_DOUBT)
    return BLIND if sight and not sees else sight


@stage
def _other_reading(rules: Rules, state: State, row: int) -> float:
    main = rules.indicator
    if not 0 <= main < state.jump.shape[1] or not state.wear[row, main]["level"] < 0.0:
        return 1.0
    step = rules.channels[main]["direction"] * state.jump[row, main]["unexplained"]
    return max(1.0 - step / state.wear[row, main]["level"], 0.0)


@stage
def _note_work(rules: Rules, state: State, row: int, is_repair: bool, age: float) -> None:
    """Values that share the event's row are taken to come after it."""
    for at in range(state.jump.shape[1]):
        if is_repair:
            steps.begin_freedom(state.jump[row, at])
        else:
            steps.begin_recalibration(state.jump[row, at], state.course[row, at], age)
    if is_repair and rules.indicator >= 0:
        begin_repair(state.repair[row], age)


@stage
def retrace(
    rules: Rules,
    scaling: Scaling,
    state: State,
    keys: Array,
    rows: Array,
    ages: Array,
    values: Array,
    work: Scratch,
    out: Emitted,
) -> None:
    """Begin the rows' channels afresh, and take them through these values, which were all trusted once."""
    for at in range(len(rows)):
        row, life = rows[at], state.life[rows[at]]
        if at == 0 or row != rows[at - 1]:
            clear_channels(state, row)
            life["step"], life["tick_age"], life["onset"], life["failed_at"] = 0, ages[at], np.nan, np.nan
        for signal in range(len(work.values)):
            work.values[signal] = values[at, signal]
        life["age"] = ages[at]
        scale_reading(scaling, state.channel, row, work.values, work.conditions, work.scaled, work.units)
        take_in(rules, scaling, state, row, ages[at], work)
        write_tick(life, state.channel, row, keys[row], 0.0, out.ticks, out.raw, at)
