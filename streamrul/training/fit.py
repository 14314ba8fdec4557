"""From a history to a fleet's models."""

from collections.abc import Sequence
from concurrent.futures import Executor, ThreadPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

from streamrul.advice.precedents import learn_precedents
from streamrul.advice.rehearsal import rehearse
from streamrul.arrays import Array, prefixed
from streamrul.conditioning.scaling import context_of
from streamrul.config.fleet import Fleet
from streamrul.engine.model import FleetModel, definition_of
from streamrul.errors import InputError
from streamrul.fusion.registry import resolve_method
from streamrul.history import History
from streamrul.members.registry import resolve
from streamrul.records import Readings
from streamrul.training.ensemble import Progress, learn_ensemble
from streamrul.training.fusing import settle
from streamrul.training.survey import survey


def fit_fleet(
    fleet: Fleet,
    batches: Sequence[Readings],
    pairs: Array | None = None,
    workers: int = 1,
    progress: Progress | None = None,
) -> FleetModel:
    """The same history gives the same models, on any number of workers."""
    import scipy.optimize  # noqa: F401  its BLAS must be loaded before it can be limited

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
    learned = learn_ensemble(fleet, context, history, threads, report)
    arrays |= prefixed("precedents", learn_precedents(history.lives)._asdict())
    if learned.predictions:
        arrays |= prefixed("rehearsal", rehearse(history.lives, learned.predictions)._asdict())
    conditioned = {
        "rejected_readings": len(segmented.rejections),
        "regimes": len(scaling.centre),
        "health_index": bool(len(scaling.health)),
    }
    report("done", 1.0)
    return FleetModel(
        definition_of(fleet),
        learned.members,
        learned.fusion.model_dump(exclude_none=True),
        learned.horizon,
        {name: np.array(array, order="C") for name, array in (arrays | learned.arrays).items()},
        found | conditioned | learned.summary,
    )
