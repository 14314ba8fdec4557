"""A particle filter that estimates a signal's level, rate and noise together (Zhang et al.).

Each particle is a guess at the rate, the diffusion and the sensor's noise of the model in `variogram`.
Given those the model is linear, so the particle carries its level as a Kalman mean and variance instead
of a sample: a precise reading after a long gap does not thin the cloud, and a time step of any size is exact.

Inside, time is in typical lives, and the level rises by about 1 in a life, to fail at 0.
"""

import math
from typing import NamedTuple

import numpy as np
from pydantic import Field

from streamrul.arrays import Array, Arrays, Layout, allocate
from streamrul.channels import Context
from streamrul.compiled import kernel, stage, vector_stage
from streamrul.distributions import LEVELS
from streamrul.errors import CannotLearn
from streamrul.history import History, Life, stack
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
from streamrul.members.particles.first_passage import (
    LOG_GRID,
    lattice_scores,
    mix_closed_forms,
    read_quantiles,
)
from streamrul.members.particles.variogram import fit_motion
from streamrul.members.particles.vector_math import f32, fast_exp, fast_log
from streamrul.randomness import uniform
from streamrul.ticks import Ticks

LEVEL, PASSING, LEVEL_VARIANCE, COVARIANCE, PASSING_VARIANCE, RATE, DIFFUSION, NOISE, LOG_WEIGHT = range(9)
_RECORD = np.dtype([("clock", "f8"), ("spikes", "i8")])  # the age of the newest measurement used, or NaN
_VARIANCE_SPREAD = 0.6  # of the log of an asset's diffusion and noise, around the fleet's
_ONE_LIFE_DOUBT = 0.3  # of the log rate; it shrinks with the root of the number of lives
_SHRINK = 0.95  # Liu and West's a
_MOST_TICKS = 200_000  # to learn the failure level from


class Model(NamedTuple):
    """The learned array `model`, in order."""

    life: float  # the unit of time inside
    wear: float  # the signal's change in that time: negative where it falls
    failure_level: float
    failure_variance: float
    rate_spread: float  # of the log rate
    diffusion: float
    noise: float
    passing: float
    memory: float


class Particles(CompiledMember):
    class Settings(OneSignal):
        particles: ParticleCount = 192
        rate_spread: float | None = Field(default=None, gt=0, le=3)  # default: learned

    def __init__(self, context: Context, settings: Settings, learned: Arrays) -> None:
        super().__init__(context, settings, learned)
        self._channel = context.find(settings.signal)
        self._model = Model(*map(float, learned["model"]))
        self._scores = lattice_scores(settings.particles)

    @classmethod
    def learn(cls, context: Context, settings: Settings, history: History) -> Arrays:
        index = context.find(settings.signal)
        channel = context.channels[index]
        series = [_in_order(*life.measured(index)) for life in history.lives]
        usable = [len(ages) >= 3 and ages[-1] > ages[0] for ages, _ in series]
        if not any(usable):
            raise CannotLearn(f"it needs a life with three measurements of {channel.name!r}")
        series = [one for one, use in zip(series, usable, strict=True) if use]
        motion = fit_motion(series)
        life = float(np.median([ages[-1] - ages[0] for ages, _ in series]))
        wear = motion.rate * life
        if abs(wear) <= 1e-9 * max(np.abs(values).max() for _, values in series):
            raise CannotLearn(f"signal {channel.name!r} has no trend")
        if wear * channel.direction < 0:
            raise CannotLearn(f"signal {channel.name!r} moves away from its threshold")
        learned_spread = math.log1p(motion.rate_variance / motion.rate**2) + _ONE_LIFE_DOUBT**2 / len(series)
        model = Model(
            life=life,
            wear=wear,
            failure_level=channel.threshold if channel.direction else series[0][1][-1],
            failure_variance=0.0,
            rate_spread=settings.rate_spread or min(math.sqrt(learned_spread), 1.5),
            diffusion=motion.diffusion * life / wear**2,
            noise=motion.noise / wear**2,
            passing=motion.passing / wear**2,
            memory=motion.memory / life,
        )
        if not channel.direction:
            failures = [life for life, use in zip(history.lives, usable, strict=True) if use and life.failed]
            if not failures:
                raise CannotLearn(f"signal {channel.name!r} has no threshold, so it needs a life that failed")
            model = cls(context, settings, {"model": np.array(model)})._with_failure_level(failures)
        return {"model": np.array(model)}

    def _with_failure_level(self, failures: list[Life]) -> Model:
        """Where this filter itself puts the level when assets fail."""
        enough = np.searchsorted(np.cumsum([len(life.ticks.age) for life in failures]), _MOST_TICKS)
        failures = failures[: max(int(enough), 10)]
        ticks, state, model = stack(failures), allocate(self.layout(), len(failures)), self._model
        self.step(state, ticks, np.empty((len(ticks.age), len(LEVELS))))
        clouds = state["cloud"].astype(np.float64)
        weights = np.exp(clouds[:, LOG_WEIGHT])
        unseen = (np.array([life.duration for life in failures]) - state["record"]["clock"])[
            :, None
        ] / model.life
        levels = np.average(clouds[:, LEVEL] + clouds[:, RATE] * unseen, axis=1, weights=weights)
        doubt = np.average(clouds[:, LEVEL_VARIANCE] + clouds[:, DIFFUSION] * unseen, weights=weights)
        # The filter adds its own doubt to every forecast, so that part of the scatter is not counted twice.
        count = len(failures)
        variance = max(levels.var() - doubt, 0.0) + (levels.var() + doubt + 0.1**2 / count) / count
        return model._replace(
            failure_level=model.failure_level + model.wear * levels.mean(), failure_variance=variance
        )

    def layout(self) -> Layout:
        return {
            "record": ((), _RECORD),
            "cloud": ((LOG_WEIGHT + 1, self.settings.particles), "f4"),
            "cdf": ((len(LOG_GRID),), "f4"),
        }

    def step(self, state: Arrays, ticks: Ticks, quantiles: Array) -> None:
        model = self._model
        readings = (ticks.values[:, self._channel] - model.failure_level) / model.wear
        records, clouds, cdfs = state["record"], state["cloud"], state["cdf"]
        _step(model, records, clouds, cdfs, ticks, readings, normal_table(), self._scores, quantiles)


