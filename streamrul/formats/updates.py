"""From updates to their JSON. The text that a batch shares is prepared once; a kernel fills in the rest."""

import math
from functools import lru_cache

import numpy as np
import orjson

from streamrul.arrays import Array
from streamrul.compiled import kernel
from streamrul.config.inputs import SECONDS_PER_UNIT
from streamrul.formats.digits import write_figure, write_instant, write_whole
from streamrul.records import P50, QUANTILE_NAMES, Flag, Status, Updates

SCHEMA = 1

# Positions in the table of phrases. The horizons' and the members' follow the last.
(_HEAD, _LIFE, _SEQ, _TIME, _TIMESTAMP, _NO_RUL, _MEAN, _FAILURE_AT, _P_FAIL) = range(9)
(_MEMBERS, _WEIGHT, _BIAS, _FLAGS, _TAIL, _STATUS) = range(9, 15)
_QUANTILE = _STATUS + len(Status)
_FLAG = _QUANTILE + len(QUANTILE_NAMES)
_HORIZON = _FLAG + len(Flag)
_QUOTE, _BACKSLASH, _COMMA, _BRACE, _BRACKET, _POINT, _ZERO = b'"\\,}].0'
_MILLION = 1_000_000


def encode_updates(updates: Updates) -> list[bytes]:
    return encode_lines(updates).split(b"\n")[:-1]


def encode_lines(updates: Updates) -> bytes:
    """JSON Lines."""
    if not len(updates):
        return b""
    text, starts = _phrases(
        updates.fleet, updates.unit, updates.model, updates.horizons, updates.member_names
    )
    time = np.ascontiguousarray(updates.time, np.float64)
    # orjson knows how to escape an id, and the shortest digits that give a time back exactly.
    assets = np.frombuffer(orjson.dumps(updates.assets), np.uint8)
    times = np.frombuffer(orjson.dumps(time, option=orjson.OPT_SERIALIZE_NUMPY), np.uint8)
    longest = len(text) + 256 + 17 * len(updates.horizons) + 80 * len(updates.member_names)
    out = np.empty(len(updates) * longest + len(assets) + len(times), np.uint8)
    whole = (updates.life, updates.seq, updates.status, updates.flags, updates.stamped)
    figures = (
        updates.mean,
        updates.quantiles,
        updates.p_fail,
        updates.member_rul,
        updates.weights,
        updates.bias,
    )
    size = _encode(
        out,
        text,
        starts,
        assets,
        times,
        time,
        SECONDS_PER_UNIT.get(updates.unit, 1.0),
        np.array(whole, np.int64),
        *(np.ascontiguousarray(column, np.float64) for column in figures),
    )
    return out[:size].tobytes()


def horizon_name(horizon: float) -> str:
    return repr(float(horizon)).removesuffix(".0")


@lru_cache(maxsize=256)
def _phrases(
    fleet: str, unit: str, model: str, horizons: tuple[float, ...], members: tuple[str, ...]
) -> tuple[Array, Array]:
    def quoted(text: str) -> str:
        return orjson.dumps(text).decode()

    phrases = [
        f'{{"schema":{SCHEMA},"fleet":{quoted(fleet)},"asset":',
        *(',"life":', ',"seq":', ',"time":', ',"timestamp":"', "null", '{"mean":', ',"failure_at":'),
        *(',"p_fail":{', '},"members":{', ',"weight":', ',"bias":', '},"flags":['),
        f'],"model":{quoted(model)}}}\n',
        *(f',"status":"{status.name.lower()}","unit":{quoted(unit)},"rul":' for status in Status),
        *(f',"{name}":' for name in QUANTILE_NAMES),
        *(f'"{str(flag.name).lower()}",' for flag in Flag),
        *(f'"{horizon_name(horizon)}":' for horizon in horizons),
        *(f'{quoted(name)}:{{"rul":' for name in members),
    ]
    encoded = [phrase.encode() for phrase in phrases]
    return np.frombuffer(b"".join(encoded), np.uint8), np.cumsum([0, *map(len, encoded)])


