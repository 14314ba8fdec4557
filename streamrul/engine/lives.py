"""Ordered readings to ticks: conditioning, resampling, and where each life starts and ends."""

import math
from typing import NamedTuple

import numpy as np

from streamrul.arrays import Array, Arrays, Layout, Record
from streamrul.compiled import kernel
from streamrul.conditioning.hampel import HAMPEL, hampel
from streamrul.conditioning.onset import BLOCKS, level_left_normal, window_rose
from streamrul.conditioning.scaling import BASELINE_READINGS, RELATIVE, STANDARDISED, Scaling, nearest_regime
from streamrul.conditioning.wear import WEAR, follow, has_crossed, is_replaced, is_worn_out, looks_renewed
from streamrul.config.fleet import Fleet
from streamrul.engine.gate import AGE, EVENT, STAMPED, TIME, VALUES, Ordered
from streamrul.members.base import Context, Ticks
from streamrul.randomness import mix
from streamrul.records import Event, Flag, Status

LIFE = np.dtype(
    [
        ("number", "i8"),
        ("seq", "i8"),
        ("step", "i8"),
        ("open", "i8"),
        ("stamped", "i8"),
        ("flags", "i8"),
        ("start", "f8"),
        ("time", "f8"),
        ("tick_time", "f8"),
        ("onset", "f8"),  # an age, as is the next; NaN until it happens
        ("failed_at", "f8"),
    ]
)
_CHANNEL = np.dtype(
    [
        ("held", "f8"),
        ("sum", "f8"),
        ("count", "f8"),
        ("raw_sum", "f8"),
        ("raw_count", "f8"),
        ("baseline_sum", "f8"),
        ("baseline_count", "f8"),
    ]
)
MARK = np.dtype(
    [
        ("source", "i8"),
        ("life", "i8"),
        ("seq", "i8"),
        ("time", "f8"),
        ("stamped", "?"),
        ("status", "i1"),
        ("flags", "i4"),
        ("ending", "i1"),
        ("ended_in_failure", "?"),
        ("duration", "f8"),
    ],
    align=True,
)
"""What an update needs besides the tick, and whether a life ends there."""
GOES_ON, ENDS_HERE, ENDED_BEFORE = range(3)
_LEAST_SPIKE = 0.01  # of the way from new to the threshold
_FAILURE, _REPLACEMENT = int(Event.FAILURE), int(Event.REPLACEMENT)
_HEALTHY, _DEGRADING, _FAILED = int(Status.HEALTHY), int(Status.DEGRADING), int(Status.FAILED)
_OUTLIER, _LATE, _REPLACED = int(Flag.OUTLIER), int(Flag.LATE_READING), int(Flag.REPLACED)


class Rules(NamedTuple):
    direction: Array  # [channel]
    threshold: Array
    is_condition: Array
    indicator: int
    normal_margin: float
    tick: float
    deviations: float
    onset_window: float
    detect_replacement: bool
    average_raw: bool


class Conditioned(NamedTuple):
    ticks: Ticks
    marks: Array
    raw: Array  # [tick, signal]: as measured
    too_old: Array  # the sources of late readings that belong to an earlier life


class _State(NamedTuple):
    life: Array
    channel: Array
    hampel: Array
    window: Array
    wear: Array
    blocks: Array


def lives_layout(fleet: Fleet, context: Context) -> Layout:
    channels = len(context.channels)
    return {
        "life": ((), LIFE),
        "channel": ((channels,), _CHANNEL),
        "hampel": ((channels,), HAMPEL),
        "window": ((channels, fleet.hampel.window), "f8"),
        "wear": ((channels,), WEAR),
        "blocks": ((), BLOCKS),
    }


