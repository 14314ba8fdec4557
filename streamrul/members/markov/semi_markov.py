"""RUL from the asset's degradation state and the time it has spent there (Al-Dahidi, section 2.1)."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from pydantic import Field, PositiveFloat

from streamrul.arrays import Array, Arrays, Layout
from streamrul.channels import Context
from streamrul.compiled import kernel, stage
from streamrul.distributions import LEVELS
from streamrul.errors import CannotLearn
from streamrul.history import History, Life
from streamrul.members.base import CompiledMember, Member
from streamrul.members.common.patterns import Window, advance, learn_library, learn_window
from streamrul.members.markov.consensus import Clusters, find_states, nearest_centre
from streamrul.members.markov.sojourn import fit_sojourn
from streamrul.ticks import Ticks

_TRIALS = 4000
_SPENT_POINTS = 48
_RECORD = np.dtype([("state", "i8"), ("entered", "f8")])
VISIT = np.dtype([("state", "i8"), ("steps", "f8"), ("next", "i8")])
STILL_THERE = -1
"""A visit's `next` where the life was censored. Failure is the state after the last."""


class SemiMarkov(CompiledMember):
    class Settings(Member.Settings):
        signals: Annotated[tuple[str, ...], Field(min_length=1)] | None = None  # default: all
        window: PositiveFloat | None = None

    def __init__(self, context: Context, settings: Settings, learned: Arrays) -> None:
        super().__init__(context, settings, learned)
        self._window = Window.of(learned)
        self._clusters = Clusters(*(learned[name] for name in Clusters._fields))

    @classmethod
    def learn(cls, context: Context, settings: Settings, history: History) -> Arrays:
        if not history.failures:
            raise CannotLearn("it needs a life that ended in failure")
        channels = [context.find(name) for name in settings.signals or ()] or range(len(context.channels))
        window = learn_window(context, history.lives, channels, settings.window)
        segments, ages = _segments(window, history.lives)
        is_condition = np.array([context.channels[channel].is_condition for channel in channels])
        rng = np.random.default_rng(context.seed)
        clusters = find_states(np.concatenate(segments), is_condition, np.concatenate(ages), rng)
        count = clusters.states.max() + 1
        visits = np.concatenate(
            [
                _visits(life, _states(clusters, points), age, window.step, count)
                for life, points, age in zip(history.lives, segments, ages, strict=True)
            ]
        )
        reach, table = simulate_rul(visits, count, rng)
        return (
            window.arrays() | clusters._asdict() | {"reach": reach * window.step, "rul": table * window.step}
        )

    def layout(self) -> Layout:
        return self._window.layout() | {"record": ((), _RECORD)}

    def step(self, state: Arrays, ticks: Ticks, quantiles: Array) -> None:
        _step(
            self._window,
            self._clusters,
            self.learned["reach"],
            self.learned["rul"],
            state["pattern"],
            state["open"],
            state["record"],
            ticks,
            quantiles,
        )


def _segments(window: Window, lives: Sequence[Life]) -> tuple[list[Array], list[Array]]:
    """For each life, its signals' means over the window wherever a slot closed, and the ages there."""
    library, closing = learn_library(window, lives)
    segments, ages = [], []
    for life, series, ticks in zip(
        lives, np.split(library.series, library.starts[1:-1], axis=1), closing, strict=True
    ):
        ticks = ticks[window.slots - 1 :]
        last_of_tick = np.r_[np.diff(ticks) > 0, True]
        segments.append(sliding_window_view(series, window.slots, axis=1).mean(2, np.float64).T[last_of_tick])
        ages.append(life.ticks.age[ticks[last_of_tick]])
    return segments, ages


def _states(clusters: Clusters, points: Array) -> Array:
    """Wear does not heal: a life keeps the latest state it has reached."""
    found = clusters.states[
        nearest_centre(points, clusters.behaviour), nearest_centre(points, clusters.conditions)
    ]
    return np.maximum.accumulate(found)


def _visits(life: Life, states: Array, ages: Array, step: float, failure: int) -> Array:
    entries = np.flatnonzero(np.diff(states, prepend=-1))
    visits = np.empty(len(entries), VISIT)
    visits["state"] = states[entries]
    visits["next"] = np.r_[states[entries[1:]], failure if life.failed else STILL_THERE]
    steps = np.round(np.diff(np.r_[ages[entries], life.duration]) / step)
    visits["steps"] = np.maximum(steps, visits["next"] != STILL_THERE)
    return visits


def simulate_rul(visits: Array, states: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Each state's `reach`, and Monte Carlo RUL [state, time spent from 0 to reach, level], in steps."""
    reach, table = np.empty(states), np.empty((states, _SPENT_POINTS, len(LEVELS)))
    from_entry = np.zeros((states + 1, _TRIALS))
    for state in reversed(range(states)):  # transitions only go forwards
        own = visits[visits["state"] == state]
        left = own["next"] != STILL_THERE
        sojourn = fit_sojourn(own["steps"], left)
        successors = rng.choice(own["next"][left] if left.any() else [state + 1], _TRIALS)
        reach[state] = 2.0 * max(own["steps"].max(initial=1.0), np.exp(sojourn.estimate[0]))
        spent = np.linspace(0.0, reach[state], _SPENT_POINTS)
        rul = sojourn.draw(spent, _TRIALS, rng) - spent[:, None] + from_entry[successors, np.arange(_TRIALS)]
        from_entry[state], table[state] = rul[0], np.quantile(rul, LEVELS, axis=1).T
    return reach, table


@kernel
def _step(
    window: Window,
    clusters: Clusters,
    reach: Array,
    table: Array,
    patterns: Array,
    open_slots: Array,
    records: Array,
    ticks: Ticks,
    quantiles: Array,
) -> None:
    point = np.empty(patterns.shape[1])
    for tick in range(len(ticks.row)):
        row, age = ticks.row[tick], ticks.age[tick]
        record = records[row]
        if advance(window, patterns[row], open_slots[row], ticks, tick):
            for signal in range(len(point)):
                point[signal] = 0.0
                for slot in range(window.slots):
                    point[signal] += patterns[row, signal, slot] / window.slots
            found = clusters.states[_nearest(point, clusters.behaviour), _nearest(point, clusters.conditions)]
            if ticks.step[tick] == 0 or found > record["state"]:
                record["state"], record["entered"] = found, age
        state = record["state"]
        position = min(max(age - record["entered"], 0.0) / reach[state], 1.0) * (table.shape[1] - 1)
        cell = min(int(position), table.shape[1] - 2)
        for level in range(len(LEVELS)):
            before, after = table[state, cell, level], table[state, cell + 1, level]
            quantiles[tick, level] = before + (position - cell) * (after - before)


@stage
def _nearest(point: Array, centres: Array) -> int:
    best, least = 0, np.inf
    for centre in range(len(centres)):
        distance = 0.0
        for signal in range(len(point)):
            distance += (point[signal] - centres[centre, signal]) ** 2
        if distance < least:
            best, least = centre, distance
    return best
