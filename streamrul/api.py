"""Fit, evaluate, step and replay from Python. `streamrul` exports everything public here."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import orjson
import polars as pl

from streamrul.advice.plan import PERIODS, make_plan, time_behind
from streamrul.config.fleet import Fleet
from streamrul.config.load import load_config, parse_fleet
from streamrul.engine.engine import Engine
from streamrul.engine.model import FleetModel, definition_of
from streamrul.engine.playback import play
from streamrul.errors import InputError
from streamrul.formats.files.data_frames import as_polars
from streamrul.formats.files.reader import read_batch, read_files, read_pairs
from streamrul.formats.files.source import notes
from streamrul.formats.output.data_frame import frame_of
from streamrul.formats.output.notices import notices_of
from streamrul.records import OUTLOOK, Rejection, Updates
from streamrul.training import store


class _Frame(Protocol):
    """A Polars or pandas data frame."""

    @property
    def columns(self) -> Any: ...


_Input = str | os.PathLike[str] | _Frame


def load_fleet(config: str | os.PathLike[str] | Mapping[str, Any], name: str | None = None) -> Fleet:
    """A fleet from a config file, or from the keys of one `[fleets.NAME]` table."""
    if isinstance(config, Mapping):
        return parse_fleet(name or "fleet", config)
    return load_config(Path(config)).fleet(name)


def fit(
    fleet: Fleet, history: _Input | Sequence[_Input], *, pairs: _Input | None = None, workers: int = 1
) -> FleetModel:
    """Learn the fleet's models from past lives, given as files or data frames."""
    from streamrul.training.fit import fit_fleet

    known = None if pairs is None else read_pairs(_opened(pairs))
    return fit_fleet(fleet, list(read_files(_all_opened(history), fleet)), known, _checked(workers))


def evaluate(
    fleet: Fleet,
    history: _Input | Sequence[_Input],
    *,
    folds: int = 5,
    pairs: _Input | None = None,
    workers: int = 1,
) -> dict[str, Any]:
    """Back-test on past lives. Gives what `streamrul evaluate --json` writes."""
    from streamrul.evaluation.folds import cross_validate
    from streamrul.evaluation.scores import document, score

    if folds < 2:
        raise InputError("folds must be at least 2")
    known = None if pairs is None else read_pairs(_opened(pairs))
    evaluation = cross_validate(
        fleet, list(read_files(_all_opened(history), fleet)), folds, known, _checked(workers)
    )
    return dict(_as_json(document(evaluation, score(evaluation))))


def save_model(folder: str | os.PathLike[str], fleet: Fleet, model: FleetModel) -> None:
    """Write a folder that `--models` accepts. Other fleets' models in it stay."""
    store.save_model(Path(folder), fleet, _matching(fleet, model))


def load_model(folder: str | os.PathLike[str], fleet: Fleet) -> FleetModel:
    """The fleet's models from a folder written by `save_model` or `streamrul fit`."""
    return store.load_models(Path(folder), [fleet])[fleet.name]


def replay(
    fleet: Fleet, readings: _Input | Sequence[_Input], model: FleetModel | None = None, *, workers: int = 1
) -> pl.DataFrame:
    """Every update for these files or data frames. Without a model, start cold."""
    engine = Engine(fleet, model and _matching(fleet, model), _checked(workers))
    return _gathered(play(engine, read_files(_all_opened(readings), fleet)))


class Predictor:
    """Keeps each asset's state from one `step` to the next, as the daemon does."""

    def __init__(self, fleet: Fleet, model: FleetModel | None = None) -> None:
        self._engine = Engine(fleet, model and _matching(fleet, model))
        self._last: Updates | None = None

    def step(self, readings: _Frame) -> pl.DataFrame:
        """The updates that these readings bring. If they raise `InputError`, no asset has changed."""
        self._last = self._engine.step(read_batch(as_polars(readings), self._engine.fleet))
        return _gathered([self._last])

    def finish(self) -> pl.DataFrame:
        """At the end of the data: the updates of readings that still wait for `lateness` to pass."""
        self._last = self._engine.finish()
        return _gathered([self._last])

    def notices(self) -> list[dict[str, Any]]:
        """The changes of advice and of sensor trust among the updates of the last `step` or `finish`."""
        return list(_as_json(notices_of(self._last, self._engine.explain))) if self._last else []

    def reasons(self, asset: str) -> dict[str, Any]:
        """What drives the asset's newest estimate, as on the status page."""
        reasons = asset in self._engine.assets and self._engine.trace(asset, with_reasons=True).reasons
        if not reasons:
            raise InputError(f"asset {asset!r} has had no update")
        return dict(_as_json(reasons))

    def plan(self, period: float | None = None, periods: int = PERIODS) -> pl.DataFrame:
        """A row for each coming period, by default of the length `maintenance.every`."""
        engine, terms = self._engine, self._engine.fleet.maintenance
        if terms is None:
            raise InputError(f"a plan needs `maintenance` in fleet {engine.fleet.name!r}")
        if periods < 1 or not (period is None or 0 < period < np.inf):
            raise InputError("period must be above 0, and periods at least 1")
        running = {asset: trace for asset in engine.assets if not (trace := engine.trace(asset)).ended}
        plan = make_plan(
            np.array([trace.outlook for trace in running.values()], OUTLOOK),
            time_behind(
                np.array(list(map(engine.clock, running))), np.array([it.stamped for it in running.values()])
            ),
            period or terms.every,
            engine.model.summary.get("failures", 0),
            periods,
        )
        assets = [
            [asset for asset, due in zip(running, plan.period_of, strict=True) if due == row["period"]]
            for row in plan.rows()
        ]
        return pl.DataFrame(plan.rows()).with_columns(assets=pl.Series(assets, dtype=pl.List(pl.String)))


def _as_json(document: Any) -> Any:
    """As a reader of its JSON would get it, with None for what is unknown."""
    return orjson.loads(orjson.dumps(document))


def _opened(given: _Input) -> Path | pl.DataFrame:
    return Path(given) if isinstance(given, str | os.PathLike) else as_polars(given)


def _all_opened(given: _Input | Sequence[_Input]) -> list[Path | pl.DataFrame]:
    return list(
        map(_opened, given if isinstance(given, Sequence) and not isinstance(given, str) else [given])
    )


def _checked(workers: int) -> int:
    if workers < 1:
        raise InputError("workers must be at least 1")
    return workers


def _matching(fleet: Fleet, model: FleetModel) -> FleetModel:
    wanted = definition_of(fleet)
    for key in wanted | model.definition:
        if wanted.get(key) != model.definition.get(key):
            raise InputError(
                f"the model was fitted with other {key} than fleet {fleet.name!r} has; fit again"
            )
    return model


def _gathered(batches: Iterable[Updates]) -> pl.DataFrame:
    frames = []
    rejections: list[Rejection] = []
    for updates in batches:
        frames.append(frame_of(updates))
        rejections += updates.rejections
    if rejections:
        first = rejections[0]
        where = first.origin.decode(errors="replace")
        message = "rejected %d of the readings; the first is of asset %r (%r): %s"
        notes.warning(message, len(rejections), first.asset, where, first.detail)
    return pl.concat(frames, rechunk=True)
