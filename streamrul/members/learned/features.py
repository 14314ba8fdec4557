"""Streaming features for the learned members: levels and slopes of a few series at several time scales.

A series is a weighted sum of channels: the indicator (0 when new, 1 at failure), then the other symptoms or
their main components, then the conditions that bear on life. At each scale a straight line is fitted by least
squares with exponential forgetting in time, so irregular steps and sparse signals need no special care.
The indicator gets parabolas as well. Time is counted in typical lives.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamrul.arrays import Array, Arrays, Layout
from streamrul.channels import Context
from streamrul.compiled import kernel, stage
from streamrul.errors import CannotLearn
from streamrul.history import Life
from streamrul.members.common.noise import noise_of
from streamrul.ticks import Ticks

_SCALES = np.array([0.004, 0.015, 0.04, 0.1, 0.25, 1.0])
_EARLY = 0.08  # how fast readings stop counting towards a life's starting level
_START_PRIOR = 0.01  # readings: with no early one, a life started at the fleet's level
_LONGEST_CARRY = 0.3  # how far a line is followed past its last reading
_MOST_SYMPTOMS, _MOST_CONDITIONS, _BLOCKS = 3, 4, 8
_WEIGHT, _TIME, _TIME_SQUARED, _VALUE, _PRODUCT, _LEVEL, _SLOPE = range(7)
_LAST_AGE, _START_SUM, _START_WEIGHT = range(3)
_PARABOLA_SCALES = (2, 3, 5)  # positions in _SCALES
_PRODUCTS, _END_SLOPE, _BEND = 5, 8, 9  # a parabola keeps Σ t^0..4, then Σ x t^0..2, then its result
# Where each group of the indicator's features starts.
LEVELS_AT, SLOPES_AT, _LOG_SLOPES_AT, _LOG_LEFT_AT, _LOG_WORN_AT = 4, 9, 14, 19, 22
_LEADS_AT, _SPEED_UPS_AT, END_SLOPES_AT, BENDS_AT = 24, 26, 30, 33
_INDICATOR_FEATURES, _OTHER_FEATURES = 36, 8
STAGE = 0
"""The feature that says how far wear has come."""


class Series(NamedTuple):
    life: Array  # one entry: the typical life
    weights: Array  # [series, channel]
    usual: Array  # [channel]: subtracted first, and stands in until the channel is measured
    damping: Array  # [series]: pulls slopes that rest on few readings towards the usual one


def feature_layout(series: Series) -> Layout:
    count = len(series.weights)
    return {
        "lines": ((count, len(_SCALES), 7), "f8"),
        "starts": ((count, 3), "f8"),
        "parabolas": ((len(_PARABOLA_SCALES), 10), "f8"),
    }


def features_of(series: Series, state: Arrays, ticks: Ticks) -> Array:
    width = _INDICATOR_FEATURES + _OTHER_FEATURES * (len(series.weights) - 1)
    features = np.empty((len(ticks.row), width), np.float32)
    _advance(series, state["lines"], state["starts"], state["parabolas"], ticks, features)
    return features


def learn_series(context: Context, lives: Sequence[Life]) -> Series:
    channels, main = context.channels, context.indicator
    # Block means show how lives differ and change, with little of the noise.
    blocks = np.array([_block_means(life.ticks.held) for life in lives])
    flat = blocks.reshape(-1, len(channels))
    usual = np.nan_to_num(_mean(flat))
    centred = np.nan_to_num(flat - usual)
    varies = centred.std(0) > 1e-9 * np.abs(usual)
    # The spread includes the noise, so that a noisy channel weighs little in the main components.
    spread = np.sqrt(_mean(np.array([_mean((life.ticks.held - usual) ** 2) for life in lives])))
    unit = np.eye(len(channels)) / np.where(varies, spread, np.inf)

    indicator = np.zeros(len(channels))
    if main >= 0 and varies[main]:
        records = [values for life in lives if len(values := life.measured(main)[1])]
        usual[main] = np.median([values[: len(values) // 30 + 1].mean() for values in records])
        indicator[main] = 1.0 / ((channels[main].threshold - usual[main]) or spread[main])
    others = [at for at, channel in enumerate(channels) if varies[at] and at != main]
    symptoms = unit[[at for at in others if not channels[at].is_condition]]
    if len(symptoms) > _MOST_SYMPTOMS:
        if indicator.any():  # keep what the indicator does not already say
            wear = centred @ indicator
            symptoms = symptoms - np.outer(symptoms @ centred.T @ wear / (wear @ wear), indicator)
        _, sizes, components = np.linalg.svd(centred @ symptoms.T, full_matrices=False)
        clear = max(int(np.sum(sizes > 3.0 * np.median(sizes))), 2)  # the rest is mostly noise
        symptoms = components[: min(clear, _MOST_SYMPTOMS)] @ symptoms

    loads = centred.reshape(blocks.shape).mean(1)
    log_lives = np.log([life.end for life in lives])
    strength = {at: _significance(loads[:, at], log_lives) for at in others if channels[at].is_condition}
    conditions = [at for at in sorted(strength, key=strength.__getitem__, reverse=True) if strength[at] > 3.0]
    weights = np.vstack([indicator, symptoms, unit[conditions[:_MOST_CONDITIONS]]])
    if not weights.any():
        raise CannotLearn("none of the signals varies with wear or life")
    damping = np.array([_damping(row, usual, lives) for row in weights])
    return Series(np.array([np.median([life.end for life in lives])]), weights, usual, damping)


def _mean(rows: Array) -> Array:
    counts = np.isfinite(rows).sum(0)
    return np.asarray(np.nansum(rows, 0) / np.where(counts, counts, np.nan))


def _block_means(rows: Array) -> Array:
    """[block, channel]. The first blocks take the rows left over; an empty one has NaN."""
    sizes = len(rows) // _BLOCKS + (np.arange(_BLOCKS) < len(rows) % _BLOCKS)
    starts, seen = np.minimum(np.cumsum(sizes) - sizes, len(rows) - 1), np.isfinite(rows)
    counts = np.add.reduceat(seen, starts, dtype=np.int64) * (sizes > 0)[:, None]
    return np.asarray(np.add.reduceat(np.where(seen, rows, 0.0), starts) / np.where(counts, counts, np.nan))


def _significance(first: Array, second: Array) -> float:
    """The t statistic of their correlation."""
    if len(first) < 4 or first.std() == 0 or second.std() == 0:
        return 0.0
    square = min(np.corrcoef(first, second)[0, 1] ** 2, 1 - 1e-9)
    return math.sqrt(square * (len(first) - 2) / (1 - square))


def _damping(weights: Array, usual: Array, lives: Sequence[Life]) -> float:
    """Noise variance over the variance of plausible slopes."""
    records = []
    for life in lives[:50]:
        fresh = np.isfinite(life.ticks.values[:, weights != 0]).any(1)
        records.append(np.nan_to_num(life.ticks.held[fresh] - usual) @ weights)
    noise = noise_of(records)
    return float((noise / (2 * np.concatenate(records).std())) ** 2 + 1e-9) if noise else 1e-9


@kernel
def _advance(
    series: Series, lines: Array, starts: Array, parabolas: Array, ticks: Ticks, features: Array
) -> None:
    life, weights, usual, damping = series.life, series.weights, series.usual, series.damping
    rows, steps, ages, values, held, delays = (
        ticks.row,
        ticks.step,
        ticks.age,
        ticks.values,
        ticks.held,
        ticks.delay,
    )
    has_indicator = weights[0].any()
    kept, kept_for = np.ones(len(_SCALES)), 0.0
    levels = np.empty(len(_SCALES))
    for tick in range(len(rows)):
        row, age = rows[tick], ages[tick] / life[0]
        measured_at = age - delays[tick] / life[0]
        early = math.exp(-max(measured_at, 0.0) / _EARLY)
        column = _INDICATOR_FEATURES
        if steps[tick] == 0:
            parabolas[row] = 0.0
        for at in range(len(weights)):
            usual_slope = 1.0 if at == 0 and has_indicator else 0.0
            if steps[tick] == 0:
                starts[row, at] = lines[row, at] = 0.0
                lines[row, at, :, _SLOPE] = usual_slope
            value, fresh = _sum_channels(weights, at, usual, values, held, tick)
            if fresh:
                dt = max(measured_at - starts[row, at, _LAST_AGE], 0.0)
                if dt != kept_for:
                    kept_for = dt
                    for scale in range(len(_SCALES)):
                        kept[scale] = math.exp(-dt / _SCALES[scale])
                starts[row, at, _LAST_AGE] += dt
                starts[row, at, _START_SUM] += early * value
                starts[row, at, _START_WEIGHT] += early
                _refit(lines, row, at, value, dt, kept, damping[at], usual_slope)
                for scale in range(len(_PARABOLA_SCALES) if at == 0 else 0):
                    _refit_parabola(
                        parabolas[row, scale], value, dt, kept[_PARABOLA_SCALES[scale]], damping[at]
                    )
            waited = age - starts[row, at, _LAST_AGE]
            for scale in range(len(_SCALES)):
                levels[scale] = lines[row, at, scale, _LEVEL] + lines[row, at, scale, _SLOPE] * min(
                    waited, _LONGEST_CARRY
                )
            start = starts[row, at, _START_SUM] / (starts[row, at, _START_WEIGHT] + _START_PRIOR)

            if at == 0:
                _describe_indicator(features[tick], age, start, levels, lines[row, 0], parabolas[row])
                if not has_indicator:
                    features[tick, STAGE] = age
                continue
            _describe_other(features[tick], column, start, levels, lines[row, at])
            column += _OTHER_FEATURES


@stage
def _sum_channels(
    weights: Array, at: int, usual: Array, values: Array, held: Array, tick: int
) -> tuple[float, bool]:
    """The value of series `at`, and whether any of its channels was measured in this tick."""
    value, fresh = 0.0, False
    for channel in range(len(usual)):
        if weights[at, channel] != 0.0 and not math.isnan(held[tick, channel]):
            value += weights[at, channel] * (held[tick, channel] - usual[channel])
            fresh |= not math.isnan(values[tick, channel])
    return value, fresh


@stage
def _describe_other(features: Array, column: int, start: float, levels: Array, lines: Array) -> None:
    """A symptom or condition: where it started, its levels and its slower slopes."""
    features[column] = start
    for offset, scale in enumerate((1, 3, 4, 5)):
        features[column + 1 + offset] = levels[scale]
    for offset, scale in enumerate((3, 4, 5)):
        features[column + 5 + offset] = lines[scale, _SLOPE]


@stage
def _describe_indicator(
    features: Array, age: float, start: float, levels: Array, lines: Array, parabolas: Array
) -> None:
    """Logs make "distance left over speed" a sum; differences between scales are the acceleration."""
    features[STAGE], features[1], features[2], features[3] = levels[2], age, math.log(age + 0.05), start
    for at, scale in enumerate((0, 1, 3, 4, 5)):
        features[LEVELS_AT + at] = levels[scale]
        features[SLOPES_AT + at] = lines[1 + at, _SLOPE]
        features[_LOG_SLOPES_AT + at] = _soft_log(lines[1 + at, _SLOPE], 0.07)
    for at in range(4):
        features[_SPEED_UPS_AT + at] = features[_LOG_SLOPES_AT + at + 1] - features[_LOG_SLOPES_AT + at]
    for at in range(3):
        features[_LOG_LEFT_AT + at] = _soft_log(1.0 - levels[at], 0.015)
        features[END_SLOPES_AT + at], features[BENDS_AT + at] = (
            parabolas[at, _END_SLOPE],
            parabolas[at, _BEND],
        )
    for at in range(2):
        features[_LOG_WORN_AT + at] = _soft_log(levels[1 + at] - start, 0.015)
        features[_LEADS_AT + at] = levels[2 * at] - levels[2 + at]


@stage
def _refit(
    lines: Array, row: int, at: int, value: float, dt: float, kept: Array, damping: float, usual: float
) -> None:
    """Move the sums' origin to now, forget, add the reading, and solve for each line."""
    for scale in range(len(_SCALES)):
        weight, time = lines[row, at, scale, _WEIGHT], lines[row, at, scale, _TIME]
        total, keep = lines[row, at, scale, _VALUE], kept[scale]
        squares = keep * (lines[row, at, scale, _TIME_SQUARED] - 2.0 * dt * time + dt * dt * weight)
        product = keep * (lines[row, at, scale, _PRODUCT] - dt * total)
        time, weight, total = keep * (time - dt * weight), keep * weight + 1.0, keep * total + value
        slope = (product - time * total / weight + damping * usual) / (
            squares - time * time / weight + damping
        )
        lines[row, at, scale, _WEIGHT], lines[row, at, scale, _TIME] = weight, time
        lines[row, at, scale, _TIME_SQUARED], lines[row, at, scale, _PRODUCT] = squares, product
        lines[row, at, scale, _VALUE], lines[row, at, scale, _SLOPE] = total, slope
        lines[row, at, scale, _LEVEL] = (total - slope * time) / weight


