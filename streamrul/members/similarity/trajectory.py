"""RUL from the past runs whose fitted curves lie nearest to this one (trajectory-based similarity)."""

import math
from collections.abc import Sequence
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field

from streamrul.arrays import Array, Arrays, Layout, Record
from streamrul.channels import Context
from streamrul.compiled import kernel, stage
from streamrul.distributions import MEDIAN
from streamrul.errors import CannotLearn
from streamrul.history import History
from streamrul.members.base import CompiledMember, OneSignal, predict_lives
from streamrul.members.common.runs import Run, before_onset, bucket_means, find_nearest, learn_onsets, runs_of
from streamrul.members.similarity.library_curves import CurveType, fit_curve
from streamrul.members.similarity.spread import learn_spread, spread_out
from streamrul.ticks import Ticks

_MOST_RUNS = 100
_GRID = 512
_REACH = 1.25  # of the longest run: the curves' table ends here
# As shares of a run's length:
_SMOOTHING = 0.01  # the memory of the asset's current level
_SLIP = 0.2  # how far an asset may be ahead of a similar run, or behind it
_LEAST_LEFT = 0.002
_RECORD = np.dtype([("count", "f8"), ("level", "f8"), ("time", "f8"), ("last", "f8")])


class _Library(NamedTuple):
    curves: Array  # [time, run], in units of the usual rise from start to failure
    lengths: Array
    onsets: Array
    run_length: Array
    spread: Array
    rise: float
    misfit: float
    from_onset: bool
    manhattan: bool
    by_level: bool
    neighbours: int


class TrajectorySimilarity(CompiledMember):
    class Settings(OneSignal):
        curve: CurveType = "exp2"
        distance: Literal["euclidean", "manhattan"] = "euclidean"
        neighbours: Annotated[int, Field(ge=1)] = 3
        origin: Literal["auto", "start", "onset"] = "auto"
        read_at: Literal["level", "time"] = "level"

    def __init__(self, context: Context, settings: Settings, learned: Arrays) -> None:
        super().__init__(context, settings, learned)
        self._channel = context.find(settings.signal)
        self._library = _Library(
            curves=learned["curves"],
            lengths=learned["lengths"],
            onsets=learned["onsets"],
            run_length=learned["run_length"],
            spread=learned["spread"],
            rise=learned["rise"].item(),
            misfit=learned["misfit"].item(),
            from_onset=learned["from_onset"].item(),
            manhattan=settings.distance == "manhattan",
            by_level=settings.read_at == "level",
            neighbours=min(settings.neighbours, len(learned["lengths"])),
        )
        self._left_out = -1  # a run that `learn` hides while it predicts that run

    @classmethod
    def learn(cls, context: Context, settings: Settings, history: History) -> Arrays:
        channel = context.find(settings.signal)
        candidates: list[tuple[float, Arrays]] = []
        for from_onset in {"auto": (False, True), "start": (False,), "onset": (True,)}[settings.origin]:
            try:
                runs = runs_of(history, channel, from_onset, _MOST_RUNS)
                learned = _fit_library(runs, settings.curve) | {"from_onset": np.array([from_onset])}
            except CannotLearn:
                if not candidates:
                    raise
                continue
            candidates.append(cls(context, settings, learned)._score(runs))
        return min(candidates, key=lambda candidate: candidate[0])[1]

    def _score(self, runs: Sequence[Run]) -> tuple[float, Arrays]:
        """The relative error with each run left out in turn, and the learned arrays with its spread."""
        if len(runs) == 1:
            return np.inf, self.learned
        estimates, errors = [], []
        for at, run in enumerate(runs):
            self._left_out = at
            estimates.append(predict_lives(self, [run.life])[0][:, MEDIAN])
            truth = np.maximum(run.life.rul, 0.05 * run.life.duration)
            errors.append(np.nan_to_num(np.abs(estimates[-1] - run.life.rul) / truth, nan=1.0).mean())
        spread = learn_spread([run.life.ticks.age for run in runs], estimates, [run.life.rul for run in runs])
        return float(np.mean(errors)), self.learned | {"spread": spread}

    def layout(self) -> Layout:
        return {"record": ((), _RECORD), "distances": ((len(self._library.lengths),), "f8")}

    def step(self, state: Arrays, ticks: Ticks, quantiles: Array) -> None:
        _step(
            self._library,
            self._left_out,
            state["record"],
            state["distances"],
            ticks,
            self._channel,
            quantiles,
        )


