"""One distribution from several, and what is read off it."""

import math

import numpy as np

from streamrul.arrays import Array
from streamrul.compiled import kernel, stage
from streamrul.distributions import LEVELS, MEDIAN, probabilities_within
from streamrul.elementwise import exps, logs

POOLS = ("linear", "average", "geometric")
_LINEAR, _AVERAGE, _GEOMETRIC = range(3)
# For the mixture and the mean, a CDF is straight between its quantiles, and reaches 0 and 1 just outside.
_KNOT_LEVELS = np.r_[0.0, LEVELS, 1.0]
_TAIL = 0.5
TINY_SHARE = 1e-6
"""RUL is floored at this share of the horizon wherever its log is taken."""


@kernel
def screen(quantiles: Array, horizon: Array) -> Array:
    """Cap members' answers at the horizon and silence the unusable ones. Returns the ticks that had one."""
    broken = np.zeros(len(quantiles), np.bool_)
    for tick in range(quantiles.shape[0]):
        for member in range(quantiles.shape[1]):
            silent, usable, previous = True, True, 0.0
            for level in range(len(LEVELS)):
                value = quantiles[tick, member, level]
                silent &= math.isnan(value)
                usable &= value >= previous * (1.0 - 1e-6)
                previous = max(value, previous)
                quantiles[tick, member, level] = min(previous, horizon[tick])
            if not usable:
                for level in range(len(LEVELS)):
                    quantiles[tick, member, level] = np.nan
                broken[tick] |= not silent
    return broken


def pool(kind: int, quantiles: Array, weights: Array, bias: Array, horizon: Array) -> Array:
    """The fused quantiles [tick, level]. Leaves `weights` summing to 1 over the members that spoke."""
    fused, members = np.empty((len(weights), len(LEVELS))), weights.shape[1]
    if kind == _LINEAR:
        _mix(
            quantiles,
            weights,
            bias,
            np.empty((members, len(_KNOT_LEVELS))),
            np.empty(members, np.int64),
            fused,
        )
        return fused
    corrected = np.empty(quantiles.shape)
    _correct(kind == _GEOMETRIC, quantiles, weights, bias, horizon, corrected)
    _average(logs(corrected) if kind == _GEOMETRIC else corrected, weights, fused)
    return exps(fused) if kind == _GEOMETRIC else fused


@stage
def _correct(
    by_factor: bool, quantiles: Array, weights: Array, bias: Array, horizon: Array, corrected: Array
) -> None:
    for tick in range(len(weights)):
        _normalise(quantiles, weights, bias, tick)
        floor = TINY_SHARE * horizon[tick]
        for member in range(weights.shape[1]):
            median, shift = max(quantiles[tick, member, MEDIAN], floor), bias[tick, member]
            factor = max(median - shift, floor) / median
            for level in range(len(LEVELS)):
                value = quantiles[tick, member, level]
                corrected[tick, member, level] = (
                    max(value, floor) * factor if by_factor else max(value - shift, 0.0)
                )


@stage
def _average(values: Array, weights: Array, fused: Array) -> None:
    for tick in range(len(weights)):
        spoke = False
        for level in range(len(LEVELS)):
            fused[tick, level] = 0.0
        for member in range(weights.shape[1]):
            weight = weights[tick, member]
            if weight > 0.0:
                spoke = True
                for level in range(len(LEVELS)):
                    fused[tick, level] += weight * values[tick, member, level]
        for level in range(0 if spoke else len(LEVELS)):
            fused[tick, level] = np.nan


@stage
def _mix(quantiles: Array, weights: Array, bias: Array, knots: Array, cursor: Array, fused: Array) -> None:
    for tick in range(len(weights)):
        if _normalise(quantiles, weights, bias, tick):
            for member in range(len(knots)):
                _knots(quantiles[tick, member], bias[tick, member], knots[member])
            _mixture_quantiles(knots, weights[tick], cursor, fused[tick])
        else:
            fused[tick, :] = np.nan


