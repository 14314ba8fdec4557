"""Fit, step and replay from Python. `streamrul` exports everything public here."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

import polars as pl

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
from streamrul.records import Rejection, Updates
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

    def step(self, readings: _Frame) -> pl.DataFrame:
        """The updates that these readings bring. If they raise `InputError`, no asset has changed."""
        return _gathered([self._engine.step(read_batch(as_polars(readings), self._engine.fleet))])

    def finish(self) -> pl.DataFrame:
        """At the end of the data: the updates of readings that still wait for `lateness` to pass."""
        return _gathered([self._engine.finish()])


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