@stage
def _refit_parabola(sums: Array, value: float, dt: float, keep: float, damping: float) -> None:
    for first, count in ((0, _PRODUCTS), (_PRODUCTS, 3)):
        for start in range(1, count):  # Σ (t - dt)^p from Σ t^p, by Pascal's triangle
            for power in range(count - 1, start - 1, -1):
                sums[first + power] -= dt * sums[first + power - 1]
    for at in range(_END_SLOPE):
        sums[at] *= keep
    sums[0] += 1.0
    sums[_PRODUCTS] += value
    # Eliminate the constant, then solve for the other two terms.
    linear = sums[2] - sums[1] ** 2 / sums[0] + damping
    mixed = sums[3] - sums[1] * sums[2] / sums[0]
    square = sums[4] - sums[2] ** 2 / sums[0] + 0.1 * damping + 1e-6 * sums[0]
    with_linear = sums[_PRODUCTS + 1] - sums[1] * sums[_PRODUCTS] / sums[0]
    with_square = sums[_PRODUCTS + 2] - sums[2] * sums[_PRODUCTS] / sums[0]
    determinant = max(linear * square - mixed * mixed, 1e-300)
    sums[_END_SLOPE] = (with_linear * square - with_square * mixed) / determinant
    sums[_BEND] = (with_square * linear - with_linear * mixed) / determinant


@stage
def _soft_log(value: float, width: float) -> float:
    """log(value) well above `width`, levelling off below it."""
    return math.log(0.5 * (value + math.sqrt(value * value + 4.0 * width * width)) + 0.5 * width)
