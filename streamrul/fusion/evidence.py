"""What an asset's own life says about whom to believe: where it stands, and how each member is faring."""

import math
from typing import NamedTuple

import numpy as np

from streamrul.arrays import Array, Layout
from streamrul.compiled import stage
from streamrul.distributions import HIGH, LOW, MEDIAN
from streamrul.elementwise import logs
from streamrul.history import Life
from streamrul.ticks import Ticks

LIKENESSES = 2
PLACES = 4 + LIKENESSES  # a constant, two terms in the stage of life, its length, and the likenesses
SIGNS = 4
_MIDDLE, _RANGE = range(2)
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


def gather(
    outlook: Outlook, likenesses: Array, revisions: Array, ticks: Ticks, quantiles: Array
) -> tuple[Array, Array]:
    """The asset's place among past lives [tick, PLACES], and the signs [tick, member, SIGNS]."""
    count, members = quantiles.shape[:2]
    views = np.empty((count, members, 2))
    _view(quantiles, ticks.age, views)
    places, signs = np.zeros((count, PLACES)), np.ones((count, members, SIGNS))
    _gather(outlook, likenesses, revisions, ticks, quantiles, logs(views), places, signs)
    return places, logs(signs)


@stage
def _view(quantiles: Array, age: Array, views: Array) -> None:
    """Each member's median and its p90 over its p10. The stages below are given their logs."""
    for tick in range(len(age)):
        for member in range(views.shape[1]):
            own = quantiles[tick, member]
            views[tick, member, _MIDDLE] = _padded(own[MEDIAN], age[tick])
            views[tick, member, _RANGE] = _padded(own[HIGH], age[tick]) / _padded(own[LOW], age[tick])


@stage
def _gather(
    outlook: Outlook,
    likenesses: Array,
    revisions: Array,
    ticks: Ticks,
    quantiles: Array,
    views: Array,
    places: Array,
    signs: Array,
) -> None:
    for tick in range(len(places)):
        row, age = ticks.row[tick], ticks.age[tick]
        if ticks.step[tick] == 0:
            for member in range(views.shape[1]):
                revisions[row, member, 0], revisions[row, member, 1] = np.nan, 0.0
        _liken(outlook, likenesses[row], ticks.held[tick], ticks.step[tick], places[tick])
        log_left, width = _consensus(outlook.overall, views[tick])
        left = math.exp(log_left)
        if math.isnan(left):
            continue
        turn = (age - left) / (age + left)
        length = (math.log(age + left) - outlook.lengths[0]) / outlook.lengths[1]
        # Legendre's polynomials, of about unit size.
        places[tick, 0], places[tick, 1], places[tick, 2] = 1.0, 1.7 * turn, 3.3 * turn * turn - 1.1
        places[tick, 3] = min(max(length, -_FARTHEST), _FARTHEST)
        fresh = -math.expm1(-ticks.dt[tick] / (_MEMORY * (age + left)))
        for member in range(views.shape[1]):
            view, own = views[tick, member], signs[tick, member]
            if not math.isnan(view[_MIDDLE]):
                median = _padded(quantiles[tick, member, MEDIAN], age)
                moved = _revise(revisions[row, member], age, median, fresh)
                own[0], own[1] = _width(view), abs(view[_MIDDLE] - log_left) / width + 0.3
                own[2], own[3] = moved + 0.03, revisions[row, member, 1] + 0.01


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
def _consensus(overall: Array, views: Array) -> tuple[float, float]:
    """Log RUL, and the log width of p10-p90; NaN where all are silent."""
    total = middles = widths = 0.0
    for member in range(len(overall)):
        if not math.isnan(views[member, _MIDDLE]):
            total += overall[member]
            middles += overall[member] * views[member, _MIDDLE]
            widths += overall[member] * _width(views[member])
    return middles / total, widths / total


@stage
def _revise(revision: Array, age: float, median: float, fresh: float) -> float:
    """A member that foresees the readings keeps to its date of failure; one that they surprise moves it."""
    if math.isnan(revision[0]):
        revision[0] = age + median
    revision[0] += fresh * (age + median - revision[0])
    moved = min(abs(age + median - revision[0]) / median, 1.0)
    revision[1] += fresh * (moved - revision[1])
    return moved


@stage
def _padded(rul: float, age: float) -> float:
    return rul + 0.01 * age + 1e-300


@stage
def _width(view: Array) -> float:
    return float(min(view[_RANGE], 10.0) + 0.01)
