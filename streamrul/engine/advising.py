"""The engine's last stage: advice, the changes that call for a notice, and reasons on request."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from streamrul.advice import adviser, sketch
from streamrul.advice.adviser import Adviser, Seen
from streamrul.advice.changes import find_changes, told_layout
from streamrul.advice.precedents import Precedents
from streamrul.advice.reasons import Reasoner, Reasons
from streamrul.arrays import Array, Arrays, Layout, Record, prefixed, section
from streamrul.channels import Context
from streamrul.conditioning.conditioner import Conditioned
from streamrul.conditioning.lives import MARK
from streamrul.config.fleet import Fleet
from streamrul.distributions import MEDIAN
from streamrul.engine.ensemble import Ensemble, Forecast
from streamrul.engine.model import FleetModel
from streamrul.engine.table import AssetTable
from streamrul.records import Changes
from streamrul.ticks import Ticks

_LIVES_AT_ONCE = 16  # each is run several times over, with a member's whole state for each run
_KEY_STEP = np.uint64(0x9E3779B97F4A7C15)


class Advising:
    def __init__(self, fleet: Fleet, context: Context, model: FleetModel, ensemble: Ensemble) -> None:
        self._fleet, self._context, self._model, self._ensemble = fleet, context, model, ensemble
        terms = fleet.maintenance
        self._adviser = Adviser(terms, section("rehearsal", model.arrays)) if terms else None

    def layout(self) -> Layout:
        """The same with and without `maintenance`, so that adding it keeps every snapshot exact."""
        return (
            prefixed("advice", adviser.LAYOUT)
            | prefixed("told", told_layout(len(self._fleet.signals)))
            | prefixed("sketch", sketch.sketch_layout(len(self._context.channels)))
        )

    def step(
        self, table: AssetTable, conditioned: Conditioned, forecast: Forecast
    ) -> tuple[Array | None, Changes]:
        """An `OUTLOOK` for each update, or None without `maintenance`."""
        ticks, marks, outlook = conditioned.ticks, conditioned.marks, None
        is_update = marks["is_update"].copy()
        shown = np.flatnonzero(is_update) if conditioned.revisions else slice(None)
        if self._adviser:
            life, age = marks["life"].copy(), marks["elapsed"].copy()
            seen = Seen(ticks.row, life, age, is_update, forecast.uncut, forecast.mean, forecast.watched)
            outlook = self._adviser.step(table.state("advice"), seen)[shown]
        rows = ticks.row[shown]
        replace = np.zeros(len(rows), bool) if outlook is None else outlook["replace"].copy()
        found, was_replace, were_faults = find_changes(
            table.state("told"), rows, replace, conditioned.faults[shown]
        )
        turned = np.zeros(len(is_update), bool)
        turned[np.flatnonzero(is_update)[found]] = replace[found] & ~was_replace
        return outlook, Changes(
            found, was_replace, were_faults, sketch.follow(table.state("sketch"), ticks, turned)
        )

    def latest(self, table: AssetTable, row: int) -> Record | None:
        return self._adviser.latest(table.state("advice"), row) if self._adviser else None

    def rebuild(self, table: AssetTable, ticks: Ticks) -> None:
        """Sketch lives anew from their traces."""
        sketch.follow(table.state("sketch"), ticks, np.zeros(len(ticks.row), bool))

    def explain(self, sketches: Arrays, rows: Sequence[int]) -> list[Reasons]:
        lives = [sketch.ticks_of(sketches, row) for row in rows]
        chunks = (lives[start : start + _LIVES_AT_ONCE] for start in range(0, len(lives), _LIVES_AT_ONCE))
        return [reasons for chunk in chunks for reasons in self._reasoner.explain(chunk)]

    @cached_property
    def _reasoner(self) -> Reasoner:
        past = section("precedents", self._model.arrays)
        scaling = self._model.scaling(self._fleet)
        return Reasoner(self._context, scaling, Precedents(**past) if past else None, self._last_medians)

    def _last_medians(self, lives: Sequence[Ticks]) -> Array:
        """In running time. All draw the same random numbers, so that they differ by their readings alone."""
        counts, table = [len(life.age) for life in lives], AssetTable(self._ensemble.layout(), 0, len(lives))
        table.add([str(row) for row in range(len(lives))])
        ticks = Ticks(*map(np.concatenate, zip(*lives, strict=True)))
        ticks = ticks._replace(
            row=np.repeat(np.arange(len(lives)), counts), key=ticks.step.astype(np.uint64) * _KEY_STEP
        )
        forecast = self._ensemble.forecast(table, ticks, np.zeros(len(ticks.row), MARK))
        return np.asarray(forecast.running[np.cumsum(counts) - 1, MEDIAN])
