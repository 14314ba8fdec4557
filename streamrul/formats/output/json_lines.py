"""From updates to their JSON. The text that a batch shares is prepared once; a kernel fills in the rest."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import orjson

from streamrul.arrays import Array, Record
from streamrul.compiled import kernel, stage
from streamrul.compiled.text import copy_bytes, put_word
from streamrul.config.inputs import SECONDS_PER_UNIT
from streamrul.formats.output.digits import write_figure, write_instant, write_whole
from streamrul.records import ACTIONS, OUTLOOK, P50, QUANTILE_NAMES, Fault, Flag, Status, Updates

SCHEMA = 1

# Positions in the table of phrases. The horizons', members' and signals' follow the last.
(_HEAD, _LIFE, _SEQ, _TIME, _TIMESTAMP, _NULL, _MEAN, _FAILURE_AT, _P_FAIL) = range(9)
(_MEMBERS, _WEIGHT, _BIAS, _FLAGS, _TAIL, _RUNNING, _FAULTS, _ACTION) = range(9, 17)
_STATUS = _ACTION + len(ACTIONS)
_QUANTILE = _STATUS + len(Status)
_FLAG = _QUANTILE + len(QUANTILE_NAMES)
_FAULT = _FLAG + len(Flag)
_HORIZON = _FAULT + len(Fault)
_QUOTE, _BACKSLASH, _COMMA, _BRACE, _BRACKET, _POINT, _ZERO = b'"\\,}].0'
_SENSOR_FAULT = int(Flag.SENSOR_FAULT)
_MILLION = 1_000_000
_STRIDE = 16  # bytes of a phrase that are written at once; what comes next overwrites the excess


class _Phrases(NamedTuple):
    words: Array  # [phrase, word]: its bytes, eight at a time
    sizes: Array


class _Columns(NamedTuple):
    """The fields of `Updates` that the kernel reads."""

    life: Array
    seq: Array
    status: Array
    flags: Array
    stamped: Array
    faults: Array
    running: Array
    time: Array
    mean: Array
    quantiles: Array
    p_fail: Array
    member_rul: Array
    weights: Array
    bias: Array
    outlook: Array


_WHOLE = ("life", "seq", "status", "flags", "stamped", "faults")
_TABLES = ("faults", "running", "quantiles", "p_fail", "member_rul", "weights", "bias")


class Lines(NamedTuple):
    text: Array  # uint8
    ends: Array  # the position after each line's line feed


def encode_updates(updates: Updates) -> list[bytes]:
    return encode_lines(updates).text.tobytes().split(b"\n")[:-1]


def encode_lines(updates: Updates) -> Lines:
    """JSON Lines."""
    phrases = _phrases(
        updates.fleet,
        updates.unit,
        updates.model,
        updates.horizons,
        updates.member_names,
        updates.signal_names,
    )
    time = np.ascontiguousarray(updates.time, np.float64)
    # orjson knows how to escape an id, and the shortest digits that give a time back exactly.
    assets = np.frombuffer(orjson.dumps(updates.assets), np.uint8)
    times = np.frombuffer(orjson.dumps(time, option=orjson.OPT_SERIALIZE_NUMPY), np.uint8)
    longest = (
        2 * int(phrases.sizes.sum())
        + 384
        + 16 * len(updates.signal_names)
        + 17 * len(updates.horizons)
        + 80 * len(updates.member_names)
    )
    out = np.empty(len(updates) * longest + len(assets) + len(times), np.uint8)
    ends = np.empty(len(updates), np.int64)
    columns = _Columns(*(_column(name, getattr(updates, name)) for name in _Columns._fields))
    size = _encode(out, ends, phrases, assets, times, columns, SECONDS_PER_UNIT.get(updates.unit, 1.0))
    return Lines(out[:size], ends)


def compile_encoder() -> None:
    nothing = np.frombuffer(b"[]", np.uint8)
    columns = _Columns(*(_column(name, None) for name in _Columns._fields))
    _encode(
        nothing.copy(),
        np.empty(0, np.int64),
        _phrases("", "", "", (), (), ()),
        nothing,
        nothing,
        columns,
        1.0,
    )


def _column(name: str, column: Array | None) -> Array:
    """Always of one type, so that the kernel is compiled once."""
    kind = OUTLOOK if name == "outlook" else np.int64 if name in _WHOLE else np.float64
    return (
        np.empty((0,) * (1 + (name in _TABLES)), kind)
        if column is None
        else np.ascontiguousarray(column, kind)
    )


def horizon_name(horizon: float) -> str:
    return repr(float(horizon)).removesuffix(".0")


@lru_cache(maxsize=256)
def _phrases(
    fleet: str,
    unit: str,
    model: str,
    horizons: tuple[float, ...],
    members: tuple[str, ...],
    signals: tuple[str, ...],
) -> _Phrases:
    def quoted(text: str) -> str:
        return orjson.dumps(text).decode()

    phrases = [
        f'{{"schema":{SCHEMA},"fleet":{quoted(fleet)},"asset":',
        *(',"life":', ',"seq":', ',"time":', ',"timestamp":', "null", '{"mean":', ',"failure_at":'),
        *(',"p_fail":{', '},"members":{', ',"weight":', ',"bias":', '},"flags":['),
        *(f',"model":{quoted(model)}}}\n', ',"rul_running":', ',"sensor_faults":{'),
        *(f',"advice":{{"action":"{action}","in":' for action in ACTIONS),
        *(f',"status":"{status.name.lower()}","unit":{quoted(unit)},"rul":' for status in Status),
        *(f',"{name}":' for name in QUANTILE_NAMES),
        *(f'"{str(flag.name).lower()}",' for flag in Flag),
        *(f'"{fault.name.lower()}",' for fault in Fault),
        *(f'"{horizon_name(horizon)}":' for horizon in horizons),
        *(f'{quoted(name)}:{{"rul":' for name in members),
        *(f"{quoted(name)}:" for name in signals),
    ]
    encoded = [phrase.encode() for phrase in phrases]
    width = -(-max(map(len, encoded)) // _STRIDE) * _STRIDE
    words = np.array(encoded, f"S{width}").view("<u8").reshape(len(encoded), -1)
    return _Phrases(words, np.array(list(map(len, encoded))))


@kernel
def _encode(
    out: Array,
    ends: Array,
    phrases: _Phrases,
    assets: Array,
    times: Array,
    columns: _Columns,
    unit_seconds: float,
) -> int:
    """Each stage writes at `at` and returns the next position. `assets` and `times` are JSON lists."""
    at, asset_at, time_at = 0, 1, 1
    millionths = np.zeros(columns.weights.shape[1])
    for index in range(len(columns.time)):
        at, asset_at = _copy_string(out, _say(out, at, phrases, _HEAD), assets, asset_at)
        at = write_whole(out, _say(out, at, phrases, _LIFE), columns.life[index])
        at = write_whole(out, _say(out, at, phrases, _SEQ), columns.seq[index])
        at, time_at = _copy_number(out, _say(out, at, phrases, _TIME), times, time_at)
        time = columns.time[index]
        if columns.stamped[index]:
            at = _write_time(out, _say(out, at, phrases, _TIMESTAMP), phrases, time * unit_seconds)
        at = _say(out, at, phrases, _STATUS + columns.status[index])
        at = _write_distribution(out, at, phrases, columns.mean[index], columns.quantiles[index])
        if len(columns.running):
            at = _say(out, at, phrases, _RUNNING)
            at = _write_distribution(out, at, phrases, columns.running[index, 0], columns.running[index, 1:])
        if columns.stamped[index]:
            failure = np.nan if math.isnan(columns.mean[index]) else time + columns.quantiles[index, P50]
            at = _write_time(out, _say(out, at, phrases, _FAILURE_AT), phrases, failure * unit_seconds)
        if len(columns.outlook):
            at = _write_advice(out, at, phrases, columns.outlook[index])
        at = _write_risks(out, _say(out, at, phrases, _P_FAIL), phrases, columns.p_fail[index])
        at = _write_members(out, _say(out, at, phrases, _MEMBERS), phrases, columns, index, millionths)
        at = _write_flags(out, _say(out, at, phrases, _FLAGS), phrases, columns.flags[index])
        if columns.flags[index] & _SENSOR_FAULT:
            at = _write_faults(out, _say(out, at, phrases, _FAULTS), phrases, columns.faults[index])
        ends[index] = at = _say(out, at, phrases, _TAIL)
    return at


@stage
def _say(out: Array, at: int, phrases: _Phrases, phrase: int) -> int:
    size, done = phrases.sizes[np.uint64(phrase)], 0
    while done < size:
        put_word(out, at + done, phrases.words[np.uint64(phrase), np.uint64(done >> 3)])
        put_word(out, at + done + 8, phrases.words[np.uint64(phrase), np.uint64((done >> 3) + 1)])
        done += _STRIDE
    return int(at + size)


@stage
def _before_last_comma(out: Array, at: int) -> int:
    return at - 1 if out[at - 1] == _COMMA else at


@stage
def _copy_string(out: Array, at: int, items: Array, start: int) -> tuple[int, int]:
    """Also returns where the list's next item starts, as does `_copy_number`."""
    stop = start + 1
    while items[stop] != _QUOTE:
        stop += 2 if items[stop] == _BACKSLASH else 1
    return copy_bytes(out, at, items, start, stop + 1), stop + 2


