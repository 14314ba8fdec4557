"""One channel's way through the stages: spikes, wear, and into the coming tick."""

import math

import numpy as np

from streamrul.arrays import Record
from streamrul.compiled import stage
from streamrul.conditioning.course import follow_course
from streamrul.conditioning.crossing import has_crossed, has_recovered
from streamrul.conditioning.onset import clear_blocks, find_onset
from streamrul.conditioning.repair import is_measured
from streamrul.conditioning.resampling import add_raw, add_value, clear_channel
from streamrul.conditioning.rules import Rules
from streamrul.conditioning.scaling import Scaling, health_index
from streamrul.conditioning.spikes import LEAST_SPIKE, clear_filter, hampel
from streamrul.conditioning.state import ALL_SIGNALS, NOTHING, REPAIRED, REVISED, Scratch, State, ask, span_of
from streamrul.conditioning.trust import rests
from streamrul.conditioning.wear import clear_wear, follow
from streamrul.records import Flag

_OUTLIER = int(Flag.OUTLIER)


@stage
def clear_channels(state: State, row: int) -> None:
    clear_blocks(state.blocks[row])
    for at in range(state.channel.shape[1]):
        clear_channel(state.channel[row, at])
        clear_filter(state.hampel[row, at])
        clear_wear(state.wear[row, at])
        state.course[row, at]["seen"] = 0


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
    rule, life = rules.channels[at], state.life[row]
    wear, filtering = state.wear[row, at], state.hampel[row, at]
    noise, is_measured_here = filtering["noise"], at < len(work.values)
    if rule["direction"] != 0.0:
        least = LEAST_SPIKE * abs(wear["best"]) if wear["seen"] else 0.0
    else:  # counts and rare warnings are all spikes, and are what announces a failure
        least = np.inf if rests(rule, state.sensor[row, at]) else 0.0
    clean = hampel(filtering, state.window[row, at], work.window, value, rules.deviations, least)
    span = span_of(rule, wear)
    follow_course(state.course[row, at], age, clean, noise, span)
    if rule["direction"] == 0.0:
        return clean
    if is_measured_here:  # the health index has no hard limit
        watch_threshold(rule, state, row, at, age, value, noise, work.request[0])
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
def watch_threshold(
    rule: Record, state: State, row: int, at: int, age: float, value: float, noise: float, request: Record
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
        ask(request, REVISED, at, life["failed_at"] - 0.5 * state.course[row, at]["interval"], np.inf, 0.0)
        life["failed_at"] = np.nan


@stage
def _follow_repair(
    repair: Record, age: float, value: float, noise: float, span: float, request: Record
) -> None:
    if repair["is_pending"] and request["kind"] == NOTHING and is_measured(repair, age, value, noise, span):
        ask(request, REPAIRED, ALL_SIGNALS, repair["age"], np.inf, 0.0)
        request["level"] = repair["sum"] / repair["count"]