def rules_of(fleet: Fleet, context: Context, scaling: Scaling, fitted: bool) -> Rules:
    indicator = context.channels[context.indicator]
    return Rules(
        direction=np.array([channel.direction for channel in context.channels], np.float64),
        threshold=np.array([channel.threshold for channel in context.channels]),
        is_condition=np.array([channel.is_condition for channel in context.channels]),
        indicator=context.indicator,
        normal_margin=float(indicator.direction * (indicator.normal - indicator.threshold)),
        tick=fleet.tick,
        deviations=fleet.hampel.deviations,
        onset_window=fleet.onset_window or 0.0,
        detect_replacement=fleet.detect_replacement and 0 <= context.indicator < len(fleet.signals),
        # The mean of readings from different regimes belongs to none of them.
        average_raw=not fleet.conditions or (fitted and len(scaling.centre) == 1),
    )


def condition(rules: Rules, scaling: Scaling, state: Arrays, keys: Array, ordered: Ordered) -> Conditioned:
    size, channels = len(ordered.row), len(rules.direction)
    ticks = Ticks(
        row=np.empty(size, np.int64),
        step=np.empty(size, np.int64),
        age=np.empty(size),
        dt=np.empty(size),
        values=np.empty((size, channels)),
        held=np.empty((size, channels)),
        delay=np.empty(size),
        since_onset=np.empty(size),
        key=np.empty(size, np.uint64),
    )
    marks, raw = np.zeros(size, MARK), np.empty((size, len(scaling.mode)))
    too_old = np.zeros(size, np.bool_)
    count = _condition(rules, scaling, _State(**state), keys, ordered, ticks, marks, raw, too_old)
    return Conditioned(ticks.take(slice(count)), marks[:count], raw[:count], ordered.source[too_old])


