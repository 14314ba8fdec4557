"""A particle filter for fatigue cracks, with an analytic or a learned measurement model (Baraldi et al.).

    x1' = x1 + growth (0.05 + 0.1 x2)³ + N(drift, diffusion),    x2' = x2 + N(0, 0.01²)

A particle holds x1 as its distance to the threshold. The likelihood and the time to failure are both
looked up by that distance, on one grid.
"""

import math
from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field, PositiveFloat

from streamrul.arrays import Array, Arrays, Layout
from streamrul.channels import Channel, Context
from streamrul.compiled import kernel, stage, vector_stage
from streamrul.errors import CannotLearn
from streamrul.history import History
from streamrul.members.base import CompiledMember, OneSignal
from streamrul.members.particles.cloud import (
    LONGEST_SPIKE,
    RESAMPLE_BELOW,
    SPIKE_DEVIATIONS,
    ParticleCount,
    normal_table,
    normalise,
    random_place,
    resample,
)
from streamrul.members.particles.crack_growth import OVERSHOOT, Growth, fit_growth
from streamrul.members.particles.first_passage import mix_table_rows, passage_table, read_quantiles
from streamrul.members.particles.measurement import MeasurementModel, learn_measurement
from streamrul.members.particles.vector_math import f32, fast_log, largest
from streamrul.randomness import uniform
from streamrul.ticks import Ticks

DISTANCE, PARAMETER, LOG_WEIGHT = range(3)
_RECORD = np.dtype([("clock", "f8"), ("spikes", "i8"), ("pace", "f8")])
_PARAMETER_NOISE = 0.01
_CELLS, _CELLS_PAST = 512, 32  # of the grid, and how many of them lie beyond the threshold
_TIMES = 128
_STILL_RUNNING = -7.0  # log-likelihood of a particle beyond the threshold, as the asset has not failed


class _Model(NamedTuple):
    drift: float
    diffusion: float
    start: float
    start_variance: float
    growth: float  # per unit of time
    time_step: float
    cell: float
    gain: float  # of the reading, per unit of distance


class CrackParticles(CompiledMember):
    class Settings(OneSignal):
        particles: ParticleCount = 1000
        measurement: Literal["auto", "analytic", "learned"] = "auto"  # auto: learned where `fit` has pairs
        # The sensor's standard deviation is Σ noise[k] x1^k.
        noise: tuple[float, ...] = Field(default=(1 / 2, 1 / 10, -1 / 120), min_length=1)
        growth: float = Field(default=3e-4, ge=0)
        time_step: PositiveFloat = 1.0

    def __init__(self, context: Context, settings: Settings, learned: Arrays) -> None:
        super().__init__(context, settings, learned)
        self._channel = context.find_with_threshold(settings.signal)
        growth, step = Growth(*map(float, learned["growth"])), settings.time_step
        reach = growth.start + 4.0 * math.sqrt(
            growth.start_variance + growth.diffusion / growth.drift * growth.start / 8
        )
        cell = reach / (_CELLS - _CELLS_PAST)
        distances = (np.arange(_CELLS) - _CELLS_PAST + 0.5) * cell
        _, mean, variance = _sensor(context.channels[self._channel], settings, learned, distances)
        gain = (mean[-1] - mean[0]) / (distances[-1] - distances[0])
        self._model = _Model(*growth, settings.growth / step, step, cell, float(gain))
        # The grid cannot resolve a sensor that is finer than its cells.
        self._sensor = np.array([mean, np.maximum(variance, (gain * cell) ** 2)], np.float32)

        longest = (reach + 6.0 * math.sqrt(growth.diffusion / growth.drift * reach)) / growth.drift
        longest += 10.0 * growth.diffusion / growth.drift**2
        times = longest * np.sinh(np.linspace(0.0, 5.5, _TIMES)) / math.sinh(5.5)
        # A crack grows in whole steps: it overshoots the threshold, and is seen to fail half a step later.
        rows = np.maximum(distances.reshape(-1, 2).mean(axis=1), 0.0)
        self._passage = passage_table(
            rows + OVERSHOOT * math.sqrt(growth.diffusion * step), times, growth.drift, growth.diffusion
        )
        self._times = np.r_[0.0, times[1:] + 0.5 * step]

    @classmethod
    def learn(cls, context: Context, settings: Settings, history: History) -> Arrays:
        index = context.find_with_threshold(settings.signal)
        channel, learned = context.channels[index], {}
        if history.pairs is not None and settings.measurement != "analytic":
            learned["measurement"] = np.array(learn_measurement(history.pairs, context.seed))
        elif settings.measurement == "learned":
            raise CannotLearn('measurement = "learned" needs `fit --pairs FILE`')
        readings = np.concatenate([np.empty(0), *(life.measured(index)[1] for life in history.lives)])
        if not (len(readings) and np.ptp(readings) > 0):
            raise CannotLearn(f"it needs a life in which {channel.name!r} changes")
        states = learned["measurement"][0] if learned else readings - channel.sensor_bias
        reach = np.abs(states - (channel.threshold - channel.sensor_bias)).max()
        sensor = _sensor(channel, settings, learned, np.linspace(-reach, 2.0 * reach, _CELLS))
        return learned | {"growth": np.array(fit_growth(history.lives, index, sensor, settings.time_step))}

    def layout(self) -> Layout:
        return {
            "record": ((), _RECORD),
            "cloud": ((LOG_WEIGHT + 1, self.settings.particles), "f4"),
            "cdf": ((_TIMES,), "f4"),
        }

    def step(self, state: Arrays, ticks: Ticks, quantiles: Array) -> None:
        readings = np.ascontiguousarray(ticks.values[:, self._channel])
        tables = self._sensor, self._times, self._passage, normal_table()
        _step(self._model, state["record"], state["cloud"], state["cdf"], ticks, readings, *tables, quantiles)


