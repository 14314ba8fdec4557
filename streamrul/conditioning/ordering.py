"""Puts each asset's readings in time order, and keeps out duplicates, late readings and wild times."""

import math
from typing import NamedTuple

import numpy as np

from streamrul.arrays import Array, Arrays, Layout, Record
from streamrul.compiled import stage
from streamrul.config.fleet import Fleet
from streamrul.randomness import mix
from streamrul.records import LARGEST_VALUE, Readings

# A reading travels as one row of floats.
TIME, AGE, EVENT, STAMPED, VALUES = range(5)
PASSED, DUPLICATE, LATE, SUSPECT = range(4)

_REMEMBERED = 16  # readings, among which an exact repeat is noticed
_JUMP = 30.0  # times a signal's usual gap
_UNPROVEN_READINGS = 3  # after a jump, during which later readings can still outvote it
_CONFIRMING_SHARE = 0.5  # of a jump, that the next reading must also make
_UNSEEN_SIGNAL = 10.0  # a signal's first gap may be so many times the others' usual
_GAP_FADING = 0.95  # per reading: the usual gap is the longest recent one

_CLOCK = np.dtype(
    [
        ("seen", "i8"),
        ("released", "f8"),  # the time of the last reading passed on
        ("newest", "f8"),
        ("life_end", "f8"),
        ("waiting", "i8"),
        ("suspect", "i8"),
        ("before_jump", "f8"),
        ("since_jump", "i8"),
        ("stray", "f8"),
    ]
)


class Ordered(NamedTuple):
    readings: Array
    row: Array
    source: Array
    delay: Array
    rewound: Array  # the asset's clock had been wrong, and goes back to this reading


class Verdicts(NamedTuple):
    verdict: Array
    clock: Array  # the asset's time when each reading arrived
    suspect_fate: Array  # for the reading held before this one: +1 confirmed, -1 dropped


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
        "clock": ((), _CLOCK),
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
    packed[:, VALUES:] = np.where(np.abs(readings.values) < LARGEST_VALUE, readings.values, np.nan)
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
    count = _release_all(_State(**state), rows, ordered)
    return Ordered(*(column[:count] for column in ordered))