@kernel
def _copy(out: Array, at: int, source: Array, start: int, stop: int) -> int:
    for offset in range(stop - start):
        out[np.uint64(at + offset)] = source[np.uint64(start + offset)]
    return at + stop - start


@kernel
def _encode(
    out: Array,
    text: Array,
    starts: Array,
    assets: Array,
    times: Array,
    time: Array,
    unit_seconds: float,
    whole: Array,
    mean: Array,
    quantiles: Array,
    p_fail: Array,
    member_rul: Array,
    weights: Array,
    bias: Array,
) -> int:
    def say(at: int, phrase: int) -> int:
        return _copy(out, at, text, starts[phrase], starts[phrase + 1])

    at, asset_at, time_at = 0, 1, 1
    horizons, members = p_fail.shape[1], weights.shape[1]
    millionths = np.zeros(members)
    for index in range(len(time)):
        life, seq, status, flags, stamped = (
            whole[0, index], whole[1, index], whole[2, index], whole[3, index], whole[4, index]
        )  # fmt: skip
        stop = asset_at + 1
        while assets[stop] != _QUOTE:
            stop += 2 if assets[stop] == _BACKSLASH else 1
        at, asset_at = _copy(out, say(at, _HEAD), assets, asset_at, stop + 1), stop + 2
        at = write_whole(out, say(at, _LIFE), life)
        at = write_whole(out, say(at, _SEQ), seq)
        stop = time_at
        while times[stop] != _COMMA and times[stop] != _BRACKET:
            stop += 1
        at, time_at = _copy(out, say(at, _TIME), times, time_at, stop), stop + 1
        if out[at - 2] == _POINT and out[at - 1] == _ZERO:
            at -= 2
        if stamped:
            at = write_instant(out, say(at, _TIMESTAMP), time[index] * unit_seconds)
            out[at], at = _QUOTE, at + 1

        at = say(at, _STATUS + status)
        known = not math.isnan(mean[index])
        if known:
            at = write_figure(out, say(at, _MEAN), mean[index])
            for level in range(quantiles.shape[1]):
                at = write_figure(out, say(at, _QUANTILE + level), quantiles[index, level])
            out[at], at = _BRACE, at + 1
        else:
            at = say(at, _NO_RUL)
        if stamped:
            at = say(at, _FAILURE_AT)
            failure = (time[index] + quantiles[index, P50]) * unit_seconds
            if known and not math.isnan(failure):
                out[at] = _QUOTE
                at = write_instant(out, at + 1, failure)
                out[at], at = _QUOTE, at + 1
            else:
                at = say(at, _NO_RUL)

        at = say(at, _P_FAIL)
        for horizon in range(horizons):
            at = write_figure(out, say(at, _HORIZON + horizon), p_fail[index, horizon])
            out[at], at = _COMMA, at + 1
        at = say(at - (out[at - 1] == _COMMA), _MEMBERS)

        # The largest weight takes up the others' rounding, so that the sum stays as it was.
        largest, excess = 0, 0.0
        for member in range(members):
            weight = 0.0 if math.isnan(member_rul[index, member]) else weights[index, member] * _MILLION
            millionths[member] = np.rint(weight)
            excess += millionths[member] - weight
            if millionths[member] > millionths[largest]:
                largest = member
        for member in range(members):
            if not math.isnan(member_rul[index, member]):
                weight = millionths[member] - (np.rint(excess) if member == largest else 0.0)
                at = write_figure(out, say(at, _HORIZON + horizons + member), member_rul[index, member])
                at = write_figure(out, say(at, _WEIGHT), weight / _MILLION)
                at = write_figure(out, say(at, _BIAS), bias[index, member])
                out[at], out[at + 1], at = _BRACE, _COMMA, at + 2
        at = say(at - (out[at - 1] == _COMMA), _FLAGS)
        for flag in range(_HORIZON - _FLAG):
            if flags >> flag & 1:
                at = say(at, _FLAG + flag)
        at = say(at - (out[at - 1] == _COMMA), _TAIL)
    return at
