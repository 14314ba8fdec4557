"""The most probable parameters under a standard normal prior, in few passes over the data."""

from collections.abc import Callable
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from streamrul.arrays import Array

_NUDGE = 1e-6
_FARTHEST, _LONGEST_STEP = 6.0, 2.0  # prior deviations
_MOST_STEPS, _REMEMBERED = 30, 6
_SETTLED = 0.3  # of log probability still to gain: the data cannot tell such parameters apart
_MOST_DAMPING = 1e8


class _Trial(NamedTuple):
    cost: float
    point: Array
    terms: Array


def most_probable(terms: Callable[[Array], Array], weights: Array, start: Array) -> Array:
    """`terms` gives each observation's negative log-likelihood.

    The outer product of their gradients stands in for the Hessian (Berndt, Hall, Hall and Hausman), corrected
    by the last steps as in BFGS. A quasi-Newton method alone would spend most of its steps on learning it.
    """

    def at(point: Array) -> _Trial:
        point = np.clip(point, -_FARTHEST, _FARTHEST)
        own = terms(point)
        cost = weights @ own + 0.5 * point @ point
        return _Trial(float(cost) if np.isfinite(cost) else np.inf, point, own)

    best, visited, size = at(start), [], len(start)
    for _ in range(_MOST_STEPS):
        before, point = best, best.point
        slopes = (
            np.nan_to_num([terms(point + nudge) - best.terms for nudge in _NUDGE * np.eye(size)]) / _NUDGE
        )
        gradient = slopes @ weights + point
        visited.append((point, gradient))
        outer = (slopes * weights) @ slopes.T + np.eye(size)
        free = (np.abs(point) < _FARTHEST) | (gradient * point > 0.0)
        tried = (_search(at, before, gradient, it, free) for it in (outer, _corrected(outer, visited)))
        best = min(tried, key=attrgetter("cost"))
        if not before.cost - best.cost > _SETTLED:
            break
    return best.point


def _corrected(hessian: Array, visited: list[tuple[Array, Array]]) -> Array:
    for moved, turned in np.diff(visited[-_REMEMBERED:], axis=0):
        if moved @ turned > 0.0:
            expected = hessian @ moved
            hessian = hessian + np.outer(turned, turned) / (moved @ turned)
            hessian -= np.outer(expected, expected) / (moved @ expected)
    return hessian


def _search(
    at: Callable[[Array], _Trial], start: _Trial, gradient: Array, hessian: Array, free: Array
) -> _Trial:
    """Newton's step, damped until it helps (Levenberg and Marquardt), then doubled while that does."""
    curvatures, axes = np.linalg.eigh(hessian[np.ix_(free, free)])
    best, step, damping = start, np.zeros(len(free)), 1.0
    while best is start and damping < _MOST_DAMPING:
        step[free] = -axes @ (gradient[free] @ axes / np.maximum(curvatures, damping))
        if np.abs(step).max() <= _LONGEST_STEP and (tried := at(start.point + step)).cost < start.cost:
            best = tried
        damping *= 10.0
    while best is not start and np.abs(step := 2.0 * step).max() <= _LONGEST_STEP:
        if (tried := at(start.point + step)).cost >= best.cost:
            break
        best = tried
    return best
