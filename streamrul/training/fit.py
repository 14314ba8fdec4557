"""From a history to a fleet's models."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from streamrul.arrays import Array, Arrays, allocate, prefixed
from streamrul.channels import Context
from streamrul.conditioning.scaling import Scaling, context_of
from streamrul.config.fleet import Fleet, Fusion
from streamrul.engine.model import FleetModel, definition_of
from streamrul.errors import InputError
from streamrul.fusion.calibration import calibrate, learn_calibration
from streamrul.fusion.familiarity import learn_envelope
from streamrul.fusion.pooling import POOLS, pool
from streamrul.fusion.registry import resolve_method
from streamrul.fusion.samples import Samples, sample
from streamrul.history import History, split, stack
from streamrul.members.learned.regression import FEW_LIVES
from streamrul.members.registry import resolve
from streamrul.records import Readings
from streamrul.training.candidates import Candidate, folds_of, guess_ends, mean_error, try_members
from streamrul.training.history import Segmented
from streamrul.training.selection import (
    choose_fusion,
    choose_members,
    coverage_of,
    cross_fuse,
    error_of,
    of_members,
    settle,
)
from streamrul.training.survey import survey

Progress = Callable[[str, float], None]
"""Told what is being done, and the share of the work finished."""
Tables = dict[str, dict[str, Any]]

_GUESSERS: Tables = {"lifetime": {}, "kalman_drift": {}}  # they learn from censored lives as these are
_DEFAULTS: Tables = _GUESSERS | {
    "staged_regression": {},
    "network": {},
    "trajectory_similarity": {},
    "trend": {},
}
# Tried only with many lives: with few, `network` stretches them anyway.
_STRETCHED: Tables = {"stretched_network": {"kind": "network", "stretch": True}}
_ENOUGH_TO_COMPARE = 3  # lives with an end
_ENOUGH_TO_CALIBRATE = 20  # failures: with fewer, hardly two fall beyond p10
# Where the history cannot tell members apart: three unlike views, so that their pool admits the doubt.
_UNTESTED = ("kalman_drift", "trajectory_similarity", "trend")
_HORIZON = 3.0  # times the longest life


def fit_fleet(
    fleet: Fleet,
    batches: Sequence[Readings],
    pairs: Array | None = None,
    workers: int = 1,
    progress: Progress | None = None,
) -> FleetModel:
    """The same history gives the same models, on any number of workers."""
    import scipy.linalg  # noqa: F401  its BLAS must be loaded before it can be limited
    import sklearn.cluster  # noqa: F401  and so must its OpenMP

    report = progress or (lambda doing, share: None)
    try:
        for name, table in fleet.members.items():
            resolve(name, table)
        resolve_method(settle(fleet.fusion).method)
    except InputError as error:
        raise InputError(f"fleets.{fleet.name}.{error}") from None
    with threadpool_limits(1), ThreadPoolExecutor(workers) as threads:
        try:
            return _fit(fleet, batches, pairs, threads, report)
        finally:
            threads.shutdown(cancel_futures=True)


def _fit(
    fleet: Fleet, batches: Sequence[Readings], pairs: Array | None, threads: Executor, report: Progress
) -> FleetModel:
    report("finding lives", 0.0)
    scaling, segmented, arrays, found = survey(fleet, batches)
    context = context_of(fleet, scaling)
    history = History(tuple(segmented.lives), pairs)
    longest = max(life.duration for life in history.lives)
    if longest <= 0:
        raise InputError("no life in the history has two readings at different times")
    # With no failure, the longest life seen says little about how long they last.
    horizon = fleet.max_rul or longest * (_HORIZON if history.failures else 20.0 * _HORIZON)
    selecting = fleet.select or not fleet.members
    defaults = _DEFAULTS | (_STRETCHED if len(history.failures) >= FEW_LIVES else {})
    tables = defaults | fleet.members if selecting else fleet.members
    history, candidates, refusals = _try_all(context, tables, history, horizon, threads, report)
    if refusals and not selecting:
        name, reason = next(iter(refusals.items()))
        raise InputError(f"fleets.{fleet.name}.members.{name} cannot learn from this history: {reason}")
    if not candidates:
        raise InputError(
            "nothing can be learned: the history has no failure event, and no signal has a threshold"
        )

    report("choosing members and weights", 0.85)
    comparable = len(history.ended) >= _ENOUGH_TO_COMPARE
    names = list(candidates)
    predictions = [
        np.stack(life, axis=1)
        for life in zip(*(each.predictions for each in candidates.values()), strict=True)
    ]
    samples, fold = sample(history.lives, predictions), folds_of(history.lives)
    comparable &= len(samples.age) > 0
    if not selecting:
        chosen = list(range(len(names)))
    elif comparable:
        chosen = choose_members(samples, fold, horizon)
    else:
        lists = (
            [names.index(name) for name in wanted if name in names]
            for wanted in (fleet.members, _UNTESTED, names)
        )
        chosen = next(found for found in lists if found)
    members = {names[at]: candidates[names[at]] for at in chosen}

    arrays |= prefixed("envelope", learn_envelope(context, history.lives))
    for name, candidate in members.items():
        arrays |= prefixed(f"member/{name}", candidate.member.learned)
    summary = found | _describe(history, segmented, scaling, candidates if comparable else {}, refusals)
    fusion = settle(fleet.fusion.model_copy(update={"method": "equal"}))
    if comparable:
        samples = of_members(samples, chosen)
        fusion = choose_fusion(samples, fold, fleet.fusion, horizon)
        following = context.following(candidate.member for candidate in members.values())
        predictions = [np.ascontiguousarray(life[:, chosen]) for life in predictions]
        learned, expected = _fuse(following, fusion, history, predictions, samples, horizon)
        arrays, summary = arrays | learned, summary | expected
    report("done", 1.0)
    return FleetModel(
        definition_of(fleet),
        {name: dict(candidate.table) for name, candidate in members.items()},
        fusion.model_dump(exclude_none=True),
        horizon,
        {name: np.array(array, order="C") for name, array in arrays.items()},
        summary,
    )


def _try_all(
    context: Context, tables: Tables, history: History, horizon: float, threads: Executor, report: Progress
) -> tuple[History, dict[str, Candidate], dict[str, str]]:
    """The guessers go first, since the ends they give censored lives serve the other members."""
    first = _GUESSERS if len(history.failures) < len(history.lives) else {}
    reused = [name for name in first if tables.get(name) == first[name]]
    rest = {name: table for name, table in tables.items() if name not in reused}
    finished = iter(np.linspace(0.1, 0.85, len(first) + len(rest) + 1)[1:])

    def done(name: str) -> None:
        report(f"cross-validated {name}", float(next(finished)))

    report("cross-validating members", 0.1)
    guessers, excuses = try_members(context, first, history, horizon, threads, done)
    history = guess_ends(history, list(guessers.values()))
    validate = len(history.ended) >= _ENOUGH_TO_COMPARE
    candidates, refusals = try_members(context, rest, history, horizon, threads, done, validate)
    candidates |= {name: guessers[name] for name in reused if name in guessers}
    refusals |= {name: excuses[name] for name in reused if name in excuses}
    return history, {name: candidates[name] for name in tables if name in candidates}, refusals


def _fuse(
    context: Context,
    fusion: Fusion,
    history: History,
    predictions: list[Array],
    samples: Samples,
    horizon: float,
) -> tuple[Arrays, dict[str, float]]:
    """The arrays of the fusion and its calibration, and the error and coverage to expect."""
    method, fold = resolve_method(fusion.method), folds_of(history.lives)
    arrays = prefixed("fusion", method.learn(context, fusion, history, predictions))
    if fusion.method == "similar_stages":
        fused = cross_fuse(samples, fold, fusion, horizon)
    else:
        fused = _cross_fuse_lives(context, fusion, history, predictions, horizon)
    if fusion.calibrate:
        arrays["calibration/factors"] = learn_calibration(samples, fused, horizon)
        plain = fused.copy()
        for number in np.unique(fold[samples.life]):
            held_out = fold[samples.life] == number
            factors = learn_calibration(samples.take(~held_out), plain[~held_out], horizon)
            part = plain[held_out]
            calibrate(factors, samples.age[held_out], np.full(len(part), horizon), part)
            fused[held_out] = part
    return arrays, {"error": error_of(samples, fused), "coverage": coverage_of(samples, fused)}


def _cross_fuse_lives(
    context: Context, fusion: Fusion, history: History, predictions: list[Array], horizon: float
) -> Array:
    """As `cross_fuse`, for the methods that follow whole lives."""
    method, fold = resolve_method(fusion.method), folds_of(history.lives)
    fused: dict[int, Array] = {}
    for number in np.unique(fold):
        held_out, rest = np.flatnonzero(fold == number), np.flatnonzero(fold != number)
        learned = method.learn(
            context, fusion, history.of([history.lives[at] for at in rest]), [predictions[at] for at in rest]
        )
        weigher, lives = method(context, fusion, learned), [history.lives[at] for at in held_out]
        quantiles = np.concatenate([predictions[at] for at in held_out])
        weights, bias = np.ones(quantiles.shape[:2]), np.zeros(quantiles.shape[:2])
        weigher.step(allocate(weigher.layout(), len(lives)), stack(lives), quantiles, weights, bias)
        pooled = pool(POOLS.index(fusion.pool), quantiles, weights, bias, np.full(len(weights), horizon))
        fused.update(zip(held_out.tolist(), split(lives, pooled), strict=True))
    return sample(history.lives, [fused[at] for at in range(len(fold))]).quantiles


def _describe(
    history: History,
    segmented: Segmented,
    scaling: Scaling,
    compared: dict[str, Candidate],
    refusals: dict[str, str],
) -> dict[str, Any]:
    return {
        "lives": len(history.lives),
        "failures": len(history.failures),
        "few_failures": len(history.failures) < _ENOUGH_TO_CALIBRATE,
        "guessed": len(history.ended) - len(history.failures),
        "rejected_readings": len(segmented.rejections),
        "regimes": len(scaling.centre),
        "health_index": bool(len(scaling.health)),
        "candidates": {name: mean_error(history.lives, each.predictions) for name, each in compared.items()},
        "unsuited": refusals,
    }
