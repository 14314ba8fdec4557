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

from streamrul.arrays import Array, Arrays, Layout
from streamrul.compiled import kernel
from streamrul.members.base import CompiledMember, Context, History, OneSignal, Ticks
from streamrul.members.load_forecast import LOAD_LAYOUT, load_ahead, track_load, usual_load

CURVE_CELLS = 64
# Positions in `Model.process`.
LIFE, START_SPREAD, RATE_SPREAD, RATE_WALK, DIFFUSION = range(5)
FUTURE_SPREAD, END_SPREAD, OFFSET_SPREAD, BEND_SPREAD = range(5, 9)
# Columns of `Model.sensors`.
NEW, WORN, NOISE, NOISE_GROWTH, ERROR_SPREAD, ERROR_TIME = range(6)
_WEAR, _RATE, _OFFSET, _BEND, _ERRORS = range(5)
FREEDOM = 8.0  # log RUL is Student's t: the parameters are estimates too
_SCORES = np.array(
    [-2.896, -1.860, -1.397, -0.706, 0.0, 0.706, 1.397, 1.860, 2.896]
)  # its quantiles at LEVELS
_TRUSTED = 4.0  # deviations; a reading further off is weighed as if it lay here


class Model(NamedTuple):
    channels: Array  # the indicator first
    sensors: Array
    process: Array
    curve: Array  # at CURVE_CELLS + 1 even steps of wear
    conditions: Array
    gains: Array  # u = gains · (conditions - usual)
    usual: Array
    load_settings: Array
    course: Array  # the fleet's mean u by age


class KalmanDrift(CompiledMember):
    Settings = OneSignal

    def __init__(self, context: Context, settings: OneSignal, learned: Arrays) -> None:
        super().__init__(context, settings, learned)
        self._model = Model(**learned)

    @classmethod
    def learn(cls, context: Context, settings: OneSignal, history: History) -> Arrays:
        from streamrul.members.kalman_drift_learning import learn_model

        return learn_model(context, context.find_with_threshold(settings.signal), history.lives)._asdict()

    def layout(self) -> Layout:
        return state_layout(len(self._model.channels))

    def step(self, state: Arrays, ticks: Ticks, quantiles: Array) -> None:
        forecast, _ = run(self._model, state["mean"], state["covariance"], state["load"], ticks)
        _spread_out(forecast, quantiles)


def state_layout(signals: int) -> Layout:
    size = _ERRORS + signals
    return {"mean": ((size,), "f8"), "covariance": ((size, size), "f8")} | LOAD_LAYOUT


