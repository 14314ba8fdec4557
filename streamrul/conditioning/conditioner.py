"""Ordered readings to ticks. It runs the compiled loop, and does the rare work that the loop pauses for.

That work is mostly one thing: where later readings contradict a conclusion, the life's trace is edited and
run through the stages again. That gives ticks that bring the members up to date, and are not published.
"""

from typing import NamedTuple

import numpy as np

from streamrul.arrays import Array, Arrays, Layout, prefixed, section
from streamrul.channels import Context
from streamrul.conditioning import pipeline
from streamrul.conditioning.lives import MARK
from streamrul.conditioning.ordering import Ordered
from streamrul.conditioning.pipeline import Emitted
from streamrul.conditioning.revision import Revision
from streamrul.conditioning.rules import Rules
from streamrul.conditioning.scaling import Scaling
from streamrul.conditioning.state import (
    ALL_SIGNALS,
    ENDED,
    NOTHING,
    REOPENED,
    REPAIRED,
    REPLACED,
    REQUEST,
    Scratch,
    State,
    lives_layout,
)
from streamrul.conditioning.thinning import Points, halve, points_layout
from streamrul.config.fleet import Fleet
from streamrul.ticks import Ticks


class Traced(NamedTuple):
    """A life's readings, thinned."""

    start: float
    stamped: bool
    age: Array
    values: Array


class Conditioned(NamedTuple):
    ticks: Ticks
    marks: Array
    raw: Array
    faults: Array
    too_old: Array  # the sources of late readings that belong to an earlier life
    ended: list[Traced]  # one for each mark with an ending
    revisions: list[Revision]


def conditioning_layout(fleet: Fleet, context: Context) -> Layout:
    kept = fleet.trace_points // 2 if context.indicator >= 0 and fleet.detect_replacement else 8
    return (
        prefixed("lives", lives_layout(fleet, context))
        | prefixed("trace", points_layout(len(fleet.signals), fleet.trace_points))
        | prefixed("former_trace", points_layout(len(fleet.signals), kept))
    )