def _room(state: Arrays, rows: Array, packed: Array) -> Ordered:
    size = len(packed) + int(state["clock"]["waiting"][rows].sum() + state["clock"]["suspect"][rows].sum())
    return Ordered(
        np.empty((size, packed.shape[1])),
        np.empty(size, np.int64),
        np.empty(size, np.int64),
        np.zeros(size),
        np.zeros(size, np.bool_),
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
        row = rows[index]
        clock, first = state.clock[row], count
        if clock["seen"] == 0:
            _forget_times(state, row)
            clock["life_end"], clock["before_jump"], clock["stray"] = -np.inf, -np.inf, np.inf
        verdicts.clock[index] = clock["released"]
        if _is_duplicate(clock, state.recent, row, bits, index):
            verdicts.verdict[index] = DUPLICATE
            continue
        if clock["suspect"] and packed[index, TIME] > clock["newest"]:
            verdicts.suspect_fate[index], count = _judge_suspect(
                state, row, packed[index, TIME], lateness, out, count
            )
        if packed[index, TIME] < clock["released"]:
            verdicts.verdict[index], count = _admit_late(state, row, packed, index, out, count)
        elif _is_jump(clock, state.signal_gap, row, packed, index, max_gap):
            verdicts.verdict[index], count = _admit_jump(state, row, packed, index, out, count)
        else:
            _note_times(clock, state.signal_time, state.signal_gap, row, packed, index)
            count = _queue(clock, state.buffer, row, packed, index, lateness, out.readings, count)
        for at in range(first, count):
            out.row[at], out.source[at] = row, index
            if out.readings[at, EVENT] != 0 and out.readings[at, TIME] <= clock["released"]:
                clock["life_end"] = out.readings[at, TIME]
    return count


@stage
def _forget_times(state: _State, row: int) -> None:
    clock = state.clock[row]
    clock["released"] = clock["newest"] = -np.inf
    clock["waiting"] = 0
    for signal in range(state.signal_time.shape[1]):
        state.signal_time[row, signal], state.signal_gap[row, signal] = -np.inf, 0.0


@stage
def _judge_suspect(
    state: _State, row: int, time: float, lateness: float, out: Ordered, count: int
) -> tuple[int, int]:
    """A reading far ahead was right if the next one is too. Returns its fate and the new count."""
    clock = state.clock[row]
    clock["suspect"] = 0
    if time - clock["newest"] < _CONFIRMING_SHARE * (state.suspect[row, TIME] - clock["newest"]):
        return -1, count
    clock["before_jump"], clock["since_jump"] = clock["newest"], 0
    _note_times(clock, state.signal_time, state.signal_gap, row, state.suspect, row)
    return 1, _queue(clock, state.buffer, row, state.suspect, row, lateness, out.readings, count)


@stage
def _admit_late(
    state: _State, row: int, packed: Array, index: int, out: Ordered, count: int
) -> tuple[int, int]:
    clock, time = state.clock[row], packed[index, TIME]
    if _is_still_news(clock, state.signal_time, row, packed, index):
        out.delay[count] = clock["released"] - time
    elif _should_rewind(clock, time):
        _forget_times(state, row)
        out.rewound[count], clock["released"] = True, time
    else:
        return LATE, count
    _note_times(clock, state.signal_time, state.signal_gap, row, packed, index)
    return PASSED, _copy(packed, index, out.readings, count)


@stage
def _admit_jump(
    state: _State, row: int, packed: Array, index: int, out: Ordered, count: int
) -> tuple[int, int]:
    clock = state.clock[row]
    if packed[index, EVENT] == 0:
        _copy(packed, index, state.suspect, row)
        clock["suspect"] = 1
        return SUSPECT, count
    # A failure is often logged long after the last reading: take it, but leave the clock.
    count = _release(clock, state.buffer, row, np.inf, out.readings, count)
    clock["life_end"] = clock["released"]
    return PASSED, _copy(packed, index, out.readings, count)


@stage
def _copy(source: Array, index: int, target: Array, at: int) -> int:
    for column in range(source.shape[1]):
        target[at, column] = source[index, column]
    return at + 1


@stage
def _is_duplicate(clock: Record, recent: Array, row: int, bits: Array, index: int) -> bool:
    digest = np.uint64(1)
    for column in range(bits.shape[1]):
        digest = mix(digest, bits[index, column])
    for slot in range(_REMEMBERED):
        if recent[row, slot] == digest:
            return True
    recent[row, clock["seen"] % _REMEMBERED] = digest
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
def _is_jump(clock: Record, signal_gap: Array, row: int, packed: Array, index: int, max_gap: float) -> bool:
    if clock["newest"] == -np.inf:
        return False
    own = any_signal = 0.0
    for signal in range(signal_gap.shape[1]):
        any_signal = max(any_signal, signal_gap[row, signal])
        if not math.isnan(packed[index, VALUES + signal]):
            own = max(own, signal_gap[row, signal])
    limit = max_gap if max_gap > 0.0 else _JUMP * (own if own > 0.0 else _UNSEEN_SIGNAL * any_signal)
    return bool(packed[index, TIME] - clock["newest"] > limit > 0.0)


@stage
def _should_rewind(clock: Record, time: float) -> bool:
    """A wild time gets past `_is_jump` when it comes first, or twice. The next readings then outvote it."""
    if clock["since_jump"] > _UNPROVEN_READINGS or time <= max(clock["before_jump"], clock["life_end"]):
        return False
    gap = time - clock["stray"]
    clock["stray"] = time
    return bool(gap > 0.0 and clock["released"] - time > _JUMP * gap)


@stage
def _note_times(
    clock: Record, signal_time: Array, signal_gap: Array, row: int, packed: Array, index: int
) -> None:
    time = packed[index, TIME]
    clock["newest"] = max(clock["newest"], time)
    clock["since_jump"] += 1
    for signal in range(signal_time.shape[1]):
        gap = time - signal_time[row, signal]
        if gap > 0.0 and not math.isnan(packed[index, VALUES + signal]):
            if gap < np.inf:
                signal_gap[row, signal] = max(gap, _GAP_FADING * signal_gap[row, signal])
            signal_time[row, signal] = time


@stage
def _queue(
    clock: Record,
    buffers: Array,
    row: int,
    packed: Array,
    index: int,
    lateness: float,
    readings: Array,
    count: int,
) -> int:
    """Hold a reading until the asset's time has moved `lateness` past it, or the buffer is full."""
    buffer, time = buffers[row], packed[index, TIME]
    if clock["waiting"] == len(buffer):
        if len(buffer) == 0 or time < buffer[0, TIME]:
            clock["released"] = time
            return _copy(packed, index, readings, count)
        count = _release(clock, buffers, row, buffer[0, TIME], readings, count)
    at = clock["waiting"]
    while at > 0 and buffer[at - 1, TIME] > time:
        _copy(buffer, at - 1, buffer, at)
        at -= 1
    _copy(packed, index, buffer, at)
    clock["waiting"] += 1
    return _release(clock, buffers, row, clock["newest"] - lateness, readings, count)


@stage
def _release(clock: Record, buffers: Array, row: int, until: float, readings: Array, count: int) -> int:
    buffer, due = buffers[row], 0
    while due < clock["waiting"] and buffer[due, TIME] <= until:
        count = _copy(buffer, due, readings, count)
        clock["released"] = buffer[due, TIME]
        due += 1
    if due:
        clock["waiting"] -= due
        for at in range(clock["waiting"]):
            _copy(buffer, at + due, buffer, at)
    return count


@stage
def _release_all(state: _State, rows: Array, out: Ordered) -> int:
    count = 0
    for row in rows:
        first, count = count, _release(state.clock[row], state.buffer, row, np.inf, out.readings, count)
        for at in range(first, count):
            out.row[at], out.source[at] = row, 0
    return count