@kernel
def _condition(
    rules: Rules,
    scaling: Scaling,
    state: _State,
    keys: Array,
    ordered: Ordered,
    ticks: Ticks,
    marks: Array,
    raw: Array,
    too_old: Array,
) -> int:
    lives, channels, filters, windows, wears, blocks = state
    readings, signals, main = ordered.readings, len(scaling.mode), rules.indicator
    direction, threshold, is_condition, health = (
        rules.direction,
        rules.threshold,
        rules.is_condition,
        scaling.health,
    )
    scaled, conditions = np.empty(len(direction)), np.empty(len(scaling.conditions))
    scratch = np.empty(windows.shape[2])
    count = 0
    for index in range(len(ordered.row)):
        row, delay = ordered.row[index], ordered.delay[index]
        life, mark, event = lives[row], marks[count], int(readings[index, EVENT])
        measured_at, given_age = readings[index, TIME], readings[index, AGE]
        time = life["time"] if delay > 0.0 else measured_at
        if delay > 0.0 and (not life["open"] or measured_at < life["start"]):
            too_old[index] = True
            continue
        if ordered.rewound[index] and life["open"]:
            _begin(state, row, time, life["start"] if life["start"] <= time else time)
        elif not life["open"]:
            if event and math.isnan(given_age) and np.isnan(readings[index, VALUES:]).all():
                continue  # such as the log entry for fitting the first part
            _begin(state, row, time, time if math.isnan(given_age) else time - given_age)
        life["stamped"] = readings[index, STAMPED] != 0
        _scale(scaling, channels, row, readings, index, conditions, scaled)

        if rules.detect_replacement and not event and not math.isnan(scaled[main]):
            wear, noise = wears[row, main], filters[row, main]["noise"]
            if looks_renewed(wear, direction[main] * (scaled[main] - threshold[main]), noise, measured_at):
                if is_replaced(wear, measured_at, rules.tick):
                    start = wear["low_since"]
                    _end(life, mark, ENDED_BEFORE, is_worn_out(wear, noise), start - life["start"])
                    _begin(state, row, time, start)
                    _scale(scaling, channels, row, readings, index, conditions, scaled)
                    life["flags"] |= _REPLACED
                else:
                    scaled[main] = np.nan  # in doubt: it belongs to neither life
                    life["flags"] |= _OUTLIER
        life["time"] = time
        age = time - life["start"]

        informs_health = False
        for at in range(len(direction)):
            if at == signals:
                scaled[at] = _health(health, channels, row) if informs_health else np.nan
            value, channel, hampel_state = scaled[at], channels[row, at], filters[row, at]
            if math.isnan(value):
                continue
            clean, noise = value, hampel_state["noise"]
            if not is_condition[at]:
                least = _LEAST_SPIKE * abs(wears[row, at]["best"]) if direction[at] != 0.0 else 0.0
                clean = hampel(hampel_state, windows[row, at], scratch, value, rules.deviations, least)
            if direction[at] != 0.0:
                wear = wears[row, at]
                if at < signals and math.isnan(life["failed_at"]):
                    margin = direction[at] * (value - threshold[at])
                    if has_crossed(wear, margin, noise, measured_at):
                        life["failed_at"] = wear["crossed_at"] - life["start"]
                margin = direction[at] * (clean - threshold[at])
                follow(wear, margin, noise)
                if at == main and math.isnan(life["onset"]):
                    if rules.onset_window > 0.0 and window_rose(
                        blocks[row], margin, noise, age, rules.onset_window
                    ):
                        life["onset"] = max(age - rules.onset_window, 0.0)
                    elif level_left_normal(wear, hampel_state["noise"], rules.normal_margin):
                        life["onset"] = age
            spike = clean != value and direction[at] != 0.0
            if spike:
                life["flags"] |= _OUTLIER
            channel["held"] = clean
            channel["sum"] += clean
            channel["count"] += 1.0
            if at < signals:
                informs_health |= len(health) > 0 and health[at] != 0.0
                if not rules.average_raw:
                    channel["raw_sum"] = channel["raw_count"] = 0.0
                if not spike:
                    channel["raw_sum"] += readings[index, VALUES + at]
                    channel["raw_count"] += 1.0

        if delay > 0.0:
            life["flags"] |= _LATE
        if event or delay > 0.0 or life["step"] == 0 or _is_due(life["tick_time"], time, rules.tick):
            _emit(life, channels, row, keys[row], delay, ticks, raw, mark, count)
            mark["source"] = ordered.source[index]
            if event == _FAILURE:
                mark["status"], life["failed_at"] = _FAILED, np.nan  # the event knows better than the signal
            elif event == _REPLACEMENT:
                mark["flags"] |= _REPLACED
            if event:
                _end(life, mark, ENDS_HERE, event == _FAILURE, age - delay)
            count += 1
    return count


@kernel
def _is_due(previous: float, time: float, tick: float) -> bool:
    """A tick falls on the first reading at or after each multiple of `tick`, give or take rounded times."""
    return bool(tick == 0.0 or np.floor(time / tick + 0.01) > np.floor(previous / tick + 0.01))


@kernel
def _begin(state: _State, row: int, time: float, start: float) -> None:
    life, blocks = state.life[row], state.blocks[row]
    life["open"], life["step"], life["flags"] = 1, 0, 0
    life["start"], life["tick_time"] = start, time
    life["onset"] = life["failed_at"] = np.nan
    blocks["sum"] = blocks["count"] = blocks["earlier_count"] = 0.0
    for at in range(state.channel.shape[1]):
        channel, hampel_state, wear = state.channel[row, at], state.hampel[row, at], state.wear[row, at]
        channel["held"] = np.nan
        channel["sum"] = channel["count"] = channel["raw_sum"] = channel["raw_count"] = 0.0
        channel["baseline_sum"] = channel["baseline_count"] = 0.0
        hampel_state["seen"] = hampel_state["run"] = wear["seen"] = wear["worn_run"] = wear["low_run"] = 0
        hampel_state["noise"] = wear["climb"] = wear["evidence"] = 0.0