def _sensor(channel: Channel, settings: CrackParticles.Settings, learned: Arrays, distances: Array) -> Array:
    """[(distance, mean reading, its variance), point]"""
    depth = channel.threshold - channel.sensor_bias - channel.direction * distances
    if "measurement" not in learned:
        deviation = np.polynomial.polynomial.polyval(depth, settings.noise)  # Eq. 17
        floor = 0.2 * max(abs(settings.noise[0]), 0.01 * np.abs(deviation).max())
        return np.array([distances, depth + channel.sensor_bias, np.maximum(deviation, floor) ** 2])  # Eq. 16
    table = MeasurementModel(*learned["measurement"])
    # Networks flatten out beyond their pairs; there the mean goes on at its average slope.
    slope = (table.mean[-1] - table.mean[0]) / (table.state[-1] - table.state[0])
    beyond = depth - np.clip(depth, table.state[0], table.state[-1])
    mean = np.interp(depth, table.state, table.mean) + slope * beyond
    variance = np.interp(depth, table.state, table.model_variance + table.noise_variance)  # Eq. 13
    return np.array([distances, mean, variance])


@kernel
def _step(
    model: _Model,
    records: Array,
    clouds: Array,
    cdfs: Array,
    ticks: Ticks,
    readings: Array,
    sensor: Array,
    times: Array,
    passage: Array,
    table: Array,
    quantiles: Array,
) -> None:
    count = clouds.shape[2]
    weights, cells = np.empty(count, np.float32), np.empty(count, np.uint32)
    likelihood, mass = np.empty(_CELLS, np.float32), np.empty(len(passage), np.float32)
    for tick in range(len(readings)):
        row, key, reading = ticks.row[tick], ticks.key[tick], readings[tick]
        record, cdf = records[row], cdfs[row]
        if ticks.step[tick] == 0:
            record["clock"] = np.nan
        if abs(reading) < 1e15:  # not NaN, and its square fits a float32
            cloud, measured_at = clouds[row], ticks.age[tick] - ticks.delay[tick]
            if math.isnan(record["clock"]):
                _scatter(cloud, model.start, model.start_variance, table[random_place(key, 3) :])
                # A first reading far from a new asset's is no spike: the asset was not new.
                record["clock"], record["spikes"] = measured_at, LONGEST_SPIKE
            elapsed = measured_at - record["clock"]
            record["clock"] = max(measured_at, record["clock"])
            _grow(
                model,
                cloud,
                max(elapsed, 0.0),
                table[random_place(key, 1) :],
                table[random_place(key, 2) :],
                cells,
            )
            _tabulate_likelihood(model, sensor, reading, max(-elapsed, 0.0), likelihood)
            if _weigh(cloud[LOG_WEIGHT], cells, likelihood, weights):
                record["spikes"] = 0
            elif record["spikes"] < LONGEST_SPIKE:
                record["spikes"] += 1
            elif elapsed >= 0.0:
                _start_again(model, sensor, likelihood, cloud, table, key, cells)
                record["spikes"] = 0
            effective = normalise(cloud[LOG_WEIGHT], weights)
            record["pace"] = _pace(model, cloud[PARAMETER], weights)
            _gather_mass(cells, weights, mass)
            mix_table_rows(passage, mass, cdf)
            if effective < RESAMPLE_BELOW:
                resample(cloud, weights, uniform(key, 0))
        if not math.isnan(record["clock"]):
            read_quantiles(
                times, cdf, ticks.age[tick] - record["clock"], 1.0 / record["pace"], quantiles[tick]
            )