@stage
def _normalise(quantiles: Array, weights: Array, bias: Array, tick: int) -> bool:
    total, speakers = 0.0, 0
    for member in range(weights.shape[1]):
        speaks = not math.isnan(quantiles[tick, member, MEDIAN])
        if not (speaks and 0.0 < weights[tick, member] < np.inf):
            weights[tick, member] = 0.0
        if not (speaks and math.isfinite(bias[tick, member])):
            bias[tick, member] = 0.0
        total += weights[tick, member]
        speakers += speaks
    for member in range(weights.shape[1]):
        if total > 0.0:
            weights[tick, member] /= total
        elif not math.isnan(quantiles[tick, member, MEDIAN]):
            weights[tick, member] = 1.0 / speakers
    return speakers > 0


@stage
def _knots(quantiles: Array, shift: float, knots: Array) -> None:
    for level in range(len(LEVELS)):
        knots[level + 1] = max(quantiles[level] - shift, 0.0)
    knots[0] = max(knots[1] - _TAIL * (knots[2] - knots[1]), 0.0)
    knots[-1] = knots[-2] + _TAIL * (knots[-2] - knots[-3])


@stage
def _mixture_quantiles(knots: Array, weights: Array, cursor: Array, fused: Array) -> None:
    """The linear opinion pool: sweep all members' knots in order, adding up probability."""
    last = len(_KNOT_LEVELS)
    for member in range(len(weights)):
        cursor[member] = 0 if weights[member] > 0.0 else last
    position = mass = 0.0
    level = 0
    while level < len(LEVELS):
        nearest, reach, density = -1, np.inf, 0.0
        for member in range(len(weights)):
            at = cursor[member]
            if at == last:
                continue
            if knots[member, at] < reach:
                nearest, reach = member, knots[member, at]
            if at > 0 and knots[member, at] > knots[member, at - 1]:
                share = weights[member] * (_KNOT_LEVELS[at] - _KNOT_LEVELS[at - 1])
                density += share / (knots[member, at] - knots[member, at - 1])
        if nearest < 0:
            break
        gained = density * (reach - position) if reach > position else 0.0
        while level < len(LEVELS) and mass + gained >= LEVELS[level]:
            fused[level] = min(position + (LEVELS[level] - mass) / density, reach)
            level += 1
        position, mass = reach, mass + gained
        at = cursor[nearest]
        if at > 0 and knots[nearest, at] == knots[nearest, at - 1]:  # a point mass
            mass += weights[nearest] * (_KNOT_LEVELS[at] - _KNOT_LEVELS[at - 1])
            while level < len(LEVELS) and mass >= LEVELS[level]:
                fused[level] = position
                level += 1
        cursor[nearest] += 1
    fused[level:] = position


def failure_probabilities(fused: Array, ceiling: Array, within: Array) -> Array:
    """[tick, span]. What lies at the ceiling is not known to fail within any span."""
    p_fail = np.empty((len(fused), len(within)))
    for at, span in enumerate(within):
        p_fail[:, at] = probabilities_within(fused, np.minimum(span, ceiling * (1.0 - 1e-6)))
    return p_fail


@kernel
def summarise(fused: Array, horizon: Array) -> Array:
    """Cap `fused` at the horizon, and return its mean."""
    mean, knots = np.full(len(fused), np.nan), np.empty(len(_KNOT_LEVELS))
    for tick in range(len(fused)):
        if math.isnan(fused[tick, MEDIAN]):
            continue
        for level in range(len(LEVELS)):
            if fused[tick, level] > horizon[tick] * (1.0 - 1e-9):
                fused[tick, level] = horizon[tick]
        _knots(fused[tick], 0.0, knots)
        knots[-1] = min(knots[-1], horizon[tick])
        mean[tick] = 0.0
        for at in range(1, len(knots)):
            mean[tick] += (_KNOT_LEVELS[at] - _KNOT_LEVELS[at - 1]) * 0.5 * (knots[at - 1] + knots[at])
    return mean
