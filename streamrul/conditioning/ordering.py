"""Puts each asset's readings in time order, and keeps out duplicates, late readings and wild times."""

import math
from typing import NamedTuple

import numpy as np

from streamrul.arrays import Array, Arrays, Layout, Record
from streamrul.compiled import stage
from streamrul.conditioning import clocks
from streamrul.conditioning.clocks import AHEAD, AT_ZERO, CLOCK
from streamrul.conditioning.reordering import AGE, EVENT, STAMPED, TIME, VALUES, copy_row, queue, release
from streamrul.config.fleet import Fleet
from streamrul.randomness import mix
from streamrul.records import LARGEST_VALUE, MARKED_BAD, Event, Readings

PASSED, DUPLICATE, LATE, SUSPECT = range(4)
REWOUND, RESTARTED = 1, 2
CONFIRMED, DROPPED_AHEAD, DROPPED_LATE = 1, -1, -2
_FAILURE, _REPLACEMENT = int(Event.FAILURE), int(Event.REPLACEMENT)

_REMEMBERED = 16  # readings, among which an exact repeat is noticed


class Ordered(NamedTuple):
    readings: Array
    row: Array
    source: Array
    delay: Array
    turn: Array  # where time goes back: REWOUND for a clock that was wrong, RESTARTED for a counter


class Verdicts(NamedTuple):
    verdict: Array
    clock: Array  # the asset's time when each reading arrived
    suspect_fate: Array  # for the reading held before this one; 0 where there was none


class _State(NamedTuple):
    clock: Array
    recent: Array
    signal_time: Array
    signal_gap: Array
    suspect: Array
    buffer: Array


def ordering_layout(fleet: Fleet) -> Layout:
    signals = len(fleet.signals)
    return {
        "clock": ((), CLOCK),
        "recent": ((_REMEMBERED,), "u8"),
        "signal_time": ((signals,), "f8"),
        "signal_gap": ((signals,), "f8"),
        "suspect": ((VALUES + signals,), "f8"),
        "buffer": ((fleet.reorder_buffer if fleet.lateness else 0, VALUES + signals), "f8"),
    }


def pack(readings: Readings) -> Array:
    packed = np.empty((len(readings), VALUES + readings.values.shape[1]))
    packed[:, TIME] = readings.time
    packed[:, AGE] = np.where((readings.age >= 0) & (readings.age < LARGEST_VALUE), readings.age, np.nan)
    packed[:, EVENT] = readings.event
    packed[:, STAMPED] = readings.stamped
    packed[:, VALUES:] = np.where(np.abs(readings.values) >= LARGEST_VALUE, MARKED_BAD, readings.values)
    packed[np.isnan(packed)] = np.nan  # one spelling, for the digest
    return packed


def admit(fleet: Fleet, state: Arrays, rows: Array, packed: Array) -> tuple[Ordered, Verdicts]:
    ordered = _room(state, np.unique(rows) if fleet.lateness else rows, packed)
    verdicts = Verdicts(np.zeros(len(rows), np.int8), np.zeros(len(rows)), np.zeros(len(rows), np.int8))
    count = _admit(
        _State(**state),
        rows,
        packed,
        packed.view(np.uint64),
        fleet.lateness,
        fleet.max_gap or 0.0,
        ordered,
        verdicts,
    )
    return Ordered(*(column[:count] for column in ordered)), verdicts


def release_all(state: Arrays, rows: Array) -> Ordered:
    """What still waits for later readings, at the end of the input. Suspects stay held."""
    ordered = _room(state, rows, np.empty((0, state["suspect"].shape[1])))
    count = _release_all(_State(**state), rows, ordered) if len(rows) else 0
    return Ordered(*(column[:count] for column in ordered))


def _room(state: Arrays, rows: Array, packed: Array) -> Ordered:
    size = len(packed) + int(
        state["clock"]["waiting"][rows].sum() + np.count_nonzero(state["clock"]["suspect"][rows])
    )
    return Ordered(
        np.empty((size, packed.shape[1])),
        np.empty(size, np.int64),
        np.empty(size, np.int64),
        np.zeros(size),
        np.zeros(size, np.int8),
    )


