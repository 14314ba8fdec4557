"""Bayesian updating of an exponential curve from the onset of degradation: ln(value - φ) = θ + βt + noise."""

import math
from collections.abc import Sequence
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field, PositiveFloat

from streamrul.arrays import Array, Arrays, Layout, Record
from streamrul.channels import Context
from streamrul.compiled import kernel, stage
from streamrul.errors import CannotLearn
from streamrul.history import History
from streamrul.members.base import CompiledMember, OneSignal
from streamrul.members.common.runs import Run, before_onset, bucket_means, find_nearest, learn_onsets, runs_of
from streamrul.members.curves.line_crossing import crossing_quantiles
from streamrul.ticks import Ticks

_MOST_RUNS = 100
_BUCKETS = 64
_INTERCEPTS = (0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 3.0, 10.0)  # below a new asset's level, as shares of the rise
_CHOOSE_AFTER = 0.05  # of the median run
_LONE_RUN_DOUBT = 0.25  # of β, where the history is a single run
_LEAST_SHARE = 1e-3  # of the way from φ to the threshold: noise may carry a reading past φ
_THETA, _BETA, _THETA_VARIANCE, _BETA_VARIANCE = range(4)
_RECORD = np.dtype(
    [
        *((name, "f8") for name in ("weight", "time", "time_squared", "log", "time_log")),  # weighted sums
        ("last", "f8"),
        ("chosen", "i8"),
    ]
)


class _Model(NamedTuple):
    fits: Array  # [run, (θ, β, and each one's variance as an estimate)]
    onsets: Array
    run_length: Array
    first_prior: Array  # the runs behind the prior until similar ones are chosen
    intercept: float
    rise: float  # from φ to the threshold, so the log fails at 0
    white: float  # the variance of the residuals' independent part
    wander: float  # and of their correlated part
    wander_time: float
    interval: float
    choose_after: float
    neighbours: int


class BayesianExponential(CompiledMember):
    class Settings(OneSignal):
        prior: Literal["none", "all", "average", "extremes", "similar"] = "similar"
        neighbours: Annotated[int, Field(ge=1)] = 3
        choose_after: PositiveFloat | None = None
        intercept: float | None = None
        correlated: bool = True

    def __init__(self, context: Context, settings: Settings, learned: Arrays) -> None:
        super().__init__(context, settings, learned)
        self._channel = context.find_with_threshold(settings.signal)
        lengths, intercept = learned["lengths"], learned["intercept"].item()
        white, wander, wander_time, interval = learned["noise"].tolist()
        average = np.abs(lengths - lengths.mean()).argmin()
        named = {"none": [], "average": [average], "extremes": [lengths.argmin(), average, lengths.argmax()]}
        similar = settings.prior == "similar"
        self._model = _Model(
            fits=learned["fits"],
            onsets=learned["onsets"],
            run_length=learned["run_length"],
            first_prior=np.unique(np.array(named.get(settings.prior, range(len(lengths))), np.int64)),
            intercept=intercept,
            rise=context.channels[self._channel].threshold - intercept,
            white=white if settings.correlated else white + wander,
            wander=wander if settings.correlated else 0.0,
            wander_time=wander_time,
            interval=interval,
            choose_after=settings.choose_after or _CHOOSE_AFTER * float(np.median(lengths)),
            neighbours=min(settings.neighbours, len(lengths)) if similar else 0,
        )

    @classmethod
    def learn(cls, context: Context, settings: Settings, history: History) -> Arrays:
        index = context.find_with_threshold(settings.signal)
        channel, runs = context.channels[index], runs_of(history, index, True, _MOST_RUNS)
        new = np.median([bucket_means(run.time, run.values, _BUCKETS)[1][0] for run in runs])
        if channel.direction * (channel.threshold - new) <= 0:
            raise CannotLearn("its signal is already at the threshold when degradation sets in")
        intercept = settings.intercept
        if intercept is None:
            candidates = (new - share * (channel.threshold - new) for share in _INTERCEPTS)
            intercept = min(candidates, key=lambda tried: _misfit(runs, tried, channel.threshold))
        elif channel.direction * (new - intercept) <= 0:
            raise CannotLearn(
                f"intercept must lie on the healthy side of the signal's first values ({new:.4g})"
            )
        lines = [_fit_line(run.time, _logs(run.values, intercept, channel.threshold)) for run in runs]
        fits, noises = (np.array(column) for column in zip(*lines, strict=True))
        fits[:, _BETA_VARIANCE] += (_LONE_RUN_DOUBT * fits[:, _BETA] / len(runs)) ** 2
        return learn_onsets(runs) | {
            "fits": fits,
            "lengths": np.array([run.length for run in runs]),
            "intercept": np.array([intercept], np.float64),
            "noise": noises.mean(0),
        }

    def layout(self) -> Layout:
        compared = len(self._model.fits) if self._model.neighbours else 1
        return {"record": ((), _RECORD), "prior": ((4,), "f8"), "distances": ((compared,), "f4")}

    def step(self, state: Arrays, ticks: Ticks, quantiles: Array) -> None:
        _step(
            self._model, state["record"], state["prior"], state["distances"], ticks, self._channel, quantiles
        )


def _logs(values: Array, intercept: float, threshold: float) -> Array:
    return np.log(np.maximum((values - intercept) / (threshold - intercept), _LEAST_SHARE))