def _in_order(ages: Array, values: Array) -> tuple[Array, Array]:
    order = np.argsort(ages, kind="stable")
    return ages[order], values[order]


@kernel
def _step(
    model: Model,
    records: Array,
    clouds: Array,
    cdfs: Array,
    ticks: Ticks,
    readings: Array,
    table: Array,
    scores: Array,
    quantiles: Array,
) -> None:
    count = clouds.shape[2]
    weights, distance = np.empty(count, np.float32), np.empty(count, np.float32)
    scratch, bins = np.empty((2, count), np.float32), np.empty((2, count), np.uint32)
    for tick in range(len(readings)):
        row, key, reading = ticks.row[tick], ticks.key[tick], readings[tick]
        record, cdf = records[row], cdfs[row]
        if ticks.step[tick] == 0:
            record["clock"], record["spikes"] = np.nan, 0
        if abs(reading) < 1e6:  # not NaN, and its square fits a float32
            cloud, measured_at = clouds[row], ticks.age[tick] - ticks.delay[tick]
            if math.isnan(record["clock"]):
                _draw_parameters(model, cloud, table, key)
                _start_level(model, cloud, reading)
                record["clock"] = measured_at
            else:
                elapsed = (measured_at - record["clock"]) / model.life
                _predict(model, cloud, max(elapsed, 0.0))
                record["clock"] = max(measured_at, record["clock"])
                if _compare(model, cloud, reading, max(-elapsed, 0.0), scratch):
                    _correct(cloud, scratch)
                    record["spikes"] = 0
                elif record["spikes"] < LONGEST_SPIKE:
                    record["spikes"] += 1
                elif elapsed >= 0.0:
                    _start_level(model, cloud, reading)
                    record["spikes"] = 0
            if normalise(cloud[LOG_WEIGHT], weights) < RESAMPLE_BELOW:
                _rejuvenate(cloud, weights, table, key)
            _draw_distances(model, cloud, scores, distance)
            mix_closed_forms(distance, cloud[RATE], cloud[DIFFUSION], weights, scores[1], bins, scratch, cdf)
        if not math.isnan(record["clock"]):
            read_quantiles(LOG_GRID, cdf, ticks.age[tick] - record["clock"], model.life, quantiles[tick])


@stage
def _draw_parameters(model: Model, cloud: Array, table: Array, key: np.uint64) -> None:
    rate, diffusion, noise = (
        table[random_place(key, RATE) :],
        table[random_place(key, DIFFUSION) :],
        table[random_place(key, NOISE) :],
    )
    for particle in range(cloud.shape[1]):
        cloud[RATE, particle] = fast_exp(f32(model.rate_spread * rate[particle]))
        cloud[DIFFUSION, particle] = model.diffusion * fast_exp(f32(_VARIANCE_SPREAD * diffusion[particle]))
        cloud[NOISE, particle] = model.noise * fast_exp(f32(_VARIANCE_SPREAD * noise[particle]))
        cloud[LOG_WEIGHT, particle] = 0.0


@stage
def _start_level(model: Model, cloud: Array, reading: float) -> None:
    """What one reading alone says: level = reading - passing - noise."""
    for particle in range(cloud.shape[1]):
        cloud[LEVEL, particle], cloud[PASSING, particle] = reading, 0.0
        cloud[LEVEL_VARIANCE, particle] = model.passing + cloud[NOISE, particle]
        cloud[COVARIANCE, particle], cloud[PASSING_VARIANCE, particle] = -model.passing, model.passing


