"""One extended Kalman filter over the indicator and the fast or sparse symptoms that move with it.

Wear w runs from 0 (new) to 1 (failed), with time counted in typical lives:

    dw = exp(ρ + u) dt + σ dB       ρ: the asset's own log rate, a random walk; u: the conditions' effect
    z_k = curve(w) + b_k + noise    each signal scaled to run from 0 to 1; b_k: its slow error, AR(1)

An asset's curve c is the fleet's plus  offset (1 - c) + bend c ln c:  lives start at different levels and
bend differently, yet end at the same threshold.

RUL is the first passage of w to 1: an inverse Gaussian widened by the filter's doubt, matched in logs.
"""

import math
from typing import NamedTuple

import numpy as np

from streamrul.arrays import Array, Layout
from streamrul.compiled import kernel, stage
from streamrul.members.kalman.load_forecast import LOAD_LAYOUT, load_ahead, track_load, usual_load
from streamrul.ticks import Ticks

CURVE_CELLS = 64
_WEAR, _RATE, _OFFSET, _BEND, _ERRORS = range(5)  # the state; each signal has an error
_TRUSTED = 4.0  # deviations; a reading further off is weighed as if it lay here
_MOST_EFFECT, _MOST_RATE = 5.0, 6.0  # logs: far past any real fleet, and short of overflow
_LEAST_HEIGHT, _LEAST_SLOPE = 1e-3, 0.1  # keep c ln c finite, and the asset's own curve rising


class Process(NamedTuple):
    """All but the first are standard deviations."""

    life: float  # the typical life, in the fleet's unit
    start_spread: float  # of a new asset's wear
    rate_spread: float
    rate_walk: float
    diffusion: float
    future_spread: float  # of the log rate to come around the present one
    end_spread: float  # of the wear at which a life ends
    offset_spread: float
    bend_spread: float


class Sensor(NamedTuple):
    new: float  # what it reads at wear 0
    worn: float  # and at wear 1
    noise: float
    noise_growth: float  # by wear 1, as a share
    error_spread: float
    error_time: float


class Model(NamedTuple):
    channels: Array  # the indicator first
    sensors: Array  # [signal, the fields of `Sensor`]
    process: Array  # the fields of `Process`
    curve: Array  # at CURVE_CELLS + 1 even steps of wear
    conditions: Array
    gains: Array  # u = gains · (conditions - usual)
    usual: Array
    load_settings: Array
    course: Array  # the fleet's mean u by age


def state_layout(signals: int) -> Layout:
    size = _ERRORS + signals
    return {"mean": ((size,), "f8"), "covariance": ((size, size), "f8")} | LOAD_LAYOUT


@kernel
def run(model: Model, means: Array, covariances: Array, loads: Array, ticks: Ticks, wanted: Array) -> Array:
    """At each tick: log RUL's centre and spread, if wanted, and the readings' negative log-likelihood."""
    process, gain = _process(model.process), np.empty(means.shape[1])
    found = np.zeros((len(ticks.row), 3))
    for tick in range(len(ticks.row)):
        row, is_first = ticks.row[tick], ticks.step[tick] == 0
        mean, covariance, age = means[row], covariances[row], ticks.age[tick] / process.life
        # An asset first seen in mid-life has worn unobserved.
        dt, delay = age if is_first else ticks.dt[tick] / process.life, ticks.delay[tick] / process.life
        effect, is_fresh = _load(model, ticks, tick)
        if is_first:
            _start(model, process, mean, covariance)
        rate = math.exp(mean[_RATE] + effect)
        _predict(model, process, mean, covariance, rate, dt)
        for signal in range(len(model.channels)):
            value = ticks.values[tick, model.channels[signal]]
            if not math.isnan(value):
                found[tick, 2] += _update(model, process, mean, covariance, signal, value, rate, delay, gain)
        if len(model.conditions):
            departure = effect - usual_load(model.course, age) if is_fresh else np.nan
            track_load(loads[row], model.load_settings, is_first, dt, departure)
        if wanted[tick]:
            future = (
                _future_load(model, mean, loads[row], age, effect) if len(model.conditions) else (0.0, 0.0)
            )
            found[tick, 0], found[tick, 1] = _forecast(process, mean, covariance, future)
    return found


