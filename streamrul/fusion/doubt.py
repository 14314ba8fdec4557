"""Moves weight away from members that lean on a signal in doubt, in ways that no past life need have shown.

A signal is in doubt when it has gone unmeasured for unusually long, as an untrusted one does, or when it has
parted from the indicator further than in past lives. The indicator defines failure, so that one is believed.
Doubt is measured in the signal's usual travel over a life.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamrul.arrays import Array, Arrays, Layout, allocate, section
from streamrul.channels import Context
from streamrul.compiled import kernel, stage
from streamrul.distributions import MEDIAN
from streamrul.history import Life, stack
from streamrul.members.base import Member, predict_lives
from streamrul.members.common.knots import hats, knots_of, locate
from streamrul.ticks import Ticks

_MOST_SIGNALS, _MOST_LIVES, _PROBED_LIVES, _KNOTS = 6, 100, 3, 4
_MEMORY = 0.05  # of a typical life
_LOOSEST = (
    0.2  # of its travel: a symptom that strays further from the indicator in sound lives is not checked
)
_FIRST_ALARM, _FULL_ALARM = 2.0, 4.0  # in usual partings, or usual longest silences
_PROBE = 0.1  # the drift that shows how far a member leans on a signal
_SHARPNESS = 4.0  # in doubt, weights go as the squared error to this negative power
_MEASURED_AT, _COUNT, _LEVEL, _COMPARED_AT, _COMPARISONS, _PARTING = range(6)


class Signals(NamedTuple):
    """What sound signals do. The indicator is the first."""

    channels: Array
    life: Array  # one entry: the typical life
    travel: Array
    silence: Array  # the longest usual wait for a measurement
    knots: Array  # of the indicator
    expected: Array  # [signal, knot]
    parting: Array  # its usual size; inf where it is not checked


class Doubt:
    def __init__(self, learned: Arrays) -> None:
        self._signals = Signals(**section("signals", learned))
        self._reliance, self._errors = learned["reliance"], learned["errors"]  # [member, signal], [member]

    def layout(self) -> Layout:
        return _layout(self._signals)

    def step(self, state: Arrays, ticks: Ticks, weights: Array) -> Array:
        """Change `weights` [tick, member]. Returns the ticks at which the sources plainly disagree."""
        _, partings, silences = _follow(self._signals, state["signals"], ticks)
        return _shift(self._signals, self._reliance, self._errors, partings, silences, weights)


def _layout(signals: Signals) -> Layout:
    return {"signals": ((len(signals.channels), _PARTING + 1), "f8")}


def learn_signals(context: Context, lives: Sequence[Life]) -> Signals | None:
    """None where there is no second source: no declared threshold, or no symptom beside it."""
    main = context.indicator
    if main < 0 or context.channels[main].is_learned:
        return None
    lives = lives[:: len(lives) // _MOST_LIVES + 1]
    ticks = stack(lives)
    travel = {
        at: float(np.ptp(np.quantile(values, [0.02, 0.98])))
        for at, channel in enumerate(context.channels)
        if not channel.is_condition and len(values := ticks.values[np.isfinite(ticks.values[:, at]), at])
    }
    channels = [main, *(at for at in travel if at != main and travel[at])][:_MOST_SIGNALS]
    if len(channels) < 2 or not travel.get(main):
        return None
    life = np.median([life.duration for life in lives])
    waits = [[np.diff(each.measured(at)[0]).max(initial=_MEMORY * life) for each in lives] for at in channels]
    compared = np.isfinite(ticks.values[:, main])
    signals = Signals(
        np.array(channels),
        np.array([life]),
        np.array([travel[at] for at in channels]),
        np.quantile(waits, 0.9, axis=1),
        knots_of(ticks.values[compared, main], _KNOTS),
        np.zeros((len(channels), _KNOTS)),
        np.full(len(channels), np.inf),
    )
    levels = _follow(signals, allocate(_layout(signals), len(lives))["signals"], ticks)[0]
    for at in range(1, len(channels)):
        rows = compared & np.isfinite(levels[:, at])
        signals.expected[at] = np.linalg.lstsq(
            hats(ticks.values[rows, main], signals.knots), levels[rows, at]
        )[0]
    partings = _follow(signals, allocate(_layout(signals), len(lives))["signals"], ticks)[1]
    usual = np.sqrt(np.mean(partings[compared] ** 2, 0) * (1.0 + 2.0 / len(lives))) + 0.005
    signals.parting[1:] = np.where(usual < _LOOSEST, usual, np.inf)[1:]
    return signals


def reliance_of(member: Member, signals: Signals, lives: Sequence[Life]) -> Array:
    """[signal]: how far its log RUL moves when the signal drifts off by its whole travel."""
    lives = sorted(lives, key=lambda life: (not life.failed, life.duration <= 0))[:_PROBED_LIVES]

    def answers(probed: Sequence[Life]) -> Array:
        medians = np.concatenate(predict_lives(member, probed))[:, MEDIAN]
        return np.asarray(np.log(np.minimum(medians / signals.life[0], 10.0) + _MEMORY))

    def drifted(life: Life, at: int) -> Life:
        drift = np.zeros(life.ticks.values.shape)
        drift[:, signals.channels[at]] = (
            2 * _PROBE * signals.travel[at] * life.ticks.age / (life.duration or 1)
        )
        return replace(
            life, ticks=life.ticks._replace(values=life.ticks.values + drift, held=life.ticks.held + drift)
        )

    sound = answers(lives)
    moves = [answers([drifted(life, at) for life in lives]) - sound for at in range(len(signals.channels))]
    return np.asarray(np.nan_to_num(np.abs(moves)).mean(1) / _PROBE)


@kernel
def _follow(signals: Signals, states: Array, ticks: Ticks) -> tuple[Array, Array, Array]:
    """Each [tick, signal]: its smoothed level, its parting from the indicator, and the time it is silent."""
    shape = len(ticks.row), len(signals.channels)
    levels, partings, silences = np.empty(shape), np.empty(shape), np.empty(shape)
    memory = _MEMORY * signals.life[0]
    for tick in range(shape[0]):
        age, indicator = ticks.age[tick], ticks.values[tick, signals.channels[0]]
        for at in range(shape[1]):
            state, value = states[ticks.row[tick], at], ticks.values[tick, signals.channels[at]]
            if ticks.step[tick] == 0:
                state[:] = 0.0
                state[_MEASURED_AT] = state[_COMPARED_AT] = age
            if not math.isnan(value):
                _smooth(state, _MEASURED_AT, value, age, memory)
            if at and state[_COUNT] and not math.isnan(indicator) and age - state[_MEASURED_AT] <= memory:
                cell, part = locate(signals.knots, indicator)
                expected = (1.0 - part) * signals.expected[at, cell] + part * signals.expected[at, cell + 1]
                _smooth(state, _COMPARED_AT, (state[_LEVEL] - expected) / signals.travel[at], age, memory)
            levels[tick, at] = state[_LEVEL] if state[_COUNT] else np.nan
            partings[tick, at], silences[tick, at] = state[_PARTING], age - state[_MEASURED_AT]
    return levels, partings, silences


@stage
def _smooth(state: Array, first: int, value: float, age: float, memory: float) -> None:
    """A mean that forgets with time, held from `first` on as: when, how many, the mean."""
    state[first + 1] = state[first + 1] * math.exp((state[first] - age) / memory) + 1.0
    state[first + 2] += (value - state[first + 2]) / state[first + 1]
    state[first] = age


@kernel
def _shift(
    signals: Signals, reliance: Array, errors: Array, partings: Array, silences: Array, weights: Array
) -> Array:
    disagree, wary = np.zeros(len(weights), np.bool_), np.empty(len(errors))
    for tick in range(len(weights)):
        alarm = 0.0
        for member in range(len(errors)):
            wary[member] = errors[member] ** 2
        for at in range(len(signals.channels)):
            parted, silent = abs(partings[tick, at]), silences[tick, at]
            by_parting, by_silence = (
                _alarm(parted / signals.parting[at]),
                _alarm(silent / signals.silence[at]),
            )
            disagree[tick] |= by_parting == 1.0
            alarm = max(alarm, by_parting, by_silence)
            doubt = (parted if by_parting else 0.0) + (silent / signals.life[0] if by_silence else 0.0)
            for member in range(len(errors)):
                wary[member] += (reliance[member, at] * doubt) ** 2
        if alarm:
            total = wary_total = 0.0
            for member in range(len(errors)):
                wary[member] = wary[member] ** -_SHARPNESS
                total, wary_total = total + weights[tick, member], wary_total + wary[member]
            for member in range(len(errors)):
                weights[tick, member] += alarm * (total * wary[member] / wary_total - weights[tick, member])
    return disagree


@stage
def _alarm(size: float) -> float:
    return min(max((size - _FIRST_ALARM) / (_FULL_ALARM - _FIRST_ALARM), 0.0), 1.0)