@stage
def _copy_number(out: Array, at: int, items: Array, start: int) -> tuple[int, int]:
    stop = start
    while items[stop] != _COMMA and items[stop] != _BRACKET:
        stop += 1
    at = copy_bytes(out, at, items, start, stop)
    return at - 2 if out[at - 2] == _POINT and out[at - 1] == _ZERO else at, stop + 1


@stage
def _write_time(out: Array, at: int, phrases: _Phrases, seconds: float) -> int:
    if math.isnan(seconds):
        return _say(out, at, phrases, _NULL)
    out[at] = _QUOTE
    at = write_instant(out, at + 1, seconds)
    out[at] = _QUOTE
    return at + 1


@stage
def _write_distribution(out: Array, at: int, phrases: _Phrases, mean: float, quantiles: Array) -> int:
    if math.isnan(mean):
        return _say(out, at, phrases, _NULL)
    at = write_figure(out, _say(out, at, phrases, _MEAN), mean)
    for level in range(len(quantiles)):
        at = write_figure(out, _say(out, at, phrases, _QUANTILE + level), quantiles[level])
    out[at] = _BRACE
    return at + 1


@stage
def _write_advice(out: Array, at: int, phrases: _Phrases, outlook: Record) -> int:
    at = _say(out, at, phrases, _ACTION + int(outlook["replace"]))
    at = (
        _say(out, at, phrases, _NULL) if math.isnan(outlook["due"]) else write_figure(out, at, outlook["due"])
    )
    out[at] = _BRACE
    return at + 1


