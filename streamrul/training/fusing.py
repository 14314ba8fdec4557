"""Learns the fusion and its calibration, and predicts each life with ones that never saw it."""

from collections.abc import Sequence
from concurrent.futures import Executor
from itertools import chain

import numpy as np

from streamrul.arrays import Array, Arrays, allocate, prefixed
from streamrul.channels import Context
from streamrul.config.fleet import Fusion
from streamrul.distributions import HIGH, LOW, MEDIAN
from streamrul.fusion.calibration import calibrate, lean_early, learn_calibration, learn_lean
from streamrul.fusion.pooling import POOLS, pool
from streamrul.fusion.registry import resolve_method
from streamrul.fusion.samples import Samples
from streamrul.fusion.score import Score
from streamrul.history import History, Life, split, stack
from streamrul.training.candidates import folds_of
from streamrul.training.score import life_coverage, life_error, scored
from streamrul.training.selection import CLEAR_GAIN, rests_on_its_tail


def settle(fusion: Fusion) -> Fusion:
    """The defaults in place of "auto". A rule is a setting of `similar_stages`, so it asks for that."""
    method = fusion.method
    if method == "auto":
        method = "asset_evidence" if fusion.rule == "auto" else "similar_stages"
    defaults = {
        "asset_evidence": {"pool": "geometric"},
        "similar_stages": {"rule": "stacking", "pool": "geometric"},
    }.get(method, {"pool": "linear"})
    chosen = {key: value for key, value in defaults.items() if getattr(fusion, key) == "auto"}
    return fusion.model_copy(update=chosen | {"method": method})


def fuse(
    context: Context,
    fusion: Fusion,
    history: History,
    predictions: list[Array],
    samples: Samples,
    ceiling: float,
    threads: Executor,
) -> tuple[Arrays, list[Array]]:
    """The arrays of the fusion and its calibration, and each life's fused quantiles out of fold."""
    whole = threads.submit(resolve_method(fusion.method).learn, context, fusion, history, predictions)
    fused = _cross_fuse(context, fusion, history, predictions, ceiling, threads)
    arrays = prefixed("fusion", whole.result())
    if fusion.calibrate:
        calibrated, score = _cross_calibrate(history.lives, samples, fused, ceiling), Score(samples)
        before, after = (score(score.logs(each[samples.tick]))[0] for each in (fused, calibrated))
        # Calibration works from the median. Where that is mostly out of sight, it must earn its place.
        if after < before * CLEAR_GAIN or not rests_on_its_tail(history, fused[samples.tick]):
            arrays["calibration/factors"] = learn_calibration(samples, fused[samples.tick], ceiling)
            fused = calibrated
        if not history.is_mostly_censored:
            lean = learn_lean(fused, lambda tried: accuracy_of(history.lives, split(history.lives, tried))[0])
            lean_early(lean, fused)
            arrays["calibration/lean"] = np.array([lean])
    return arrays, split(history.lives, fused)


def accuracy_of(lives: Sequence[Life], predictions: Sequence[Array]) -> tuple[float, float]:
    """Error and coverage over the lives that failed; NaN where there is none."""
    found = []
    for life, predicted in zip(lives, predictions, strict=True):
        if life.failed and (rows := scored(life.ticks.age, life.duration)).any():
            band, truth = predicted[rows], life.rul[rows]
            found.append(
                (life_error(band[:, MEDIAN], truth), life_coverage(band[:, LOW], band[:, HIGH], truth))
            )
    error, coverage = np.mean(found, 0) if found else (np.nan, np.nan)
    return float(error), float(coverage)


def _cross_fuse(
    context: Context,
    fusion: Fusion,
    history: History,
    predictions: list[Array],
    ceiling: float,
    threads: Executor,
) -> Array:
    """[tick, level], for the lives end to end."""
    method, fold = resolve_method(fusion.method), folds_of(history.lives)

    def hold_out(number: int) -> list[tuple[int, Array]]:
        held_out, rest = np.flatnonzero(fold == number), np.flatnonzero(fold != number)
        learned = method.learn(
            context, fusion, history.of([history.lives[at] for at in rest]), [predictions[at] for at in rest]
        )
        weigher, lives = method(context, fusion, learned), [history.lives[at] for at in held_out]
        quantiles = np.concatenate([predictions[at] for at in held_out])
        weights, bias = np.ones(quantiles.shape[:2]), np.zeros(quantiles.shape[:2])
        weigher.step(allocate(weigher.layout(), len(lives)), stack(lives), quantiles, weights, bias)
        pooled = pool(POOLS.index(fusion.pool), quantiles, weights, bias, np.full(len(weights), ceiling))
        return list(zip(held_out.tolist(), split(lives, pooled), strict=True))

    fused = dict(chain.from_iterable(threads.map(hold_out, np.unique(fold))))
    return np.concatenate([fused[at] for at in range(len(fold))])


def _cross_calibrate(lives: Sequence[Life], samples: Samples, fused: Array, ceiling: float) -> Array:
    fold, age = folds_of(lives), np.concatenate([life.ticks.age for life in lives])
    fold_of_tick, calibrated = np.repeat(fold, [len(life.ticks.age) for life in lives]), fused.copy()
    for number in np.unique(fold):
        rest, held_out = samples.take(fold[samples.life] != number), fold_of_tick == number
        part = fused[held_out]
        calibrate(
            learn_calibration(rest, fused[rest.tick], ceiling),
            age[held_out],
            np.full(len(part), ceiling),
            part,
        )
        calibrated[held_out] = part
    return calibrated
