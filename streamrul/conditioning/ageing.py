"""Moves a life's clock to a reading. Its age advances only while the asset runs."""

import math

import numpy as np

from streamrul.arrays import Array, Record
from streamrul.compiled import stage
from streamrul.conditioning.gaps import (
    add_change,
    is_gap,
    mark_gap,
    open_across,
    open_gap,
    stood_for,
    weigh_gap,
)
from streamrul.conditioning.rules import Rules
from streamrul.conditioning.state import ALL_SIGNALS, REOPENED, REVISED, State, ask, span_of

_CLOCK_ERROR = 100.0  # times the asset's age: a first gap so long is a clock being set, and no standstill
_LONGEST_LIFE = 3.0  # typical lives
_WILD_FIRST_INTERVAL, _VOTES = 1e4, 8  # so many readings outvote a first interval so many times theirs
_RESUMED_WITHIN = 10.0  # intervals of where the old clock would be


@stage
def advance(rules: Rules, state: State, row: int, time: float, scaled: Array, request: Record) -> None:
    """The time since the last reading was spent as that reading said, unless it is a gap."""
    life, gap = state.life[row], state.gap[row]
    dt = max(time - life["time"], 0.0)
    if life["stopped"]:
        life["idle"] += dt
        life["stood"] += dt
        life["time"] = time
        return
    if life["readings"] == 1:
        mark_gap(gap, life)
        gap["length"] = dt
    is_new_gap = _has_values(scaled) and is_gap(gap, dt, _shortest_interval(state, row))
    if is_new_gap or (dt > _LONGEST_LIFE * rules.typical_life > 0.0 and _has_values(scaled)):
        is_new_gap = _begin_gap(rules, state, row, time, request)
    life["time"] = time
    if gap["open_for"] > 0:
        _judge_gap(rules, state, row, scaled, is_new_gap, request)
    elif life["readings"] == _VOTES and gap["time"] == life["start"] + gap["age"]:
        _outvote_first_time(life, gap, request)
    life["age"] = max(time - life["start"] - life["idle"], life["age"])


@stage
def _has_values(scaled: Array) -> bool:
    """A bare event may be logged long after it happened, and that is no standstill."""
    has_values = False
    for at in range(len(scaled)):
        has_values |= not math.isnan(scaled[at])
    return has_values


@stage
def _shortest_interval(state: State, row: int) -> float:
    shortest = np.inf
    for at in range(state.course.shape[1]):
        if state.course[row, at]["seen"] > 1 and state.course[row, at]["interval"] > 0.0:
            shortest = min(shortest, state.course[row, at]["interval"])
    return shortest


@stage
def _begin_gap(rules: Rules, state: State, row: int, time: float, request: Record) -> bool:
    """False where it was the clock that jumped."""
    life, gap = state.life[row], state.gap[row]
    length = time - life["time"] - gap["usual"] * (life["readings"] > 1)
    mark_gap(gap, life)
    gap["open_for"], life["since_start"] = 0, 0
    is_resumed = abs(time - life["old_clock"] - life["age"]) < _RESUMED_WITHIN * gap["usual"]
    if is_resumed and life["follows_counter"]:
        ask(request, REOPENED, ALL_SIGNALS, 0.0, 0.0, 0.0)
    is_wild = life["gaps"] == 0 and length > _CLOCK_ERROR * life["age"]
    life["gaps"] += 1
    if is_resumed or (is_wild and not length < _LONGEST_LIFE * rules.typical_life):
        life["start"] += length
        life["old_clock"] = np.nan
        return False
    if rules.gap_odds == -np.inf:
        return False
    open_gap(gap, length, rules.gap_odds, rules.typical_life)
    for at in range(state.across.shape[1]):
        span, noise = span_of(rules.channels[at], state.wear[row, at]), state.hampel[row, at]["noise"]
        open_across(state.across[row, at], state.course[row, at], gap, noise, span, rules.typical_life)
    return True


@stage
def _judge_gap(rules: Rules, state: State, row: int, scaled: Array, is_first: bool, request: Record) -> None:
    life, gap = state.life[row], state.gap[row]
    gap["open_for"] -= 1
    ran_since = life["time"] - life["start"] - life["idle"] - gap["age"] - (gap["length"] - gap["stood"])
    for at in range(state.across.shape[1]):
        if not math.isnan(scaled[at]):
            add_change(state.across[row, at], scaled[at] + state.jump[row, at]["offset"], ran_since)
    weigh_gap(gap, state.across[row], ran_since)
    more = stood_for(gap, rules.gap_odds, is_first) - gap["stood"]
    if more != 0.0 and (is_first or ask(request, REVISED, ALL_SIGNALS, gap["age"], gap["age"], -more)):
        gap["stood"] += more
        life["idle"] += more
        life["stood"] += more
        life["age"] = gap["age"]


@stage
def _outvote_first_time(life: Record, gap: Record, request: Record) -> None:
    """A first reading stamped long ago, as by a clock that had not been set."""
    interval = (life["time"] - gap["time"] - gap["length"]) / (_VOTES - 1)
    wrong = gap["length"] - interval
    if wrong > _WILD_FIRST_INTERVAL * interval > 0.0 and ask(
        request, REVISED, ALL_SIGNALS, gap["age"], gap["age"], -wrong
    ):
        life["start"] += wrong
        life["age"], gap["usual"] = gap["age"], interval


@stage
def rewind(life: Record, gap: Record, time: float, to_zero: bool, request: Record) -> None:
    """The clock had been wrong, and the life goes on from this earlier time."""
    if (
        gap["time"] <= time and life["readings"] > 1 and not to_zero
    ):  # the readings since the last gap were the wrong ones
        ask(request, REVISED, ALL_SIGNALS, gap["age"], np.inf, 0.0)
        life["time"], life["age"], life["idle"], life["start"] = (
            gap["time"],
            gap["age"],
            gap["idle"],
            gap["start"],
        )
        life["gaps"] = 0
    else:
        life["old_clock"] = life["time"] - life["age"]
        life["start"] += time - gap["usual"] - life["time"]
        life["time"] = time - gap["usual"]
    gap["open_for"], gap["evidence"], gap["was_long"] = 0, 0.0, 1