@stage
def _process(stored: Array) -> Process:
    return Process(
        stored[0], stored[1], stored[2], stored[3], stored[4], stored[5], stored[6], stored[7], stored[8]
    )


@stage
def _sensor(model: Model, signal: int) -> Sensor:
    stored = model.sensors[signal]
    return Sensor(stored[0], stored[1], stored[2], stored[3], stored[4], stored[5])


@stage
def _load(model: Model, ticks: Ticks, tick: int) -> tuple[float, bool]:
    """u = gains · (conditions - usual), and whether any of them was measured in this tick."""
    effect, is_fresh = 0.0, False
    for at in range(len(model.conditions)):
        if not math.isnan(ticks.held[tick, model.conditions[at]]):
            effect += model.gains[at] * (ticks.held[tick, model.conditions[at]] - model.usual[at])
            is_fresh |= not math.isnan(ticks.values[tick, model.conditions[at]])
    return min(max(effect, -_MOST_EFFECT), _MOST_EFFECT), is_fresh


@stage
def _start(model: Model, process: Process, mean: Array, covariance: Array) -> None:
    """x = 0, and P is diagonal: how new assets differ."""
    for i in range(len(mean)):
        mean[i] = 0.0
        for j in range(len(mean)):
            covariance[i, j] = 0.0
    covariance[_WEAR, _WEAR] = process.start_spread**2
    covariance[_RATE, _RATE] = process.rate_spread**2
    covariance[_OFFSET, _OFFSET] = process.offset_spread**2
    covariance[_BEND, _BEND] = process.bend_spread**2
    for signal in range(len(model.channels)):
        covariance[_ERRORS + signal, _ERRORS + signal] = _sensor(model, signal).error_spread ** 2


@stage
def _predict(model: Model, process: Process, mean: Array, covariance: Array, rate: float, dt: float) -> None:
    """x = f(x), P = F P F' + Q."""
    mean[_WEAR] += rate * dt
    for i in range(len(mean)):  # F[w, ρ] = rate dt
        covariance[_WEAR, i] += rate * dt * covariance[_RATE, i]
    for i in range(len(mean)):
        covariance[i, _WEAR] += rate * dt * covariance[i, _RATE]
    covariance[_WEAR, _WEAR] += process.diffusion**2 * dt
    covariance[_RATE, _RATE] += process.rate_walk**2 * dt
    for signal in range(len(model.channels)):
        sensor, at = _sensor(model, signal), _ERRORS + signal
        kept = math.exp(-dt / sensor.error_time)  # F[b, b]
        mean[at] *= kept
        for i in range(len(mean)):
            covariance[at, i] *= kept
            covariance[i, at] *= kept
        covariance[at, at] += sensor.error_spread**2 * (1.0 - kept * kept)


@stage
def _observe(curve: Array, mean: Array, wear: float) -> tuple[float, float, float, float, float]:
    """h = c + offset (1 - c) + bend c ln c, its slopes by wear, offset and bend, and c itself."""
    height, slope = _look_up(curve, wear * CURVE_CELLS)
    inside = min(max(height, _LEAST_HEIGHT), 1.0)
    by_offset, by_bend = 1.0 - inside, inside * math.log(inside)
    slope *= CURVE_CELLS * max(1.0 - mean[_OFFSET] + mean[_BEND] * (by_bend / inside + 1.0), _LEAST_SLOPE)
    return height + (mean[_OFFSET] * by_offset + mean[_BEND] * by_bend), slope, by_offset, by_bend, inside


