"""Ticks to fused distributions: members, weights, pooling, calibration, and onto the clock."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from streamrul.advice.rehearsal import WATCHED
from streamrul.arrays import Array, Arrays, Layout, prefixed, section
from streamrul.channels import Context
from streamrul.compiled import kernel
from streamrul.config.fleet import Fleet, Fusion
from streamrul.distributions import LEVELS, MEDIAN
from streamrul.engine import countdown, usage
from streamrul.engine.countdown import count_down
from streamrul.engine.model import FleetModel
from streamrul.engine.projection import project
from streamrul.engine.table import AssetTable
from streamrul.engine.usage import FleetUse
from streamrul.errors import InputError
from streamrul.fusion.calibration import calibrate, lean_early
from streamrul.fusion.doubt import Doubt
from streamrul.fusion.familiarity import is_unfamiliar
from streamrul.fusion.pooling import POOLS, failure_probabilities, pool, screen, summarise
from streamrul.fusion.registry import resolve_method
from streamrul.fusion.unknown_levels import widen_unknown
from streamrul.members.base import Member
from streamrul.members.registry import resolve
from streamrul.records import Flag
from streamrul.ticks import Ticks

_WORTH_SHARING = 2000  # ticks
_COLD_HORIZON = 50.0  # times the asset's age
_OUT_OF_SIGHT = 1e6  # times the ceiling: what lay there is not known to fail in any span


class Forecast(NamedTuple):
    members: Array  # [tick, member, level]
    weights: Array
    bias: Array
    fused: Array  # [tick, level], on the clock as are the members' and the mean
    mean: Array
    p_fail: Array
    flags: Array
    running: Array  # [tick, level], with the stops to come left out
    running_mean: Array
    uncut: Array  # `fused` before it is cut at the horizon; with the next, empty without `maintenance`
    watched: Array  # its p05, less any credit for a stop that happens to come soon


class Ensemble:
    def __init__(self, fleet: Fleet, context: Context, model: FleetModel, workers: int = 1) -> None:
        self._workers = workers
        self.members: dict[str, Member] = {}
        for name, table in model.members.items():
            kind, settings = resolve(name, table)
            try:
                self.members[name] = kind(context, settings, section(f"member/{name}", model.arrays))
            except InputError as error:
                raise InputError(f"fleets.{fleet.name}.members.{name}: {error}") from None
        fusion = Fusion(**model.fusion)
        self._weigher = resolve_method(fusion.method)(
            context.following(self.members.values()), fusion, section("fusion", model.arrays)
        )
        self._pool = POOLS.index(fusion.pool)
        self._calibration = model.arrays.get("calibration/factors")
        self._lean = model.arrays.get("calibration/lean", [0.0])[0]
        self._doubt = Doubt(doubt) if (doubt := section("doubt", model.arrays)) else None
        self._levels = section("levels", model.arrays)
        self._envelope = section("envelope", model.arrays)
        self._horizon = fleet.max_rul or model.horizon
        # Where failures are rare, quantiles past the horizon still shape the near tail: they are cut last.
        self._ceiling = model.arrays.get("ceiling", [0.0])[0]
        self._has_own_horizon = fleet.max_rul is not None
        self._use = FleetUse.of(model.arrays.get("running/use"))
        self._advises = fleet.maintenance is not None
        self._within = np.array(fleet.horizons, np.float64)
        self._always = Flag.COLD_START if model.is_cold else Flag.FEW_FAILURES * model.has_few_failures

    def layout(self) -> Layout:
        layout = prefixed("fusion", self._weigher.layout())
        layout |= prefixed("doubt", self._doubt.layout() if self._doubt else {})
        layout |= prefixed("countdown", countdown.LAYOUT) | prefixed("usage", usage.LAYOUT)
        for name, member in self.members.items():
            layout |= prefixed(f"member/{name}", member.layout())
        return layout

    def forecast(self, table: AssetTable, ticks: Ticks, marks: Array) -> Forecast:
        count, quantiles = len(ticks.row), self._ask_members(table, ticks)
        horizon = (
            np.full(count, self._horizon) if self._horizon else np.maximum(_COLD_HORIZON * ticks.age, 1.0)
        )
        ceiling = np.maximum(horizon, self._ceiling)
        broken = screen(quantiles, ceiling)

        weights, bias = np.ones(quantiles.shape[:2]), np.zeros(quantiles.shape[:2])
        self._weigher.step(table.state("fusion"), ticks, quantiles, weights, bias)
        disagree = self._doubt.step(table.state("doubt"), ticks, weights) if self._doubt else False
        fused = pool(self._pool, quantiles, weights, bias, ceiling)
        if self._calibration is not None:
            calibrate(self._calibration, ticks.age, ceiling, fused)
        if self._lean:
            lean_early(self._lean, fused)
        if self._levels:
            disagree = widen_unknown(self._levels, ticks, fused) | disagree
        last, used = table.state("countdown"), table.state("usage")
        count_down(last["trusted"], last["age"], ticks, marks, fused)
        np.minimum(fused, ceiling[:, None], out=fused)

        running = fused.copy()
        stretch = project(self._use, used["use"], used["cycles"], used["sums"], ticks, marks, fused)
        if (fused > running).any() or (stretch > 1.0).any():
            _follow_onto_clock(quantiles, bias, fused, running, ceiling, stretch)
        uncut, watched = (
            _for_advice(fused, running, ceiling, stretch) if self._advises else np.empty((2, count, 0))
        )
        running_mean = summarise(running, horizon)
        ceiling, horizon = ceiling * stretch, horizon if self._has_own_horizon else horizon * stretch
        p_fail = failure_probabilities(fused, ceiling, self._within)
        mean = summarise(fused, horizon)
        np.minimum(quantiles, horizon[:, None, None], out=quantiles)
        flags = broken * int(Flag.MEMBER_FAILED) | (fused[:, -2] >= horizon) * int(Flag.BEYOND_HORIZON)
        if self._envelope:
            limits, oldest = self._envelope["limits"], self._envelope["oldest"][0]
            flags |= (is_unfamiliar(limits, oldest, ticks.age, ticks.held) | disagree) * int(Flag.UNFAMILIAR)
        return Forecast(
            quantiles,
            weights,
            bias,
            fused,
            mean,
            p_fail,
            flags | int(self._always),
            running,
            running_mean,
            uncut,
            watched,
        )

    def _ask_members(self, table: AssetTable, ticks: Ticks) -> Array:
        """[tick, member, level]. Each has its own state, and kernels release the GIL."""
        quantiles = np.empty((len(ticks.row), len(self.members), len(LEVELS)))

        def ask(at: int, name: str) -> None:
            answers = np.full((len(quantiles), len(LEVELS)), np.nan)
            step_safely(self.members[name], table.state(f"member/{name}"), ticks, answers)
            quantiles[:, at] = answers

        if self._workers == 1 or len(quantiles) < _WORTH_SHARING:
            list(map(ask, range(len(self.members)), self.members))
        else:
            with ThreadPoolExecutor(self._workers) as threads:
                list(threads.map(ask, range(len(self.members)), self.members))
        return quantiles


@kernel
def _for_advice(fused: Array, running: Array, ceiling: Array, stretch: Array) -> tuple[Array, Array]:
    uncut, watched = fused.copy(), np.empty(len(fused))
    for tick in range(len(fused)):
        watched[tick] = min(fused[tick, WATCHED], running[tick, WATCHED] * stretch[tick])
        for level in range(len(LEVELS)):
            if running[tick, level] >= ceiling[tick] * (1.0 - 1e-9):
                uncut[tick, level] *= _OUT_OF_SIGHT
    return uncut, watched


def _follow_onto_clock(
    members: Array, bias: Array, fused: Array, running: Array, ceiling: Array, stretch: Array
) -> None:
    """Members stretch as the fused median did, and what lay at the ceiling stays there."""
    factor = np.divide(
        fused[:, MEDIAN], running[:, MEDIAN], np.ones(len(fused)), where=running[:, MEDIAN] > 0.0
    )
    members *= factor[:, None, None]
    bias *= factor[:, None]
    is_open = running >= ceiling[:, None] * (1.0 - 1e-9)
    np.copyto(fused, np.maximum(fused, (ceiling * stretch)[:, None]), where=is_open)


def step_safely(member: Member, state: Arrays, ticks: Ticks, quantiles: Array) -> None:
    """If the member raises, go back and take the ticks one by one: only those at fault go unanswered."""
    if not member.may_raise:
        member.step(state, ticks, quantiles)
        return
    rows = np.unique(ticks.row)
    before = {name: array[rows] for name, array in state.items()}
    try:
        member.step(state, ticks, quantiles)
    except Exception:
        for name, array in state.items():
            array[rows] = before[name]
        if len(quantiles) == 1:
            quantiles[:] = -1.0  # `screen` flags it
            return
        quantiles[:] = np.nan
        for at in range(len(quantiles)):
            step_safely(member, state, ticks.take(slice(at, at + 1)), quantiles[at : at + 1])