@kernel
def _end(life: Record, mark: Record, ending: int, failed: bool, age: float) -> None:
    crossed = not math.isnan(life["failed_at"])
    mark["ending"], mark["ended_in_failure"] = ending, failed or crossed
    mark["duration"] = life["failed_at"] if crossed else age
    life["open"] = 0
    life["number"] += 1


@kernel
def _scale(
    scaling: Scaling, channels: Array, row: int, readings: Array, index: int, conditions: Array, scaled: Array
) -> None:
    for at in range(len(conditions)):
        value = readings[index, VALUES + scaling.conditions[at]]
        if math.isnan(value):
            value = channels[row, scaling.conditions[at]]["held"]
        conditions[at] = scaling.usual[at] if math.isnan(value) else value
    regime = nearest_regime(conditions, scaling.centre, scaling.spread) if len(scaling.centre) > 1 else 0
    for signal in range(len(scaling.mode)):
        value, mode = readings[index, VALUES + signal], scaling.mode[signal]
        if mode in (STANDARDISED, RELATIVE) and not math.isnan(value):
            expected = scaling.offset[regime, signal]
            for at in range(len(conditions)):
                expected += scaling.slope[regime, signal, at] * (conditions[at] - scaling.centre[regime, at])
            if mode == STANDARDISED:
                value = (value - expected) / scaling.scale[regime, signal]
            else:
                value = _relative(channels[row, signal], value / expected, scaling.trust[signal])
        scaled[signal] = value if abs(value) < 1e30 else np.nan


@kernel
def _relative(channel: Record, value: float, trust: float) -> float:
    """As a multiple of the asset's new value: the fleet's, corrected by its own first readings."""
    count = channel["baseline_count"]
    plausible = trust + count < 2.0 or 0.7 < value * (trust + count) / (trust + channel["baseline_sum"]) < 1.4
    if count < BASELINE_READINGS:
        channel["baseline_sum"] += value if plausible else (trust + channel["baseline_sum"]) / (trust + count)
        channel["baseline_count"] += 1.0
    return float(value * (trust + channel["baseline_count"]) / (trust + channel["baseline_sum"]))


@kernel
def _health(weights: Array, channels: Array, row: int) -> float:
    index = weights[-1]
    for signal in range(len(weights) - 1):
        if not math.isnan(channels[row, signal]["held"]):
            index += weights[signal] * channels[row, signal]["held"]
    return float(index)


@kernel
def _emit(
    life: Record,
    channels: Array,
    row: int,
    key: np.uint64,
    delay: float,
    ticks: Ticks,
    raw: Array,
    mark: Record,
    at: int,
) -> None:
    age = life["time"] - life["start"]
    ticks.row[at], ticks.step[at], ticks.age[at] = row, life["step"], age
    ticks.dt[at], ticks.delay[at] = life["time"] - life["tick_time"], delay
    ticks.since_onset[at] = age - life["onset"]
    ticks.key[at] = mix(mix(key, life["number"]), life["step"])
    for index in range(channels.shape[1]):
        channel = channels[row, index]
        ticks.values[at, index] = channel["sum"] / channel["count"] if channel["count"] else np.nan
        ticks.held[at, index] = channel["held"]
        if index < raw.shape[1]:
            raw[at, index] = channel["raw_sum"] / channel["raw_count"] if channel["raw_count"] else np.nan
        channel["sum"] = channel["count"] = channel["raw_sum"] = channel["raw_count"] = 0.0
    mark["life"], mark["seq"], mark["time"] = life["number"], life["seq"], life["time"]
    mark["stamped"], mark["flags"] = life["stamped"] != 0, life["flags"]
    if math.isnan(life["failed_at"]):
        mark["status"] = _HEALTHY if math.isnan(life["onset"]) else _DEGRADING
    else:
        mark["status"] = _FAILED
    life["seq"] += 1
    life["step"] += 1
    life["tick_time"], life["flags"] = life["time"], 0
