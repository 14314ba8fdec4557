"""Fits the drift model to a history: the readings' likelihood, which censored lives share in, plus the
log score of its RUL on the lives that failed."""

from collections.abc import Callable, Sequence

import numpy as np

from streamrul.arrays import Array, allocate
from streamrul.channels import Context
from streamrul.errors import CannotLearn
from streamrul.history import Life, stack
from streamrul.members.common.knots import hats
from streamrul.members.common.noise import noise_of
from streamrul.members.kalman.filter import CURVE_CELLS, Model, Process, Sensor, run, state_layout
from streamrul.members.kalman.load_forecast import learn_load
from streamrul.members.kalman.newton import most_probable
from streamrul.ticks import Ticks

_WEARS = np.linspace(0.0, 1.0, CURVE_CELLS + 1)
_MOST_TICKS = 12_000
_SCORED_PER_LIFE = 50
_MANY_LIVES, _COARSE = 30, 4
_MOST_HELPERS = 2
_MOST_CONDITIONS = 4
# What a life's RUL scores and its readings weigh at most. Uncapped, the readings of a quiet sensor would
# spend every parameter on the next step and none on the end of life.
_FORECASTS_PER_LIFE, _READINGS_PER_LIFE = 10.0, 30.0
_FREEDOM = 8.0  # log RUL is Student's t: the parameters are estimates too
# Priors that decide where the history cannot: a typical value, and the spread of its log.
_TYPICAL = Process(
    life=1.0,
    start_spread=0.02,
    rate_spread=0.15,
    rate_walk=0.1,
    diffusion=0.05,
    future_spread=0.03,
    end_spread=0.005,
    offset_spread=0.02,
    bend_spread=0.1,
)
_SENSOR_PRIORS = {
    "noise": (1, 1),
    "noise_growth": (0.3, 2),
    "error_spread": (0.02, 1.5),
    "error_time": (0.05, 2),
}
_PROCESS = np.array([(typical, 1) for typical in _TYPICAL])
_SENSOR = np.array(list(_SENSOR_PRIORS.values()))
# One life shows nothing of how lives differ. These spreads are added, fading as 1 / lives.
_UNSEEN = np.array(
    Process(
        life=0.0,
        start_spread=0.01,
        rate_spread=0.12,
        rate_walk=0.05,
        diffusion=0.02,
        future_spread=0.0,
        end_spread=0.0,
        offset_spread=0.02,
        bend_spread=0.25,
    )
)
_LIFE = Process._fields.index("life")
_NEW, _WORN, _NOISE = map(Sensor._fields.index, ("new", "worn", "noise"))


def learn_model(context: Context, indicator: int, lives: Sequence[Life]) -> Model:
    lives = [life for life in lives if life.duration > 0 and len(life.measured(indicator)[0]) >= 2]
    if not lives:
        raise CannotLearn("it needs a life with two readings of its signal")
    start = _first_guess(context, indicator, lives)
    seen = _seen_curve(lives, indicator, start.sensors[0, _NEW], start.sensors[0, _WORN])
    soft_end, sample = context.channels[indicator].is_learned, _thin(lives, start.channels)
    # Failures alone are the shorter lives; the more is censored, the less their scores may pull.
    trust, ticks = np.mean([life.failed for life in sample]) ** 4, sum(len(life.rul) for life in sample)
    temper = min(max(_READINGS_PER_LIFE * len(sample), 1000.0) / ticks / max(trust, 0.1), 1.0)
    steps = np.zeros(len(_PROCESS) + 3 + len(start.channels) * (len(_SENSOR) + 2))
    # Most of the way is as plain from a few of the lives.
    for some in [sample[::_COARSE], sample] if len(sample) >= _MANY_LIVES else [sample]:
        terms, weights = _objective(some, trust, temper, lambda steps: _moved(start, seen, steps, soft_end))
        steps = most_probable(terms, weights * len(sample) / len(some), steps)
    model = _moved(start, seen, steps, soft_end)
    return model._replace(process=np.hypot(model.process, _UNSEEN / len(lives)))


def _objective(
    lives: Sequence[Life], trust: float, temper: float, model_at: Callable[[Array], Model]
) -> tuple[Callable[[Array], Array], Array]:
    """The negative log scores of the forecasts and then of each tick's readings, and their weights."""
    ticks, weight = stack(lives), trust * np.concatenate([_forecast_weights(life) for life in lives])
    wanted, scored = weight > 0.0, np.flatnonzero(weight)
    log_rul = np.log(np.concatenate([life.rul for life in lives])[scored])

    def terms(steps: Array) -> Array:
        model = model_at(steps)
        state = allocate(state_layout(len(model.channels)), len(lives))
        found = run(model, state["mean"], state["covariance"], state["load"], ticks, wanted)
        centre, spread = found[scored, 0], found[scored, 1]
        misses = np.log1p(((log_rul - centre) / spread) ** 2 / _FREEDOM)
        return np.concatenate([np.log(spread) + 0.5 * (_FREEDOM + 1) * misses, found[:, 2]])

    return terms, np.r_[weight[scored], np.full(len(wanted), temper)]