@stage
def _start_again(
    model: _Model, sensor: Array, likelihood: Array, cloud: Array, table: Array, key: np.uint64, cells: Array
) -> None:
    """Too many readings in a row fit no particle: scatter the cloud around the latest."""
    best = np.argmax(likelihood)
    distance, variance = (best - _CELLS_PAST + 0.5) * model.cell, sensor[1, best] / model.gain**2
    _scatter(cloud, distance, variance, table[random_place(key, 3) :])
    _grow(model, cloud, 0.0, table[random_place(key, 1) :], table[random_place(key, 2) :], cells)


@stage
def _scatter(cloud: Array, distance: float, variance: float, scores: Array) -> None:
    for particle in range(cloud.shape[1]):
        cloud[DISTANCE, particle] = distance + math.sqrt(variance) * scores[particle]
        cloud[PARAMETER, particle] = cloud[LOG_WEIGHT, particle] = 0.0


@vector_stage
def _grow(model: _Model, cloud: Array, elapsed: float, shocks: Array, wander: Array, cells: Array) -> None:
    """Eqs. 14 and 15 over any time, and the cell that each particle lands in."""
    drift, growth = f32(model.drift * elapsed), f32(model.growth * elapsed)
    deviation = f32(math.sqrt(model.diffusion * elapsed))
    parameter_deviation = f32(_PARAMETER_NOISE * math.sqrt(elapsed / model.time_step))
    per_cell = f32(1.0 / model.cell)
    for particle in range(len(cells)):
        grown = growth * _stress(cloud[PARAMETER, particle]) + drift + deviation * shocks[particle]
        distance = cloud[DISTANCE, particle] - grown
        cloud[DISTANCE, particle] = distance
        cloud[PARAMETER, particle] += parameter_deviation * wander[particle]
        position = distance * per_cell + f32(_CELLS_PAST)
        cells[particle] = np.int32(min(position if position > 0 else f32(0.0), f32(_CELLS - 1)))


@stage
def _stress(parameter: np.float32) -> np.float32:
    base = f32(0.05) + f32(0.1) * parameter
    return base * base * base


@vector_stage
def _tabulate_likelihood(model: _Model, sensor: Array, reading: float, lag: float, likelihood: Array) -> None:
    """ln P(z | x) in each cell, up to a constant. A reading older by `lag` is traced forward."""
    value = f32(reading - model.gain * model.drift * lag)
    doubt = f32(model.gain**2 * model.diffusion * lag)
    reference = f32(1.0) / (sensor[1, _CELLS // 2] + doubt)
    for cell in range(len(likelihood)):
        miss, variance = value - sensor[0, cell], sensor[1, cell] + doubt
        fit = f32(-0.5) * (min(miss * miss / variance, f32(1e20)) + fast_log(variance * reference))
        likelihood[cell] = fit + (f32(_STILL_RUNNING) if cell < _CELLS_PAST else f32(0.0))


@stage
def _weigh(log_weights: Array, cells: Array, likelihood: Array, scratch: Array) -> bool:
    """Add each particle's log-likelihood, unless none of them finds the reading plausible."""
    for particle in range(len(cells)):
        scratch[particle] = likelihood[cells[particle]]
    if largest(scratch) < -0.5 * SPIKE_DEVIATIONS**2:
        return False
    for particle in range(len(cells)):
        log_weights[particle] += scratch[particle]
    return True


@vector_stage
def _pace(model: _Model, parameters: Array, weights: Array) -> float:
    """The cloud's mean growth as a multiple of the drift, which alone the passage table was made for."""
    stress = f32(0.0)
    for particle in range(len(weights)):
        stress += weights[particle] * _stress(parameters[particle])
    return max(1.0 + model.growth * float(stress) / model.drift, 0.01)


@stage
def _gather_mass(cells: Array, weights: Array, mass: Array) -> None:
    """A row of the passage table stands for two cells."""
    for row in range(len(mass)):
        mass[row] = 0.0
    for particle in range(len(cells)):
        mass[cells[particle] >> np.uint32(1)] += weights[particle]