def _fit_library(runs: Sequence[Run], kind: CurveType) -> Arrays:
    lengths = np.array([run.length for run in runs])
    times = np.linspace(0.0, _REACH * lengths.max(), _GRID)
    curves, misfits, rises = np.empty((_GRID, len(runs))), [], []
    for at, run in enumerate(runs):
        share, values = bucket_means(run.time / run.length, run.values, 128)
        curve = fit_curve(kind, share, values)
        first, nearly, last = curve(np.array([share[0], 0.99, 1.0]))
        # Past its failure a curve goes on straight: the fitted form means nothing there.
        beyond = np.maximum(times / run.length - 1.0, 0.0)
        curves[:, at] = curve(np.minimum(times / run.length, 1.0)) + beyond * (last - nearly) / 0.01
        misfits.append(np.std(values - curve(share)))
        rises.append(last - first)
    rise = np.median(np.abs(rises))
    if not rise > 1e-9 * np.abs(curves).max():
        raise CannotLearn("its signal does not change over a life")
    return learn_onsets(runs) | {
        "curves": curves / rise,
        "lengths": lengths,
        "rise": np.array([rise]),
        "misfit": np.array([max(np.median(misfits) / rise, 1e-3)]),
        "spread": learn_spread([], [], []),
    }


@kernel
def _step(
    library: _Library,
    left_out: int,
    records: Array,
    distances: Array,
    ticks: Ticks,
    channel: int,
    quantiles: Array,
) -> None:
    curves, lengths = library.curves, library.lengths
    spacing, memory = _REACH * lengths.max() / (len(curves) - 1), _SMOOTHING * lengths.mean()
    nearest, eligible = np.empty(library.neighbours, np.int64), np.empty(len(lengths))
    for tick in range(len(ticks.row)):
        row, age = ticks.row[tick], ticks.age[tick]
        record, sums = records[row], distances[row]
        if ticks.step[tick] == 0:
            record["count"] = record["level"] = record["time"] = record["last"] = 0.0
            for run in range(len(sums)):
                sums[run] = np.inf if run == left_out else 0.0
        now = ticks.since_onset[tick] if library.from_onset else age
        value, time = ticks.values[tick, channel] / library.rise, now - ticks.delay[tick]
        if math.isfinite(value) and time >= 0.0:
            _add_distances(library, sums, time / spacing, value)
            record["count"] = record["count"] * math.exp(min(record["last"] - time, 0.0) / memory) + 1.0
            record["level"] += (value - record["level"]) / record["count"]
            record["time"] += (time - record["time"]) / record["count"]
            record["last"] = max(time, record["last"])
        if record["count"] == 0.0:
            before_onset(library.onsets, library.run_length, age, quantiles, tick)
            continue

        rul = _from_nearest(library, record, sums, spacing, now, nearest, eligible)
        if not math.isnan(rul):
            spread_out(library.spread, age, rul, quantiles, tick)


@stage
def _add_distances(library: _Library, sums: Array, position: float, value: float) -> None:
    curves = library.curves
    position = min(position, len(curves) - 1.0)
    cell = min(int(position), len(curves) - 2)
    for run in range(len(sums)):  # Definition 3, one reading at a time
        gap = value - curves[cell, run] - (position - cell) * (curves[cell + 1, run] - curves[cell, run])
        sums[run] += abs(gap) if library.manhattan else gap * gap


@stage
def _from_nearest(
    library: _Library,
    record: Record,
    sums: Array,
    spacing: float,
    now: float,
    nearest: Array,
    eligible: Array,
) -> float:
    """The nearest runs' remaining lives, weighted by fit; NaN where there is none."""
    curves, lengths = library.curves, library.lengths
    found = 0
    if not library.by_level:
        for run in range(len(sums)):
            eligible[run] = sums[run] if lengths[run] > now else np.inf
        found = find_nearest(eligible, nearest)
    by_level = found == 0  # also once the asset has outlived every run
    if by_level:
        found = find_nearest(sums, nearest)
    total = weighted = 0.0
    for rank in range(found):
        run, best = nearest[rank], sums[nearest[0]]
        excess = sums[run] - best if library.manhattan else math.sqrt(sums[run]) - math.sqrt(best)
        fit = math.exp(-excess)  # Definition 4, as a share of the best fit so that it cannot underflow
        left = lengths[run] - now
        if by_level:
            left = _left_at_level(curves, run, spacing, lengths[run], library.misfit, record, now)
        total += fit
        weighted += fit * left  # Definition 5
    return weighted / total if found else np.nan


@stage
def _left_at_level(
    curves: Array, run: int, spacing: float, length: float, misfit: float, record: Record, now: float
) -> float:
    """What the run had left when it stood at the asset's level, at the asset's pace."""
    stiffness = (misfit / (_SLIP * length)) ** 2
    own = record["time"]
    time = min(own, length)
    for _ in range(3):  # Gauss-Newton on (curve(time) - level)² + stiffness (time - own)²
        cell = min(int(time / spacing), len(curves) - 2)
        slope = (curves[cell + 1, run] - curves[cell, run]) / spacing
        gap = record["level"] - curves[cell, run] - slope * (own - cell * spacing)
        time = min(max(own + slope * gap / (slope * slope + stiffness), 0.0), length)
    pace = (own + _SLIP * length) / (time + _SLIP * length)
    return max((length - time) * pace - (now - own), _LEAST_LEFT * length)
