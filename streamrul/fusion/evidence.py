"""What an asset's own life says about whom to believe: where it stands, and how each member is faring."""

import math
from typing import NamedTuple

import numpy as np

from streamrul.arrays import Array, Layout
from streamrul.compiled import kernel, stage
from streamrul.distributions import HIGH, LOW, MEDIAN
from streamrul.history import Life
from streamrul.ticks import Ticks

LIKENESSES = 2
PLACES = 4 + LIKENESSES  # a constant, two terms in the stage of life, its length, and the likenesses
SIGNS = 4
_MEMORY = 0.1  # of the life's expected length
_FARTHEST = 2.0  # deviations: an asset beyond the past lives is weighed like the outermost


class Outlook(NamedTuple):
    overall: Array  # [member]: the weights of the consensus
    lengths: Array  # the mean and deviation of log life
    usual: Array  # [channel]
    axes: Array  # [likeness, channel]: the main ways in which past lives' mean signals differ


def evidence_layout(members: int) -> Layout:
    return {"likeness": ((LIKENESSES,), "f8"), "revisions": ((members, 2), "f8")}


def learn_axes(lives: tuple[Life, ...]) -> tuple[Array, Array]:
    """`usual` and `axes`."""
    sums = np.array([np.nansum(life.ticks.held, 0) for life in lives])
    counts = np.array([np.isfinite(life.ticks.held).sum(0) for life in lives])
    usual = sums.sum(0) / np.maximum(counts.sum(0), 1)
    means = np.where(counts, sums / np.maximum(counts, 1) - usual, 0.0)
    unit = 1.0 / np.where(means.std(0) > 1e-9 * np.abs(usual), means.std(0), np.inf)
    _, sizes, directions = np.linalg.svd(means * unit / np.sqrt(len(lives)), full_matrices=False)
    axes = np.zeros((LIKENESSES, len(usual)))
    found = min(LIKENESSES, len(sizes))
    axes[:found] = directions[:found] * unit / np.maximum(sizes[:found, None], 1.0)
    return usual, axes


@kernel
def gather(
    outlook: Outlook, likenesses: Array, revisions: Array, ticks: Ticks, quantiles: Array
) -> tuple[Array, Array]:
    """The asset's place among past lives [tick, PLACES], and the signs [tick, member, SIGNS]."""
    count, members = quantiles.shape[:2]
    places, signs = np.zeros((count, PLACES)), np.zeros((count, members, SIGNS))
    for tick in range(count):
        row, age = ticks.row[tick], ticks.age[tick]
        if ticks.step[tick] == 0:
            for member in range(members):
                revisions[row, member, 0], revisions[row, member, 1] = np.nan, 0.0
        _liken(outlook, likenesses[row], ticks.held[tick], ticks.step[tick], places[tick])
        left, width = _consensus(outlook.overall, quantiles[tick], age)
        if math.isnan(left):
            continue
        turn = (age - left) / (age + left)
        length = (math.log(age + left) - outlook.lengths[0]) / outlook.lengths[1]
        # Legendre's polynomials, of about unit size.
        places[tick, 0], places[tick, 1], places[tick, 2] = 1.0, 1.7 * turn, 3.3 * turn * turn - 1.1
        places[tick, 3] = min(max(length, -_FARTHEST), _FARTHEST)
        fresh = -math.expm1(-ticks.dt[tick] / (_MEMORY * (age + left)))
        for member in range(members):
            if not math.isnan(quantiles[tick, member, MEDIAN]):
                own = quantiles[tick, member]
                _judge(own, revisions[row, member], age, left, width, fresh, signs[tick, member])
    return places, signs


@stage
def _liken(outlook: Outlook, likeness: Array, held: Array, step: int, place: Array) -> None:
    for axis in range(LIKENESSES):
        position = 0.0
        for channel in range(len(held)):
            if not math.isnan(held[channel]):
                position += outlook.axes[axis, channel] * (held[channel] - outlook.usual[channel])
        likeness[axis] = likeness[axis] + (position - likeness[axis]) / (step + 1) if step else position
        place[PLACES - LIKENESSES + axis] = min(max(likeness[axis], -_FARTHEST), _FARTHEST)


@stage
def _consensus(overall: Array, quantiles: Array, age: float) -> tuple[float, float]:
    """The RUL, and the log width of p10-p90; NaN where all are silent."""
    total = logs = widths = 0.0
    for member in range(len(overall)):
        if not math.isnan(quantiles[member, MEDIAN]):
            total += overall[member]
            logs += overall[member] * math.log(_padded(quantiles[member, MEDIAN], age))
            widths += overall[member] * _width(quantiles[member], age)
    return math.exp(logs / total), widths / total


@stage
def _judge(
    own: Array, revision: Array, age: float, left: float, width: float, fresh: float, signs: Array
) -> None:
    """A member that foresees the readings keeps to its date of failure; one that they surprise moves it."""
    median = _padded(own[MEDIAN], age)
    if math.isnan(revision[0]):
        revision[0] = age + median
    revision[0] += fresh * (age + median - revision[0])
    moved = min(abs(age + median - revision[0]) / median, 1.0)
    revision[1] += fresh * (moved - revision[1])
    signs[0] = math.log(_width(own, age))
    signs[1] = math.log(abs(math.log(median / left)) / width + 0.3)
    signs[2], signs[3] = math.log(moved + 0.03), math.log(revision[1] + 0.01)


@stage
def _padded(rul: float, age: float) -> float:
    return rul + 0.01 * age + 1e-300


@stage
def _width(quantiles: Array, age: float) -> float:
    return min(math.log(_padded(quantiles[HIGH], age) / _padded(quantiles[LOW], age)), 10.0) + 0.01