@kernel
def run(model: Model, means: Array, covariances: Array, loads: Array, ticks: Ticks) -> tuple[Array, float]:
    """The centre and spread of log RUL at each tick, and the readings' log-likelihood."""
    channels, sensors, process, curve, conditions, gains, usual, load_settings, course = model
    rows, steps, ages, dts, values, held, delays = ticks[:7]
    size, life = means.shape[1], process[LIFE]
    forecast, likelihood = np.empty((len(rows), 2)), 0.0
    gain = np.empty(size)
    for tick in range(len(rows)):
        row, age, dt = rows[tick], ages[tick] / life, dts[tick] / life
        effect, fresh = 0.0, False
        for at in range(len(conditions)):
            if not math.isnan(held[tick, conditions[at]]):
                effect += gains[at] * (held[tick, conditions[at]] - usual[at])
                fresh |= not math.isnan(values[tick, conditions[at]])
        effect = min(max(effect, -5.0), 5.0)

        if steps[tick] == 0:
            for i in range(size):
                means[row, i] = 0.0
                for j in range(size):
                    covariances[row, i, j] = 0.0
            covariances[row, _WEAR, _WEAR] = process[START_SPREAD] ** 2
            covariances[row, _RATE, _RATE] = process[RATE_SPREAD] ** 2
            covariances[row, _OFFSET, _OFFSET] = process[OFFSET_SPREAD] ** 2
            covariances[row, _BEND, _BEND] = process[BEND_SPREAD] ** 2
            for signal in range(len(channels)):
                covariances[row, _ERRORS + signal, _ERRORS + signal] = sensors[signal, ERROR_SPREAD] ** 2
            dt = age  # an asset first seen in mid-life has worn unobserved
        rate = math.exp(means[row, _RATE] + effect)
        means[row, _WEAR] += rate * dt
        for i in range(size):  # P = F P F' with F[w, ρ] = rate dt
            covariances[row, _WEAR, i] += rate * dt * covariances[row, _RATE, i]
        for i in range(size):
            covariances[row, i, _WEAR] += rate * dt * covariances[row, i, _RATE]
        covariances[row, _WEAR, _WEAR] += process[DIFFUSION] ** 2 * dt
        covariances[row, _RATE, _RATE] += process[RATE_WALK] ** 2 * dt
        for signal in range(len(channels)):
            at, kept = _ERRORS + signal, math.exp(-dt / sensors[signal, ERROR_TIME])
            means[row, at] *= kept
            for i in range(size):
                covariances[row, at, i] *= kept
                covariances[row, i, at] *= kept
            covariances[row, at, at] += sensors[signal, ERROR_SPREAD] ** 2 * (1.0 - kept * kept)

        for signal in range(len(channels)):
            value = values[tick, channels[signal]]
            if math.isnan(value):
                continue
            delay, at = delays[tick] / life, _ERRORS + signal
            height, slope = _look_up(curve, (means[row, _WEAR] - rate * delay) * CURVE_CELLS)
            inside = min(max(height, 1e-3), 1.0)
            by_offset, by_bend = 1.0 - inside, inside * math.log(inside)
            offset, bend = means[row, _OFFSET], means[row, _BEND]
            slope *= CURVE_CELLS * max(1.0 - offset + bend * (by_bend / inside + 1.0), 0.1)
            height += offset * by_offset + bend * by_bend
            new, worn = sensors[signal, NEW], sensors[signal, WORN]
            surprise = (value - new) / (worn - new) - height - means[row, at]
            for i in range(size):  # P H'
                gain[i] = slope * (covariances[row, i, _WEAR] - rate * delay * covariances[row, i, _RATE])
                gain[i] += by_offset * covariances[row, i, _OFFSET] + by_bend * covariances[row, i, _BEND]
                gain[i] += covariances[row, i, at]
            noise = sensors[signal, NOISE] * (1.0 + sensors[signal, NOISE_GROWTH] * inside)
            variance = slope * (gain[_WEAR] - rate * delay * gain[_RATE]) + gain[at] + noise**2
            variance += (
                by_offset * gain[_OFFSET] + by_bend * gain[_BEND] + (slope * process[DIFFUSION]) ** 2 * delay
            )
            excess = abs(surprise) / math.sqrt(variance) / _TRUSTED
            # Huber's loss and weight.
            loss = excess**2 if excess < 1.0 else 2.0 * excess - 1.0
            likelihood -= 0.5 * (math.log(variance) + _TRUSTED**2 * loss) + math.log(abs(worn - new))
            variance *= max(excess, 1.0)
            for i in range(size):
                means[row, i] += gain[i] * surprise / variance
                for j in range(size):
                    covariances[row, i, j] -= gain[i] * gain[j] / variance
            means[row, _RATE] = min(max(means[row, _RATE], -6.0), 6.0)

        future = future_variance = 0.0
        if len(conditions):
            load = loads[row]
            track_load(
                load,
                load_settings,
                steps[tick] == 0,
                dt,
                effect - usual_load(course, age) if fresh else np.nan,
            )
            unloaded = max(1.0 - means[row, _WEAR], 0.0) * math.exp(-means[row, _RATE])
            future = effect
            for _ in range(2):  # the span to average over depends on the load over it
                future, future_variance = load_ahead(
                    load, load_settings, course, age, unloaded * math.exp(-future)
                )
        centre, spread = first_passage(
            1.0 - means[row, _WEAR],
            covariances[row, _WEAR, _WEAR] + process[END_SPREAD] ** 2,
            means[row, _RATE] + future,
            covariances[row, _RATE, _RATE] + process[FUTURE_SPREAD] ** 2 + future_variance,
            covariances[row, _WEAR, _RATE],
            process[DIFFUSION],
            process[RATE_WALK],
        )
        forecast[tick, 0], forecast[tick, 1] = centre + math.log(life), spread
    return forecast, likelihood


@kernel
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


@kernel
def _look_up(table: Array, position: float) -> tuple[float, float]:
    """The value and the slope per cell, straight on beyond both ends."""
    cell = int(min(max(position, 0.0), len(table) - 2.0))
    slope = table[cell + 1] - table[cell]
    return table[cell] + slope * (position - cell), slope


@kernel
def _spread_out(forecast: Array, quantiles: Array) -> None:
    for tick in range(len(forecast)):
        for level in range(len(_SCORES)):
            quantiles[tick, level] = math.exp(forecast[tick, 0] + forecast[tick, 1] * _SCORES[level])