@stage
def _write_risks(out: Array, at: int, phrases: _Phrases, p_fail: Array) -> int:
    for horizon in range(len(p_fail)):
        at = write_figure(out, _say(out, at, phrases, _HORIZON + horizon), p_fail[horizon])
        out[at], at = _COMMA, at + 1
    return _before_last_comma(out, at)


@stage
def _write_members(
    out: Array, at: int, phrases: _Phrases, columns: _Columns, index: int, millionths: Array
) -> int:
    """The largest weight takes up the others' rounding, so that the sum stays as it was."""
    ruls, first_name = columns.member_rul[index], _HORIZON + columns.p_fail.shape[1]
    largest, excess = 0, 0.0
    for member in range(len(ruls)):
        weight = 0.0 if math.isnan(ruls[member]) else columns.weights[index, member] * _MILLION
        millionths[member] = np.rint(weight)
        excess += millionths[member] - weight
        if millionths[member] > millionths[largest]:
            largest = member
    for member in range(len(ruls)):
        if not math.isnan(ruls[member]):
            weight = millionths[member] - (np.rint(excess) if member == largest else 0.0)
            at = write_figure(out, _say(out, at, phrases, first_name + member), ruls[member])
            at = write_figure(out, _say(out, at, phrases, _WEIGHT), weight / _MILLION)
            at = write_figure(out, _say(out, at, phrases, _BIAS), columns.bias[index, member])
            out[at], out[at + 1], at = _BRACE, _COMMA, at + 2
    return _before_last_comma(out, at)


@stage
def _write_flags(out: Array, at: int, phrases: _Phrases, flags: int) -> int:
    for flag in range(_FAULT - _FLAG):
        if flags >> flag & 1:
            at = _say(out, at, phrases, _FLAG + flag)
    return _close(out, at, _BRACKET)


@stage
def _write_faults(out: Array, at: int, phrases: _Phrases, faults: Array) -> int:
    first_name = len(phrases.sizes) - len(faults)
    for signal in range(len(faults)):
        if faults[signal]:
            at = _say(out, _say(out, at, phrases, first_name + signal), phrases, _FAULT + faults[signal])
    return _close(out, at, _BRACE)


@stage
def _close(out: Array, at: int, mark: int) -> int:
    at = _before_last_comma(out, at)
    out[at] = mark
    return at + 1