@stage
def _admit(
    state: _State,
    rows: Array,
    packed: Array,
    bits: Array,
    lateness: float,
    max_gap: float,
    out: Ordered,
    verdicts: Verdicts,
) -> int:
    count = 0
    for index in range(len(rows)):
        row, time, digest = rows[index], packed[index, TIME], _digest(bits[index])
        clock, first = state.clock[row], count
        if clock["seen"] == 0:
            _forget_times(state, row)
        verdicts.clock[index] = clock["released"]
        if _is_duplicate(clock, state.recent[row], digest):
            verdicts.verdict[index] = DUPLICATE
            continue
        if clock["suspect"]:
            verdicts.suspect_fate[index], count = _judge_suspect(
                state, row, packed[index], digest, lateness, out, count
            )
        if (
            clock["has_ended"]
            and time < clock["newest"]
            and not ends_life(packed[index, EVENT])
            and clocks.is_near_zero(clock, packed[index])
        ):
            count = _turn_back(state, row, RESTARTED, packed, index, out, count)
        elif time < clock["released"]:
            verdicts.verdict[index], count = _admit_late(state, row, packed, index, out, count)
        elif clocks.is_jump(clock, time, clocks.usual_gap(state.signal_gap[row], packed[index]), max_gap):
            verdicts.verdict[index], count = _admit_jump(state, row, packed, index, out, count)
        else:
            count = _pass_on(state, row, packed, index, lateness, out, count)
        if clock["count"] == 2 and verdicts.verdict[index] == PASSED:
            clock["second"] = digest
        for at in range(first, count):
            out.row[at], out.source[at] = row, index
            if ends_life(out.readings[at, EVENT]) and out.readings[at, TIME] <= clock["released"]:
                clock["life_end"] = out.readings[at, TIME]
    return count


@stage
def ends_life(event: float) -> bool:
    return int(event) in (_FAILURE, _REPLACEMENT)


@stage
def _forget_times(state: _State, row: int) -> None:
    clock = state.clock[row]
    clock["released"] = clock["newest"] = clock["life_end"] = clock["before_jump"] = -np.inf
    clock["first"] = np.inf
    clock["waiting"] = clock["count"] = clock["since_jump"] = clock["strays"] = 0
    for signal in range(state.signal_time.shape[1]):
        state.signal_time[row, signal], state.signal_gap[row, signal] = -np.inf, 0.0


@stage
def _pass_on(
    state: _State, row: int, packed: Array, index: int, lateness: float, out: Ordered, count: int
) -> int:
    clock = state.clock[row]
    if packed[index, TIME] > clock["newest"] or packed[index, EVENT] != 0:
        clock["has_ended"] = ends_life(packed[index, EVENT])
    clock["strays"] = clock["is_resent"] = 0
    clocks.note_times(clock, state.signal_time[row], state.signal_gap[row], packed[index])
    return queue(clock, state.buffer, row, packed, index, lateness, out.readings, count)


@stage
def _turn_back(
    state: _State, row: int, turn: int, packed: Array, index: int, out: Ordered, count: int
) -> int:
    """Start the asset's clock again from this reading. What waits on a wrong clock is dropped."""
    if turn == RESTARTED:
        count = release(state.clock[row], state.buffer, row, np.inf, out.readings, count)
    _forget_times(state, row)
    out.turn[count] = turn
    return _pass_on(state, row, packed, index, 0.0, out, count)


