"""RUL by rolling the nearest reference profile's drift forward (El Jamal et al., Eqs. 12-20)."""

import math
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field

from streamrul.arrays import Array, Arrays, Layout, Record
from streamrul.channels import Context
from streamrul.compiled import kernel, stage
from streamrul.distributions import NORMAL_SCORES
from streamrul.errors import CannotLearn
from streamrul.history import History
from streamrul.members.base import CompiledMember, OneSignal
from streamrul.members.common.runs import bucket_means, runs_of
from streamrul.members.similarity.percentile import extend_profile, restart, running_layout
from streamrul.members.similarity.reference_profiles import DIFFUSION, TOP, filter_drift, learn_references
from streamrul.ticks import Ticks

_MOST_LIVES = 20
_NORMAL_SHARE = 0.05  # of the way from new to the threshold, where the config gives no normal level
_REFERENCE_DOUBT = 0.2  # of log time to go: a reference is another asset's life
_LEAST_LEFT = 0.05
_FORECAST = np.dtype([("start", "f8"), ("span", "f8"), ("spread", "f8")])


class _Model(NamedTuple):
    times: Array  # [reference, level]
    drifts: Array
    kalman: Array
    patience: float
    normal: float
    level_size: float
    interval: float
    life: float
    points: int


class BrownianReference(CompiledMember):
    class Settings(OneSignal):
        reference: Literal["nearest", "fixed"] = "nearest"
        points: Annotated[int, Field(ge=1, le=1000)] = 51  # the paper's N + 1

    def __init__(self, context: Context, settings: Settings, learned: Arrays) -> None:
        super().__init__(context, settings, learned)
        self._channel = context.find_with_threshold(settings.signal)
        normal = learned["normal"].item()
        self._model = _Model(
            times=learned["times"],
            drifts=learned["drifts"],
            kalman=learned["kalman"],
            patience=learned["patience"].item(),
            normal=normal,
            level_size=(context.channels[self._channel].threshold - normal) / TOP,
            interval=learned["interval"].item(),
            life=float(np.median(learned["times"][:, TOP])),
            points=settings.points,
        )

    @classmethod
    def learn(cls, context: Context, settings: Settings, history: History) -> Arrays:
        index = context.find_with_threshold(settings.signal)
        channel, runs = context.channels[index], runs_of(history, index, False, _MOST_LIVES)
        normal = channel.normal
        if math.isnan(normal):
            new = np.median([bucket_means(run.time, run.values, 32)[1][0] for run in runs])
            normal = new + _NORMAL_SHARE * (channel.threshold - new)
        if channel.direction * (channel.threshold - normal) <= 0:
            raise CannotLearn("its signal starts at the threshold")
        lives = [
            (run.time, TOP * (run.values - normal) / (channel.threshold - normal), run.length) for run in runs
        ]
        interval = np.median([np.ptp(run.time) / (len(run.time) - 1) for run in runs])
        references = learn_references(lives, settings.reference == "fixed")
        return references | {"normal": np.array([normal]), "interval": np.array([interval])}

    def layout(self) -> Layout:
        return running_layout() | {"forecast": ((), _FORECAST)}

    def step(self, state: Arrays, ticks: Ticks, quantiles: Array) -> None:
        _step(
            self._model,
            state["track"],
            state["levels"],
            state["crossings"],
            state["profile"],
            state["forecast"],
            ticks,
            self._channel,
            quantiles,
        )


@stage
def _step(
    model: _Model,
    tracks: Array,
    levels: Array,
    crossings: Array,
    profiles: Array,
    forecasts: Array,
    ticks: Ticks,
    channel: int,
    quantiles: Array,
) -> None:
    for tick in range(len(ticks.row)):
        row, age = ticks.row[tick], ticks.age[tick]
        track, forecast = tracks[row], forecasts[row]
        if ticks.step[tick] == 0:
            restart(track, levels[row])
            # Until the profile leaves the normal level, the reference's own life is all there is to go by.
            forecast["start"], forecast["span"], forecast["spread"] = 0.0, model.life, _REFERENCE_DOUBT
        height, time = (
            (ticks.values[tick, channel] - model.normal) / model.level_size,
            age - ticks.delay[tick],
        )
        if math.isfinite(height) and time >= track["time"]:
            latest = track["latest"]
            extend_profile(track, levels[row], crossings[row], profiles[row], time, height, model.patience)
            if track["latest"] > latest:
                _forecast(model, profiles[row], track["settled"], forecast)
        for level in range(len(NORMAL_SCORES)):
            span = forecast["span"] * math.exp(forecast["spread"] * NORMAL_SCORES[level])
            quantiles[tick, level] = max(forecast["start"] + span - age, _LEAST_LEFT * span)


@kernel
def _forecast(model: _Model, profile: Array, settled: int, forecast: Record) -> None:
    tip = settled - 1
    while math.isnan(profile[tip]):
        tip -= 1
    drift, variance, _ = filter_drift(profile, settled, model.kalman, np.empty(settled))
    reference = nearest_reference(model.times, profile, tip, model.points, model.interval)
    span = time_to_threshold(model.times[reference], model.drifts[reference], tip, profile[tip], drift)
    # A first passage over `left` levels: its relative variance from diffusion, then from the drift's doubt.
    left = max(TOP - tip, 1)
    doubt = (model.kalman[DIFFUSION] * span + variance * span * span) / left**2
    forecast["start"], forecast["span"] = profile[tip], span
    forecast["spread"] = math.sqrt(math.log1p(doubt) + _REFERENCE_DOUBT**2)


@kernel
def nearest_reference(times: Array, profile: Array, tip: int, points: int, interval: float) -> int:
    """Eqs. 12 and 14, over as many of the last points as the profile has."""
    distances, cursors = np.zeros(len(times)), np.full(len(times), TOP)
    upper = lower = tip
    for point in range(points):
        time = profile[tip] - point * interval
        while lower >= 0 and not profile[lower] <= time:
            upper, lower = upper if math.isnan(profile[lower]) else lower, lower - 1
        if lower < 0:
            break
        share = (time - profile[lower]) / (profile[upper] - profile[lower]) if upper > lower else 0.0
        height = lower + share * (upper - lower)
        for reference in range(len(times)):
            at = cursors[reference]
            while at > 0 and times[reference, at] > time:
                at -= 1
            cursors[reference], theirs = at, float(at)
            if at < TOP and time > times[reference, at]:
                theirs += (time - times[reference, at]) / (times[reference, at + 1] - times[reference, at])
            distances[reference] += (height - theirs) ** 2
    return int(distances.argmin())


@stage
def time_to_threshold(times: Array, drifts: Array, level: int, now: float, drift: float) -> float:
    """Eqs. 15-20, one stretch of constant drift at a time, from t_c = times[level]."""
    residual = abs(drift - drifts[max(int(np.searchsorted(times, now, side="right")) - 1, 0)])  # Eq. 16
    left, elapsed = float(TOP - level), 0.0
    while level < TOP and (drifts[level] + residual) * (times[level + 1] - times[level]) < left:
        left -= (drifts[level] + residual) * (times[level + 1] - times[level])  # Eq. 18
        elapsed += times[level + 1] - times[level]
        level += 1
    return elapsed + left / (drifts[level] + residual)  # Eq. 19 past the reference's end