class Conditioner:
    """Made anew whenever the arrays are, since it holds views of them."""

    def __init__(self, rules: Rules, scaling: Scaling, arrays: Arrays, keys: Array) -> None:
        self._rules, self._scaling, self._keys = rules, scaling, keys
        self._state = State(**section("lives", arrays))
        self._points, self._former = (Points(**section(name, arrays)) for name in ("trace", "former_trace"))

    def condition(self, ordered: Ordered) -> Conditioned:
        size = len(ordered.row)
        out, work, too_old = self._room(size + 1), self._scratch(), np.zeros(size, np.bool_)
        fixed = self._rules, self._scaling, self._state, self._points, self._keys, ordered, work, out, too_old
        request, parts, ended, revisions = work.request[0], [], [], []
        index = count = done = inserted = 0
        while True:
            index, count = pipeline.run(*fixed, index, count)
            if request["kind"] == NOTHING:
                break
            row = int(ordered.row[index - (request["kind"] == ENDED)])
            if request["kind"] in (ENDED, REPLACED):
                ended.append(self.traced(row))
                if request["kind"] == REPLACED:
                    _copy_points(self._points, self._former, row, self._rules.average_raw)
            else:
                revision, retraced = self._revise(row, request, count + inserted)
                revisions.append(revision)
                parts += [_part(out, done, count), retraced]
                done, inserted = count, inserted + len(retraced.marks)
        return Conditioned(
            *joined([*parts, _part(out, done, count)]), ordered.source[too_old], ended, revisions
        )

    def nothing(self) -> Conditioned:
        return Conditioned(*self._room(0), np.empty(0, np.int64), [], [])

    def traced(self, row: int) -> Traced:
        head = self._points.head[row]
        age, values = self._points.age[row, : head["points"]], self._points.values[row, : head["points"]]
        return Traced(float(head["start"]), bool(head["stamped"]), age.copy(), values.astype(np.float64))

    def retrace(self, rows: Array) -> Emitted:
        """Rebuild the channels of these lives from their traces. Returns the ticks for the members."""
        state, points = self._state, self._points
        counts = points.head["points"][rows]
        asset, point = np.nonzero(np.arange(points.age.shape[1]) < counts[:, None])
        each, out = rows[asset], self._room(len(asset))
        life, repair, noise = state.life[rows], state.repair[rows], state.hampel["noise"][rows]
        state.life["step"][rows] = state.repair["is_pending"][rows] = 0
        ages, values = points.age[each, point], points.values[each, point].astype(np.float64)
        pipeline.retrace(
            self._rules, self._scaling, state, self._keys, each, ages, values, self._scratch(), out
        )
        state.life["age"][rows] = np.maximum(life["age"], state.life["tick_age"][rows] * (counts > 0))
        state.life["flags"][rows], state.repair[rows] = life["flags"], repair
        if self._rules.average_raw:  # the points are means, and the readings to come are noisier
            of_means = state.hampel["noise"][rows]
            most = of_means * np.sqrt(np.maximum(life["readings"] / np.maximum(counts, 1), 1.0))[:, None]
            state.hampel["noise"][rows] = np.clip(np.where(noise > 0.0, noise, np.inf), of_means, most)
        return out

    def _revise(self, row: int, request: np.void, before: int) -> tuple[Revision, Emitted]:
        life, head = self._state.life[row], self._points.head[row]
        signal, since, until, shift = (request[name].item() for name in ("signal", "since", "until", "shift"))
        if request["kind"] == REOPENED:
            self._reopen(row)
            since = until = np.inf
        elif request["kind"] == REPAIRED:
            since = self._undo_wear(row, since, float(request["level"]))
        revision = Revision(
            row, int(life["number"]), before, signal, since, until, shift, request["kind"] == REOPENED
        )
        ages, values = self._points.age[row, : head["points"]], self._points.values[row, : head["points"]]
        kept = np.flatnonzero(revision.apply(ages, values))
        ages[: len(kept)], values[: len(kept)] = ages[kept], values[kept]
        head["points"], head["filled"] = len(kept), head["stride"]
        self._state.jump["run"][row] = 0
        if signal == ALL_SIGNALS:  # ages have moved under the courses that jumps left
            self._state.jump["size"][row] = 0.0
        return revision, self.retrace(np.array([row]))

    def _reopen(self, row: int) -> None:
        """The life that a replacement seemed to end goes on, older by the time since."""
        lives, state = self._state.life, self._state
        new, lives[row] = lives[row].copy(), state.former[row]
        life = lives[row]
        life["age"] += new["age"]
        life["idle"] += new["idle"]
        life["readings"] += new["readings"]
        for name in ("seq", "time", "tick_time", "stopped", "stood", "stamped"):
            life[name] = new[name]
        life["start"] = life["time"] - life["age"] - life["idle"] if new["follows_counter"] else life["start"]
        state.renewal["until"][row] = -np.inf
        _copy_points(self._former, self._points, row, self._rules.average_raw)

    def _undo_wear(self, row: int, repaired_at: float, level: float) -> float:
        """Set the age back to where the indicator first stood at `level`, and return that age."""
        life, main = self._state.life[row], self._rules.indicator
        ticks = self.retrace(np.array([row])).ticks
        seen = np.isfinite(ticks.values[:, main]) & (ticks.age < repaired_at)
        # Counting the healthier readings finds the place however noisy they are.
        healthier = np.count_nonzero(
            self._rules.channels["direction"][main] * (ticks.values[seen, main] - level) < 0
        )
        if healthier == seen.sum():
            return repaired_at
        age = float(ticks.age[seen][max(int(healthier) - 1, 0)])
        undone = max(0.5 * (repaired_at + life["age"]) - age, 0.0)
        life["age"], life["idle"] = life["age"] - undone, life["idle"] + undone
        self._state.gap["open_for"][row], self._state.gap["time"][row] = 0, np.inf
        return age

    def _scratch(self) -> Scratch:
        signals, channels = len(self._scaling.mode), len(self._rules.channels)
        sizes = signals, channels, signals, len(self._scaling.conditions), self._state.window.shape[2]
        return Scratch._make([*map(np.empty, sizes), np.zeros(1, REQUEST)])

    def _room(self, size: int) -> Emitted:
        signals, channels = len(self._scaling.mode), len(self._rules.channels)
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
        return Emitted(
            ticks, np.zeros(size, MARK), np.empty((size, signals)), np.zeros((size, signals), np.int8)
        )


def _copy_points(source: Points, target: Points, row: int, average: bool) -> None:
    head, ages, values = source.head[row].copy(), source.age[row].copy(), source.values[row].copy()
    while head["points"] > target.age.shape[1]:
        halve(ages[: head["points"]], values[: head["points"]], average)
        head["points"], head["stride"] = head["points"] // 2, 2 * head["stride"]
    head["filled"], count = head["stride"], head["points"]
    target.head[row], target.age[row, :count], target.values[row, :count] = head, ages[:count], values[:count]


def _part(out: Emitted, start: int, stop: int) -> Emitted:
    return Emitted(
        out.ticks.take(slice(start, stop)), out.marks[start:stop], out.raw[start:stop], out.faults[start:stop]
    )


def joined(parts: list[Emitted]) -> Emitted:
    if len(parts) == 1:
        return parts[0]
    ticks, *columns = zip(*parts, strict=True)
    return Emitted(Ticks(*map(np.concatenate, zip(*ticks, strict=True))), *map(np.concatenate, columns))
