"""Ordered readings to ticks: the loop that joins the stages."""

import math
from typing import NamedTuple

import numpy as np

from streamrul.arrays import Array, Arrays, Layout, Record
from streamrul.channels import Context
from streamrul.compiled import kernel, stage
from streamrul.conditioning.crossing import has_crossed
from streamrul.conditioning.lives import (
    ENDED_BEFORE,
    LIFE,
    MARK,
    apply_event,
    end_life,
    mark_update,
    open_life,
)
from streamrul.conditioning.onset import BLOCKS, clear_blocks, find_onset
from streamrul.conditioning.ordering import AGE, EVENT, STAMPED, TIME, VALUES, Ordered
from streamrul.conditioning.replacement import is_replaced, is_worn_out, looks_renewed
from streamrul.conditioning.resampling import CHANNEL, add_raw, add_value, clear_channel, is_due, write_tick
from streamrul.conditioning.scaling import Scaling, health_index, scale_reading
from streamrul.conditioning.spikes import HAMPEL, LEAST_SPIKE, clear_filter, hampel
from streamrul.conditioning.wear import WEAR, clear_wear, follow
from streamrul.config.fleet import Fleet
from streamrul.records import Flag
from streamrul.ticks import Ticks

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
        "channel": ((channels,), CHANNEL),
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
    scaled, conditions = np.empty(len(rules.direction)), np.empty(len(scaling.conditions))
    scratch = np.empty(state.window.shape[2])
    count = 0
    for index in range(len(ordered.row)):
        row, delay, reading = ordered.row[index], ordered.delay[index], ordered.readings[index]
        life, mark, event = state.life[row], marks[count], int(reading[EVENT])
        time = life["time"] if delay > 0.0 else reading[TIME]
        too_old[index] = delay > 0.0 and (not life["open"] or reading[TIME] < life["start"])
        if too_old[index] or not _enter_life(state, row, reading, time, ordered.rewound[index]):
            continue
        scale_reading(scaling, state.channel, row, reading[VALUES:], conditions, scaled)
        if not event and _renew(rules, state, row, reading[TIME], time, scaled, mark):
            scale_reading(scaling, state.channel, row, reading[VALUES:], conditions, scaled)
        life["time"] = time
        for at in range(len(scaled)):
            if at == len(scaling.mode):
                scaled[at] = health_index(scaling.health, state.channel, row, scaled)
            if not math.isnan(scaled[at]):
                _take_in(rules, state, row, at, scaled[at], reading, scratch)
        if delay > 0.0:
            life["flags"] |= _LATE
        if event or delay > 0.0 or life["step"] == 0 or is_due(life["tick_time"], time, rules.tick):
            write_tick(life, state.channel, row, keys[row], delay, ticks, raw, count)
            mark_update(life, mark)
            mark["source"] = ordered.source[index]
            if event:
                apply_event(life, mark, event, time - life["start"] - delay)
            count += 1
    return count


@stage
def _enter_life(state: _State, row: int, reading: Array, time: float, rewound: bool) -> bool:
    """Begin a life where none is open. False for a bare event, such as the fitting of the first part."""
    life, given_age = state.life[row], reading[AGE]
    if rewound and life["open"]:
        _begin(state, row, time, min(life["start"], time))
    elif not life["open"]:
        is_bare = math.isnan(given_age)
        for column in range(VALUES, len(reading)):
            is_bare &= math.isnan(reading[column])
        if reading[EVENT] and is_bare:
            return False
        _begin(state, row, time, time if math.isnan(given_age) else time - given_age)
    life["stamped"] = reading[STAMPED] != 0
    return True


@stage
def _begin(state: _State, row: int, time: float, start: float) -> None:
    open_life(state.life[row], time, start)
    clear_blocks(state.blocks[row])
    for at in range(state.channel.shape[1]):
        clear_channel(state.channel[row, at])
        clear_filter(state.hampel[row, at])
        clear_wear(state.wear[row, at])


@stage
def _renew(
    rules: Rules, state: _State, row: int, measured_at: float, time: float, scaled: Array, mark: Record
) -> bool:
    """Begin a new life if the indicator shows a new part. A reading in doubt belongs to neither life."""
    main = rules.indicator
    if not rules.detect_replacement or math.isnan(scaled[main]):
        return False
    life, wear, noise = state.life[row], state.wear[row, main], state.hampel[row, main]["noise"]
    if not looks_renewed(
        wear, rules.direction[main] * (scaled[main] - rules.threshold[main]), noise, measured_at
    ):
        return False
    if not is_replaced(wear, measured_at, rules.tick):
        scaled[main] = np.nan
        life["flags"] |= _OUTLIER
        return False
    start = wear["low_since"]
    end_life(life, mark, ENDED_BEFORE, is_worn_out(wear, noise), start - life["start"])
    _begin(state, row, time, start)
    life["flags"] |= _REPLACED
    return True


@stage
def _take_in(
    rules: Rules, state: _State, row: int, at: int, value: float, reading: Array, scratch: Array
) -> None:
    """One channel's value: filter it, follow its wear, and add it to the coming tick."""
    clean, noise, has_threshold = value, state.hampel[row, at]["noise"], rules.direction[at] != 0.0
    if not rules.is_condition[at]:
        least = LEAST_SPIKE * abs(state.wear[row, at]["best"]) if has_threshold else 0.0
        clean = hampel(state.hampel[row, at], state.window[row, at], scratch, value, rules.deviations, least)
    if has_threshold:
        _follow_wear(rules, state, row, at, value, clean, noise, reading)
    is_spike = clean != value and has_threshold
    if is_spike:
        state.life[row]["flags"] |= _OUTLIER
    add_value(state.channel[row, at], clean)
    if VALUES + at < len(reading):
        add_raw(state.channel[row, at], reading[VALUES + at], is_spike, rules.average_raw)


@stage
def _follow_wear(
    rules: Rules, state: _State, row: int, at: int, value: float, clean: float, noise: float, reading: Array
) -> None:
    life, wear, direction, threshold = (
        state.life[row],
        state.wear[row, at],
        rules.direction[at],
        rules.threshold[at],
    )
    can_fail = VALUES + at < len(reading) and math.isnan(life["failed_at"])  # the health index cannot
    if can_fail and has_crossed(wear, direction * (value - threshold), noise, reading[TIME]):
        life["failed_at"] = wear["crossed_at"] - life["start"]
    margin = direction * (clean - threshold)
    follow(wear, margin, noise)
    if at == rules.indicator and math.isnan(life["onset"]):
        noises, age = (noise, state.hampel[row, at]["noise"]), life["time"] - life["start"]
        life["onset"] = find_onset(
            state.blocks[row], wear, margin, noises, age, rules.onset_window, rules.normal_margin
        )
