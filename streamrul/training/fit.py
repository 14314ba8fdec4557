"""From a history to a fleet's models."""

from collections.abc import Callable, Sequence

import numpy as np

from streamrul.arrays import Array, prefixed
from streamrul.conditioning.scaling import context_of, unfitted_scaling
from streamrul.config.fleet import Fleet, Fusion
from streamrul.engine.model import FleetModel, definition_of
from streamrul.fusion.pooling import screen
from streamrul.fusion.registry import resolve_method
from streamrul.members.base import History, predict_lives
from streamrul.members.registry import resolve
from streamrul.records import Readings
from streamrul.training.history import segment

Progress = Callable[[str, float], None]
"""Told what is being done, and the share of the work finished."""


def fit_fleet(
    fleet: Fleet,
    batches: Sequence[Readings],
    pairs: Array | None = None,
    workers: int = 1,
    progress: Progress | None = None,
) -> FleetModel:
    scaling = unfitted_scaling(fleet)
    context = context_of(fleet, scaling)
    history = History(tuple(segment(fleet, batches, scaling).lives), pairs)
    members = fleet.members or {"lifetime": {}} | ({"trend": {}} if context.indicator >= 0 else {})
    horizon = 3.0 * max(life.duration for life in history.lives)
    arrays = prefixed("scaling", scaling._asdict())
    kinds = {name: resolve(name, table) for name, table in members.items()}
    for name, (kind, settings) in kinds.items():
        arrays |= prefixed(f"member/{name}", kind.learn(context, settings, history))
    method = "equal" if fleet.fusion.method == "auto" else fleet.fusion.method
    pool = "linear" if fleet.fusion.pool == "auto" else fleet.fusion.pool
    fusion = fleet.fusion.model_dump() | {"method": method, "pool": pool}
    if method != "equal":
        predictions: list[Array] = [np.empty(0)] * len(history.lives)
        for fold in range(min(5, len(history.lives))):
            rest = history.of([life for at, life in enumerate(history.lives) if at % 5 != fold])
            answers = [
                predict_lives(
                    kind(context, settings, kind.learn(context, settings, rest)), history.lives[fold::5]
                )
                for kind, settings in kinds.values()
            ]
            predictions[fold::5] = [np.stack(life, axis=1) for life in zip(*answers, strict=True)]
        for life_predictions in predictions:
            screen(life_predictions, np.full(len(life_predictions), horizon))
        arrays |= prefixed(
            "fusion", resolve_method(method).learn(context.following(k(context, s, k.learn(context, s, history)) for k, s in kinds.values()), Fusion(**fusion), history, predictions)
        )
    return FleetModel(definition_of(fleet), members, fusion, horizon, arrays, {"lives": len(history.lives)})
