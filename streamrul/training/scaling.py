"""Learns operating regimes, and what a new asset reads in each."""

from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from streamrul.arrays import Array
from streamrul.conditioning.scaling import AS_MEASURED, RELATIVE, STANDARDISED, Scaling, unfitted_scaling
from streamrul.config.fleet import Fleet
from streamrul.training.history import Segmented

_MOST_ROWS = 30_000
_REGIME_COUNTS = (1, 2, 3, 4, 5, 6, 8, 10, 12)
_FEWEST_PER_REGIME = 50
_WORTH_A_REGIME = 0.03  # the drop in mean log residual that more regimes must bring
_EARLY_LIFE = 0.3
_SIGNIFICANT = 3.0


class _Sample(NamedTuple):
    values: Array
    conditions: Array
    life: Array
    share: Array  # of the life
    age: Array  # in typical lives


def _cluster(points: Array, count: int) -> Array:
    from sklearn.cluster import KMeans

    with threadpool_limits(1):  # the sums, and so the model's id, would depend on the number of threads
        return np.asarray(KMeans(count, n_init=2, random_state=0).fit_predict(points))


def learn_scaling(fleet: Fleet, segmented: Segmented) -> Scaling:
    """Signals with a threshold keep their unit, unless relative; other symptoms become standard scores."""
    signals, blank = list(fleet.signals.values()), unfitted_scaling(fleet)
    free = [signal.role == "symptom" and not signal.direction and not signal.relative for signal in signals]
    sample = _sample(segmented, blank.conditions)
    measured = np.isfinite(sample.values).sum(0) >= 3
    mode = np.where(measured, np.where(free, STANDARDISED, blank.mode), AS_MEASURED)
    mode[blank.mode == RELATIVE] = RELATIVE
    known = np.isfinite(sample.conditions)
    usual = np.nansum(sample.conditions, 0) / np.maximum(known.sum(0), 1)
    sample = sample._replace(conditions=np.where(known, sample.conditions, usual))
    spread = sample.conditions.std(0)
    varies = spread > 1e-9 * np.abs(usual)
    blank = blank._replace(mode=mode, usual=usual, spread=np.where(varies, spread, 1e30))
    best, least = _fit_regimes(fleet, blank, sample, np.zeros(len(sample.life), int))
    if not varies.any() or not mode[measured].any():
        return best
    points = (sample.conditions - usual) / blank.spread
    for count in _REGIME_COUNTS[1:]:
        if count > len(np.unique(points, axis=0)):
            break
        regime = _cluster(points, count)
        if np.bincount(regime, minlength=count).min() < _FEWEST_PER_REGIME:
            continue
        scaling, residual = _fit_regimes(fleet, blank, sample, regime)
        if residual < least - _WORTH_A_REGIME:
            best, least = scaling, residual
    return best


def _sample(segmented: Segmented, conditions: Array) -> _Sample:
    lives = segmented.lives
    values = np.concatenate(segmented.raw)
    age = np.concatenate([life.ticks.age for life in lives])
    number = np.repeat(np.arange(len(lives)), [len(life.ticks.age) for life in lives])
    durations = np.maximum([life.duration for life in lives], 1e-300)
    held = np.concatenate([life.ticks.held[:, conditions] for life in lives])
    # Sample evenly, but keep every row of a sparse signal.
    known = np.isfinite(values)
    chance = np.minimum(_MOST_ROWS / np.maximum(known.sum(0), 1), 1.0)
    kept = np.random.default_rng(0).random(len(age)) < (known * chance).max(1)
    kept[0] = True
    sample = (values, held, number, age / durations[number], age / np.median(durations))
    return _Sample(*(column[kept] for column in sample))


def _fit_regimes(fleet: Fleet, blank: Scaling, sample: _Sample, regime: Array) -> tuple[Scaling, float]:
    """Also returns the residuals' mean log size. Terms in age keep wear out of the conditions' slopes."""
    regimes, signals = regime.max() + 1, len(blank.mode)
    centre = np.array([sample.conditions[regime == at].mean(0) for at in range(regimes)])
    offset, scale = np.ones((regimes, signals)), np.ones((regimes, signals))
    slope, trust, sizes = np.zeros((regimes, signals, centre.shape[1])), np.zeros(signals), []
    for at, signal in enumerate(fleet.signals.values()):
        value = sample.values[:, at]
        usable = np.isfinite(value)
        if blank.mode[at] == RELATIVE:
            usable &= sample.share <= _EARLY_LIFE
        if blank.mode[at] == AS_MEASURED or usable.sum() < 3:
            continue
        causes = np.array(
            [not signal.relative or name == signal.compensate for name in fleet.conditions], bool
        )
        residual = np.zeros(len(value))
        for index in range(regimes):
            rows = usable & (regime == index)
            rows = rows if rows.sum() >= 3 else usable
            shift = ((sample.conditions[rows] - centre[index]) / blank.spread)[:, causes]
            if signal.relative:
                age = sample.age[rows, None]
                wear = np.hstack([age, age**2, age * shift])
            else:
                wear = sample.share[rows, None] ** [1, 2, 5]
            offset[index, at], gains, residual[rows] = _regress(value[rows], shift, wear)
            slope[index, at, causes] = gains / blank.spread[causes]
            size = (value[rows] - shift @ gains).std()
            # A sensor that never moves in a regime says nothing there.
            scale[index, at] = size if size > 1e-9 * abs(offset[index, at]) else 1e30
            if signal.relative:
                residual[rows] /= offset[index, at]
        if signal.relative:
            trust[at] = _trust(residual[usable], sample.life[usable], sample.share[usable])
        sizes.append(np.log(residual[usable].std() + 1e-4 * value[usable].std() + 1e-300))
    scaling = blank._replace(centre=centre, offset=offset, slope=slope, scale=scale, trust=trust)
    return scaling, float(np.mean(sizes)) if sizes else 0.0


def _regress(value: Array, shift: Array, wear: Array) -> tuple[float, Array, Array]:
    """The value when new, the slopes on the conditions that clearly matter, and the residuals."""
    if len(value) < 5 * (1 + wear.shape[1]):
        wear = wear[:, :1]
    causes = shift.std(0) > 1e-9
    for _ in range(2):
        design = np.column_stack([np.ones(len(value)), shift[:, causes], wear])
        inverse = np.linalg.pinv(design.T @ design)
        fitted = inverse @ (design.T @ (value - value.mean()))
        residual = value - value.mean() - design @ fitted
        gains, doubt = np.zeros(len(causes)), np.full(len(causes), np.inf)
        gains[causes] = fitted[1 : 1 + causes.sum()]
        doubt[causes] = residual.std() * np.sqrt(np.abs(np.diag(inverse))[1 : 1 + causes.sum()])
        causes = np.abs(gains) > _SIGNIFICANT * doubt
    return float(fitted[0] + value.mean()), gains, residual


def _trust(residual: Array, life: Array, share: Array) -> float:
    """Reading noise over the spread between new assets, both as variances."""
    early = share <= _EARLY_LIFE / 3
    groups = [residual[early & (life == number)] for number in np.unique(life[early])]
    groups = [group for group in groups if len(group) > 1]
    if len(groups) < 3:
        return 0.0
    noise = float(np.mean([group.var(ddof=1) for group in groups]))
    sampling = noise * float(np.mean([1 / len(group) for group in groups]))
    between = max(
        np.var([group.mean() for group in groups], ddof=1) - sampling, sampling / len(groups) ** 0.5
    )
    return float(noise / max(between, 1e-12))