@stage
def _update(
    model: Model,
    process: Process,
    mean: Array,
    covariance: Array,
    signal: int,
    value: float,
    rate: float,
    delay: float,
    gain: Array,
) -> float:
    """Take in a reading made `delay` ago. Returns its negative log-likelihood, with Huber's loss."""
    sensor, at = _sensor(model, signal), _ERRORS + signal
    height, slope, by_offset, by_bend, inside = _observe(model.curve, mean, mean[_WEAR] - rate * delay)
    surprise = (value - sensor.new) / (sensor.worn - sensor.new) - height - mean[at]  # y = z - h(x)
    for i in range(len(mean)):  # P H'
        gain[i] = slope * (covariance[i, _WEAR] - rate * delay * covariance[i, _RATE])
        gain[i] += by_offset * covariance[i, _OFFSET] + by_bend * covariance[i, _BEND]
        gain[i] += covariance[i, at]
    noise = sensor.noise * (1.0 + sensor.noise_growth * inside)
    variance = slope * (gain[_WEAR] - rate * delay * gain[_RATE]) + gain[at] + noise**2  # S = H P H' + R
    variance += by_offset * gain[_OFFSET] + by_bend * gain[_BEND] + (slope * process.diffusion) ** 2 * delay
    excess = abs(surprise) / math.sqrt(variance) / _TRUSTED
    loss = excess**2 if excess < 1.0 else 2.0 * excess - 1.0
    cost = 0.5 * (math.log(variance * (sensor.worn - sensor.new) ** 2) + _TRUSTED**2 * loss)
    precision = 1.0 / (variance * max(excess, 1.0))  # with Huber's weight
    for i in range(len(mean)):  # x += P H' y / S, P -= P H' H P / S
        mean[i] += gain[i] * surprise * precision
        for j in range(len(mean)):
            covariance[i, j] -= gain[i] * gain[j] * precision
    mean[_RATE] = min(max(mean[_RATE], -_MOST_RATE), _MOST_RATE)
    return cost


@stage
def _future_load(model: Model, mean: Array, load: Array, age: float, effect: float) -> tuple[float, float]:
    """The mean of u over the life that is left, and its variance."""
    unloaded = max(1.0 - mean[_WEAR], 0.0) * math.exp(-mean[_RATE])
    future, variance = effect, 0.0
    for _ in range(2):  # the span to average over depends on the load over it
        future, variance = load_ahead(
            load, model.load_settings, model.course, age, unloaded * math.exp(-future)
        )
    return future, variance


@stage
def _forecast(
    process: Process, mean: Array, covariance: Array, load: tuple[float, float]
) -> tuple[float, float]:
    centre, spread = first_passage(
        1.0 - mean[_WEAR],
        covariance[_WEAR, _WEAR] + process.end_spread**2,
        mean[_RATE] + load[0],
        covariance[_RATE, _RATE] + process.future_spread**2 + load[1],
        covariance[_WEAR, _RATE],
        process.diffusion,
        process.rate_walk,
    )
    return centre + math.log(process.life), spread


@stage
def first_passage(
    left: float,
    left_variance: float,
    log_rate: float,
    rate_variance: float,
    both: float,
    diffusion: float,
    walk: float,
) -> tuple[float, float]:
    """The centre and spread of log(time for the wear that is `left` to be used up)."""
    doubt = math.sqrt(max(left_variance, 1e-12))
    score = max(left / doubt, -8.0)
    if score < 5.0:  # it has not failed yet, so the normal is cut off at 0
        lift = math.exp(-0.5 * score * score) / math.sqrt(0.5 * math.pi) / math.erfc(-score / math.sqrt(2.0))
        narrowing = max(1.0 - lift * (score + lift), 0.0)
        left, left_variance, both = doubt * (score + lift), doubt * doubt * narrowing, both * narrowing
    rate = math.exp(log_rate)
    scatter = math.log1p(left_variance / left**2 + diffusion**2 / (left * rate))
    variance = scatter + rate_variance + 2.0 * both / left + walk**2 * min(left / rate, 3.0) / 3.0
    return math.log(left / rate) - 0.5 * scatter, math.sqrt(min(max(variance, 1e-8), 9.0))


@stage
def _look_up(table: Array, position: float) -> tuple[float, float]:
    """The value and the slope per cell, straight on beyond both ends."""
    cell = int(min(max(position, 0.0), len(table) - 2.0))
    slope = table[cell + 1] - table[cell]
    return table[cell] + slope * (position - cell), slope
