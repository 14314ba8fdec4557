"""A library of runs to failure, on a clock that starts at the onset of degradation or at the life's start."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamrul.arrays import Array, Arrays
from streamrul.compiled import stage
from streamrul.distributions import NORMAL_SCORES
from streamrul.errors import CannotLearn
from streamrul.history import History, Life

_FEWEST_READINGS = 3
_USUAL_SPREAD = 0.3  # of log run length; worth one run


@dataclass(frozen=True)
class Run:
    life: Life
    origin: float  # the age at which its clock starts
    time: Array
    values: Array

    @property
    def length(self) -> float:
        return self.life.duration - self.origin


def representative(lives: Sequence[Life], most: int) -> list[Life]:
    """At most `most` lives, from the shortest to the longest, so that a tick's cost has a bound."""
    ordered = sorted(lives, key=lambda life: life.duration)
    return [
        ordered[at] for at in np.linspace(0, len(ordered) - 1, min(most, len(ordered))).round().astype(int)
    ]


def runs_of(history: History, channel: int, from_onset: bool, most: int) -> list[Run]:
    runs = []
    for life in representative(history.failures, most):
        origin = life.ticks.age[-1] - life.ticks.since_onset[-1] if from_onset else 0.0
        ages, values = life.measured(channel)
        order = np.argsort(ages, kind="stable")  # a late result lies before the readings around it
        kept = order[ages[order] >= origin]
        if len(np.unique(ages[kept])) >= _FEWEST_READINGS and life.duration > origin:
            runs.append(Run(life, float(origin), ages[kept] - origin, values[kept]))
    if not runs:
        after = " after the onset of degradation" if from_onset else ""
        raise CannotLearn(f"it needs a life that ended in failure, with {_FEWEST_READINGS} readings{after}")
    return runs


def bucket_means(time: Array, values: Array, buckets: int) -> tuple[Array, Array]:
    """Ordered readings thinned to at most `buckets` means of equally many."""
    starts = np.linspace(0, len(time), min(buckets, len(time)) + 1).astype(int)
    counts = np.diff(starts)
    return np.add.reduceat(time, starts[:-1]) / counts, np.add.reduceat(values, starts[:-1]) / counts


def learn_onsets(runs: Sequence[Run]) -> Arrays:
    """What `before_onset` needs: the ages at onset, and a run's length at each level."""
    logs = np.log([run.length for run in runs])
    spread = np.sqrt((logs.var() * len(logs) + _USUAL_SPREAD**2) / len(logs))
    return {
        "onsets": np.sort([run.origin for run in runs]),
        "run_length": np.exp(np.median(logs) + spread * NORMAL_SCORES),
    }


@stage
def before_onset(onsets: Array, run_length: Array, age: float, quantiles: Array, tick: int) -> None:
    """A whole run, after the median wait of the past lives that were still healthy at this age."""
    passed = np.searchsorted(onsets, age)
    wait = onsets[(passed + len(onsets)) // 2] - age if passed < len(onsets) else 0.0
    for level in range(len(run_length)):
        quantiles[tick, level] = wait + run_length[level]


@stage
def find_nearest(distances: Array, nearest: Array) -> int:
    """Fill `nearest` with the positions of the smallest finite distances, in order. Returns how many."""
    found, bar = 0, np.inf
    for candidate in range(len(distances)):
        if distances[candidate] < bar:
            found = min(found + 1, len(nearest))
            at = found - 1
            while at > 0 and distances[nearest[at - 1]] > distances[candidate]:
                nearest[at] = nearest[at - 1]
                at -= 1
            nearest[at] = candidate
            if found == len(nearest):
                bar = distances[nearest[found - 1]]
    return found