def _misfit(runs: Sequence[Run], intercept: float, threshold: float) -> float:
    """How far the runs lie from their exponential curves, in the signal's unit."""
    total = 0.0
    for run in runs:
        time, values = run.time[:: len(run.time) // 256 + 1], run.values[:: len(run.time) // 256 + 1]
        line = np.polynomial.Polynomial.fit(time, _logs(values, intercept, threshold), 1)
        total += np.mean((intercept + (threshold - intercept) * np.exp(line(time)) - values) ** 2)
    return float(total)


def _fit_line(time: Array, logs: Array) -> tuple[list[float], list[float]]:
    """A run's θ and β with their variances; and its noise: white, wander, wander's time, interval."""
    centred = time - time.mean()
    beta = centred @ logs / (centred @ centred)
    residuals = logs - logs.mean() - beta * centred
    interval = np.ptp(time) / (len(time) - 1)
    white = max(min(0.5 * np.mean(np.diff(residuals) ** 2), residuals.var()), 1e-12)
    wander = max(residuals.var() - white, 0.0)
    means = bucket_means(time, residuals, _BUCKETS)[1]
    covariance = np.correlate(means, means, "full")[len(means) - 1 :] + 1e-300
    # The integral of the autocorrelation, up to where it first turns negative.
    lags = 2.0 * covariance[: max(int(np.argmax(covariance < 0)), 1)].sum() / covariance[0] - 1.0
    wander_time = lags * interval * len(time) / len(means)
    per_reading = white + wander * wander_time / interval
    beta_variance = per_reading / (centred @ centred)
    theta_variance = per_reading / len(time) + beta_variance * time.mean() ** 2
    fit = [logs.mean() - beta * time.mean(), beta, theta_variance, beta_variance]
    return fit, [white, wander, wander_time, interval]


@kernel
def _step(
    model: _Model,
    records: Array,
    priors: Array,
    distances: Array,
    ticks: Ticks,
    channel: int,
    quantiles: Array,
) -> None:
    fits, nearest = model.fits, np.empty(model.neighbours, np.int64)
    for tick in range(len(ticks.row)):
        row, now = ticks.row[tick], ticks.since_onset[tick]
        record, prior, sums = records[row], priors[row], distances[row]
        if ticks.step[tick] == 0:
            record["weight"] = record["time"] = record["time_squared"] = record["log"] = record[
                "time_log"
            ] = 0.0
            record["chosen"] = model.neighbours == 0
            sums[:] = 0.0
            _set_prior(fits, model.first_prior, prior)
        share, time = (ticks.values[tick, channel] - model.intercept) / model.rise, now - ticks.delay[tick]
        if math.isfinite(share) and time >= 0.0:
            _observe(model, record, time, math.log(max(share, _LEAST_SHARE)))
            if not record["chosen"]:
                for run in range(len(sums)):
                    sums[run] += (share - math.exp(fits[run, _THETA] + fits[run, _BETA] * time)) ** 2
                if now >= model.choose_after:  # Definition 8
                    found = find_nearest(sums, nearest)
                    if found:
                        _set_prior(fits, nearest[:found], prior)
                    record["chosen"] = 1
        if record["weight"] == 0.0:
            if len(model.first_prior):
                before_onset(model.onsets, model.run_length, ticks.age[tick], quantiles, tick)
            continue

        _forecast(model, record, prior, now, quantiles, tick)


@stage
def _forecast(model: _Model, record: Record, prior: Array, now: float, quantiles: Array, tick: int) -> None:
    # Proposition 1. Precisions add: the posterior's is [[a, b], [b, c]].
    a = record["weight"] + 1.0 / prior[_THETA_VARIANCE]
    b, c = record["time"], record["time_squared"] + 1.0 / prior[_BETA_VARIANCE]
    determinant = a * c - b * b
    if determinant > 1e-9 * a * c:  # with no prior, a line needs two different times
        pull = record["log"] + prior[_THETA] / prior[_THETA_VARIANCE]
        tilt = record["time_log"] + prior[_BETA] / prior[_BETA_VARIANCE]
        theta, beta = (c * pull - b * tilt) / determinant, (a * tilt - b * pull) / determinant
        variance = (c - 2.0 * b * now + a * now * now) / determinant + model.white + model.wander
        covariance = (a * now - b) / determinant
        crossing_quantiles(theta + beta * now, beta, variance, covariance, a / determinant, quantiles, tick)


@stage
def _observe(model: _Model, record: Record, time: float, log: float) -> None:
    gap = abs(time - record["last"]) if record["weight"] > 0.0 else model.interval
    # Readings within one `wander_time` share their wander, so together they count it once.
    sharing = max(model.wander_time / max(gap, 1e-3 * model.interval), 1.0)
    weight = 1.0 / (model.white + model.wander * sharing)
    record["weight"] += weight
    record["time"] += weight * time
    record["time_squared"] += weight * time * time
    record["log"] += weight * log
    record["time_log"] += weight * time * log
    record["last"] = time


@kernel
def _set_prior(fits: Array, runs: Array, prior: Array) -> None:
    """Definition 7, plus the variance of the fits themselves. No runs make a flat prior."""
    for mean, variance in ((_THETA, _THETA_VARIANCE), (_BETA, _BETA_VARIANCE)):
        prior[mean], prior[variance] = 0.0, 0.0 if len(runs) else np.inf
        for run in runs:
            prior[mean] += fits[run, mean] / len(runs)
        # A single run has no spread, so the library's spread around it stands in.
        spread_over = np.arange(len(fits)) if len(runs) == 1 else runs
        for run in spread_over:
            between = (fits[run, mean] - prior[mean]) ** 2 / max(len(spread_over) - 1, 1)
            prior[variance] += between + fits[run, variance] / len(spread_over)