def _forecast_weights(life: Life) -> Array:
    """Neighbouring forecasts say nearly the same, so one may stand for several."""
    count = len(life.rul)
    stride = max(count // _SCORED_PER_LIFE, 1)
    is_scored = life.failed & (life.rul > 0.02 * life.duration) & (np.arange(count) % stride == stride // 2)
    return np.asarray(is_scored * (_FORECASTS_PER_LIFE * stride / count))


def _moved(start: Model, seen: Array | None, steps: Array, soft_end: bool) -> Model:
    """The model that lies `steps` prior deviations from the first guess."""
    process, (bend, power, blend), sensor = np.split(steps, [len(_PROCESS), len(_PROCESS) + 3])
    sensor = sensor.reshape(len(start.channels), -1)
    sensors = start.sensors.copy()
    span = sensors[:, _WORN] - sensors[:, _NEW]
    sensors[:, _NEW] += 0.1 * span * sensor[:, _NEW]
    first = 0 if soft_end else 1  # a real threshold is not up for fitting
    sensors[first:, _WORN] += 0.1 * span[first:] * sensor[first:, _WORN]
    if abs(sensors[0, _WORN] - sensors[0, _NEW]) < 0.1 * abs(span[0]):
        sensors[0, _NEW] = sensors[0, _WORN] - 0.1 * span[0]
    sensors[:, _NOISE:] *= np.exp(_SENSOR[:, 1] * sensor[:, _NOISE:])
    curve = _curve(start.curve[0] + 2.0 * bend, start.curve[1] * np.exp(0.5 * power))
    if seen is not None:
        curve += (seen - curve) / (1.0 + np.exp(-3.0 * blend))
    return start._replace(
        sensors=sensors,
        process=start.process * np.exp(_PROCESS[:, 1] * process),
        curve=curve,
    )


def _curve(bend: float, power: float) -> Array:
    """(exp(bend w^power) - 1) / (exp(bend) - 1): straight, a power, an exponential, or slowing down."""
    wear = _WEARS**power
    return np.asarray(np.expm1(bend * wear) / np.expm1(bend) if abs(bend) > 1e-6 else wear)


def _seen_curve(lives: Sequence[Life], indicator: int, new: float, worn: float) -> Array | None:
    """The failed lives' mean curve, smoothed and rising, for shapes that no formula has."""
    records = [(*life.measured(indicator), life.duration) for life in lives if life.failed]
    if not records:
        return None
    share = np.concatenate([ages / duration for ages, _, duration in records])
    height = (np.concatenate([values for _, values, _ in records]) - new) / (worn - new)
    every = slice(None, None, max(len(share) // 20_000, 1))
    basis, height = hats(share[every], _WEARS), height[every]
    gram, moment = basis.T @ basis, basis.T @ height
    bends = np.diff(np.eye(CURVE_CELLS + 1), 3, axis=0)

    def smooth(penalty: float) -> tuple[float, Array]:
        """Whittaker's smoother, and its generalised cross-validation score."""
        inverse = np.linalg.inv(gram + penalty * bends.T @ bends + 1e-6 * np.eye(len(gram)))
        curve, freedom = inverse @ moment, np.trace(inverse @ gram)
        return float(
            np.sum((basis @ curve - height) ** 2) / max(len(height) - 2.0 * freedom, 1e-3) ** 2
        ), curve

    curve = min((smooth(penalty) for penalty in np.geomspace(1.0, 1e7, 8)), key=lambda found: found[0])[1]
    curve = np.maximum.accumulate(curve) - curve[0]
    return np.asarray(curve / curve[-1]) if curve[-1] > 0.1 else None


def _first_guess(context: Context, indicator: int, lives: Sequence[Life]) -> Model:
    """A model by moments. Its `curve` holds (bend, power) for `_moved`."""
    records = [life.measured(indicator) for life in lives]
    ends = [max(len(values) // 30, 1) for _, values in records]
    starts = np.array([values[:span].mean() for (_, values), span in zip(records, ends, strict=True)])
    young = np.array([ages[0] <= 0.1 * ages[-1] for ages, _ in records])
    new, worn = (
        float(np.median(starts[young] if young.any() else starts)),
        context.channels[indicator].threshold,
    )
    if context.channels[indicator].direction * (worn - new) <= 0:
        raise CannotLearn("new assets already read past the threshold")
    reached = np.array(
        [
            (values[-span:].mean() - new) / (worn - new)
            for (_, values), span in zip(records, ends, strict=True)
        ]
    )
    reached = np.where([life.failed for life in lives], 1.0, np.clip(reached, 0.02, 1.0))
    durations = np.array([life.duration for life in lives])

    share = np.concatenate([ages / life.duration for (ages, _), life in zip(records, lives, strict=True)])
    height = (np.concatenate([values for _, values in records]) - new) / (worn - new)
    owner = np.repeat(np.arange(len(lives)), [len(ages) for ages, _ in records])
    every = slice(None, None, max(len(share) // 5000, 1))

    def misfit(shape: tuple[float, float]) -> float:
        curve = _curve(*shape)
        wear = share[every] * np.interp(reached, curve, _WEARS)[owner[every]]
        return float(np.mean((np.interp(wear, _WEARS, curve) - height[every]) ** 2))

    shape = min(
        ((bend, power) for bend in (-2, -1, 0, 1, 2, 3, 4, 6) for power in (1, 1.5, 2, 3)), key=misfit
    )
    log_rates = np.log(np.maximum(np.interp(reached, _curve(*shape), _WEARS), 1e-3) / durations)
    conditions, gains, usual = _condition_effects(context, lives, log_rates)
    process = _PROCESS[:, 0].copy()
    process[_LIFE] = np.exp(-log_rates.mean())
    ranges = {indicator: (new, worn)} | _helpers(context, indicator, lives, new, worn)
    sensors = np.array([[*ends, *_SENSOR[:, 0]] for ends in ranges.values()], np.float64)
    sensors[:, _NOISE] = [
        max(noise_of(life.measured(at)[1] for life in lives) / abs(high - low), 1e-4)
        for at, (low, high) in ranges.items()
    ]
    load = np.zeros(0), np.zeros(0)
    if len(conditions):
        effects = [np.nan_to_num(life.ticks.held[:, conditions] - usual) @ gains for life in lives]
        load = learn_load([life.ticks.age / process[_LIFE] for life in lives], effects)
    return Model(
        np.array(list(ranges)), sensors, process, np.array(shape, np.float64), conditions, gains, usual, *load
    )


def _helpers(
    context: Context, indicator: int, lives: Sequence[Life], new: float, worn: float
) -> dict[int, tuple[float, float]]:
    """The symptoms that follow the indicator best, and what they read when it is new and worn."""
    if context.channels[indicator].is_learned:
        return {}  # the health index already holds them
    ticks = stack(lives)
    found = []
    for at, channel in enumerate(context.channels):
        both = np.isfinite(ticks.values[:, indicator]) & np.isfinite(ticks.held[:, at])
        if at == indicator or channel.is_condition or both.sum() < 10:
            continue
        main, other = ticks.values[both, indicator], ticks.held[both, at]
        if np.ptp(main) > 0 and np.ptp(other) > 0 and (strength := abs(np.corrcoef(main, other)[0, 1])) > 0.5:
            low, high = np.polyval(np.polyfit(main, other, 1), [new, worn])
            found.append((strength, at, (float(low), float(high))))
    return {at: ends for _, at, ends in sorted(found, reverse=True)[:_MOST_HELPERS]}


def _condition_effects(
    context: Context, lives: Sequence[Life], log_rates: Array
) -> tuple[Array, Array, Array]:
    """Forward selection of the conditions whose mean over a life clearly moves its log rate."""
    candidates = [at for at, channel in enumerate(context.channels) if channel.is_condition]
    means = np.full((len(lives), len(context.channels)), np.nan)
    for row, life in enumerate(lives):
        for at in candidates:
            if len(values := life.measured(at)[1]):
                means[row, at] = values.mean()
    usual = np.nansum(means, 0) / np.maximum(np.isfinite(means).sum(0), 1)
    shifts, target = np.nan_to_num(means - usual), log_rates - log_rates.mean()

    def fit(columns: list[int]) -> tuple[float, Array]:
        gains = np.linalg.lstsq(shifts[:, columns], target)[0]
        return float(np.sum((target - shifts[:, columns] @ gains) ** 2)), gains

    chosen: list[int] = []
    while (rest := [at for at in candidates if at not in chosen]) and len(chosen) < min(
        _MOST_CONDITIONS, len(lives) - 4
    ):
        best = min(rest, key=lambda at: fit([*chosen, at])[0])
        before, after = fit(chosen)[0], fit([*chosen, best])[0]
        if before - after <= 10.0 * after / (len(lives) - len(chosen) - 2):  # an F test
            break
        chosen.append(best)
    return np.array(chosen, np.int64), fit(chosen)[1], usual[chosen]


def _thin(lives: Sequence[Life], channels: Array) -> list[Life]:
    """At most about _MOST_TICKS ticks. They are kept in pairs, so noise can still be told from slow error."""
    lives = lives[:: -(-len(lives) // 150)]
    thinned = []
    for life in lives:
        measured = np.isfinite(life.ticks.values[:, channels])
        stride = np.maximum(np.ceil(2 * measured.sum(0) * len(lives) / _MOST_TICKS), 2)
        kept = (measured & ((measured.cumsum(0) - 1) % stride < 2)).any(1)
        ticks: Ticks = life.ticks.take(kept)
        ticks = ticks._replace(step=np.arange(kept.sum()), dt=np.diff(ticks.age, prepend=ticks.age[0]))
        thinned.append(Life(life.asset, ticks, life.duration, life.failed))
    return thinned