@vector_stage
def _predict(model: Model, cloud: Array, elapsed: float) -> None:
    fade = math.exp(-min(elapsed / model.memory, 10.0))
    dt, kept, renewed = f32(min(elapsed, 1e3)), f32(fade), f32(model.passing * (1.0 - fade * fade))
    for particle in range(cloud.shape[1]):
        cloud[LEVEL, particle] += cloud[RATE, particle] * dt
        cloud[LEVEL_VARIANCE, particle] += cloud[DIFFUSION, particle] * dt
    for particle in range(cloud.shape[1]):
        cloud[PASSING, particle] *= kept
        cloud[COVARIANCE, particle] *= kept
        cloud[PASSING_VARIANCE, particle] = kept * kept * cloud[PASSING_VARIANCE, particle] + renewed


@vector_stage
def _compare(model: Model, cloud: Array, reading: float, lag: float, innovations: Array) -> bool:
    """Write each particle's innovation and its variance. Returns whether any finds the reading plausible.

    A reading older than the newest by `lag` is compared with the level traced back, and trusted less.
    """
    value, back = f32(reading), f32(lag)
    swing = f32(-2.0 * model.passing * math.expm1(-lag / model.memory)) if lag > 0.0 else f32(0.0)
    plausible = False
    for particle in range(cloud.shape[1]):
        miss = value - cloud[LEVEL, particle] + cloud[RATE, particle] * back - cloud[PASSING, particle]
        variance = (
            cloud[LEVEL_VARIANCE, particle]
            + f32(2.0) * cloud[COVARIANCE, particle]
            + cloud[PASSING_VARIANCE, particle]
        )
        variance = (
            max(variance, f32(0.0)) + cloud[NOISE, particle] + cloud[DIFFUSION, particle] * back + swing
        )
        innovations[0, particle], innovations[1, particle] = miss, variance
        plausible |= miss * miss < f32(SPIKE_DEVIATIONS**2) * variance
    return plausible


@vector_stage
def _correct(cloud: Array, innovations: Array) -> None:
    for particle in range(cloud.shape[1]):
        miss, variance = innovations[0, particle], innovations[1, particle]
        cloud[LOG_WEIGHT, particle] -= f32(0.5) * (miss * miss / variance + fast_log(variance))  # Eq. 5
    for particle in range(cloud.shape[1]):
        miss, precision = innovations[0, particle], f32(1.0) / innovations[1, particle]
        with_level = cloud[LEVEL_VARIANCE, particle] + cloud[COVARIANCE, particle]
        with_passing = cloud[COVARIANCE, particle] + cloud[PASSING_VARIANCE, particle]
        cloud[LEVEL, particle] += with_level * precision * miss
        cloud[PASSING, particle] += with_passing * precision * miss
        cloud[LEVEL_VARIANCE, particle] -= with_level * precision * with_level
        cloud[COVARIANCE, particle] -= with_level * precision * with_passing
        cloud[PASSING_VARIANCE, particle] -= with_passing * precision * with_passing


@vector_stage
def _rejuvenate(cloud: Array, weights: Array, table: Array, key: np.uint64) -> None:
    """Resample, then part the copies: ln θ ← a ln θ + (1 - a) mean + √(1 - a²) sd N(0, 1) (Liu and West).

    That keeps the cloud's mean and spread, where resampling alone would leave one value of each parameter.
    """
    resample(cloud, weights, uniform(key, 0))
    count = len(weights)
    for parameter in range(RATE, LOG_WEIGHT):
        values, jitter = cloud[parameter], table[random_place(key, LOG_WEIGHT + parameter) :]
        total = squares = 0.0
        for particle in range(count):
            values[particle] = fast_log(values[particle])
            total += values[particle]
            squares += float(values[particle]) ** 2
        mean = total / count
        # The floor lets a cloud that has shrunk to one ancestor spread out again.
        spread = f32(math.sqrt((1.0 - _SHRINK**2) * max(squares / count - mean**2, 0.02**2)))
        pull = f32((1.0 - _SHRINK) * mean)
        for particle in range(count):
            moved = f32(_SHRINK) * values[particle] + pull + spread * jitter[particle]
            values[particle] = fast_exp(min(max(moved, f32(-25.0)), f32(12.0)))


@vector_stage
def _draw_distances(model: Model, cloud: Array, scores: Array, distance: Array) -> None:
    for particle in range(len(distance)):
        variance = max(cloud[LEVEL_VARIANCE, particle], f32(0.0)) + f32(model.failure_variance)
        distance[particle] = np.sqrt(variance) * scores[0, particle] - cloud[LEVEL, particle]