@stage
def _judge_suspect(
    state: _State, row: int, reading: Array, digest: np.uint64, lateness: float, out: Ordered, count: int
) -> tuple[int, int]:
    """A held reading was right if the next one goes on from it. Returns its fate and the new count."""
    clock, held, time = state.clock[row], state.suspect[row, TIME], reading[TIME]
    kind = clock["suspect"]
    if time == held if kind == AT_ZERO else time <= clock["newest"]:
        return 0, count
    clock["suspect"] = 0
    if kind == AHEAD:
        if not clocks.confirms_jump(clock, held, time):
            return DROPPED_AHEAD, count
        return CONFIRMED, _pass_on(state, row, state.suspect, row, lateness, out, count)
    clock["is_resent"] = digest == clock["second"]
    if clock["is_resent"] or time < held or not clocks.is_near_zero(clock, reading):
        return DROPPED_LATE, count
    return CONFIRMED, _turn_back(state, row, RESTARTED, state.suspect, row, out, count)


@stage
def _admit_late(
    state: _State, row: int, packed: Array, index: int, out: Ordered, count: int
) -> tuple[int, int]:
    clock, time = state.clock[row], packed[index, TIME]
    may_restart = clocks.may_restart_unannounced(clock, packed[index])
    if may_restart and ends_life(packed[index, EVENT]) and not clock["has_ended"]:
        # Logged by the new counter, so it happened at the old one's end.
        count = release(clock, state.buffer, row, np.inf, out.readings, count)
        count = copy_row(packed, index, out.readings, count)
        out.readings[count - 1, TIME], clock["has_ended"] = clock["released"], 1
        for column in range(VALUES, packed.shape[1]):
            out.readings[count - 1, column] = np.nan
        return PASSED, count
    if _is_still_news(clock, state.signal_time, row, packed, index):
        out.delay[count] = clock["released"] - time
        clocks.note_times(clock, state.signal_time[row], state.signal_gap[row], packed[index])
        return PASSED, copy_row(packed, index, out.readings, count)
    if may_restart and not clock["suspect"]:
        copy_row(packed, index, state.suspect, row)
        clock["suspect"] = AT_ZERO
        return SUSPECT, count
    if clock["suspect"] != AT_ZERO and clocks.outvotes_clock(clock, time):
        return PASSED, _turn_back(state, row, REWOUND, packed, index, out, count)
    return LATE, count


@stage
def _admit_jump(
    state: _State, row: int, packed: Array, index: int, out: Ordered, count: int
) -> tuple[int, int]:
    clock = state.clock[row]
    if not ends_life(packed[index, EVENT]):
        copy_row(packed, index, state.suspect, row)
        clock["suspect"] = AHEAD
        return SUSPECT, count
    # A failure is often logged long after the last reading: take it, but leave the clock.
    count = release(clock, state.buffer, row, np.inf, out.readings, count)
    clock["life_end"], clock["has_ended"] = clock["released"], 1
    return PASSED, copy_row(packed, index, out.readings, count)


@stage
def _digest(bits: Array) -> np.uint64:
    digest = np.uint64(1)
    for column in range(len(bits)):
        digest = mix(digest, bits[column])
    return digest


@stage
def _is_duplicate(clock: Record, recent: Array, digest: np.uint64) -> bool:
    for slot in range(_REMEMBERED):
        if recent[slot] == digest:
            return True
    recent[clock["seen"] % _REMEMBERED] = digest
    clock["seen"] += 1
    return False


@stage
def _is_still_news(clock: Record, signal_time: Array, row: int, packed: Array, index: int) -> bool:
    """A late reading of this life is used if it is the newest of each signal it has, as lab results are."""
    time = packed[index, TIME]
    news, carries = time > clock["life_end"], False
    for signal in range(signal_time.shape[1]):
        if not math.isnan(packed[index, VALUES + signal]):
            carries = True
            news &= time > signal_time[row, signal]
    return bool(news and carries) or bool(packed[index, EVENT] != 0 and time > clock["life_end"])


@stage
def _release_all(state: _State, rows: Array, out: Ordered) -> int:
    count = 0
    for row in rows:
        first, count = count, release(state.clock[row], state.buffer, row, np.inf, out.readings, count)
        for at in range(first, count):
            out.row[at], out.source[at] = row, 0
    return count
