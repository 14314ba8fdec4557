"""One fleet's engine: `step(readings) -> updates`."""

from collections import defaultdict
from collections.abc import Iterable, KeysView, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from streamrul.advice.reasons import Reasons
from streamrul.advice.wording import reasons_entry
from streamrul.arrays import Array, Arrays, prefixed
from streamrul.channels import Channel
from streamrul.conditioning import ordering
from streamrul.conditioning.conditioner import Conditioned, Conditioner, conditioning_layout
from streamrul.conditioning.lives import ENDED_BEFORE
from streamrul.conditioning.reordering import VALUES
from streamrul.conditioning.rules import rules_of
from streamrul.conditioning.scaling import context_of
from streamrul.config.fleet import Fleet
from streamrul.distributions import HIGH, LOW, MEDIAN
from streamrul.engine import carry_over, snapshot, trace
from streamrul.engine.advising import Advising
from streamrul.engine.ensemble import Ensemble, Forecast
from streamrul.engine.model import FleetModel, cold_model, definition_of
from streamrul.engine.table import AssetTable
from streamrul.records import FinishedLife, Flag, Readings, Rejection, Status, Trace, Updates

_CHUNK = 256  # assets per pass over snapshots, to bound the memory they take on the way
_DROPPED = {
    ordering.DROPPED_AHEAD: ("time_jump", "its time is far ahead of the readings before and after it"),
    ordering.DROPPED_LATE: ("late", "it is far older than the readings before and after it"),
}


@dataclass
class Restored:
    exact: list[str] = field(default_factory=list)
    rebuilt: list[str] = field(default_factory=list)  # saved under other models or config; the life goes on
    refused: dict[str, str] = field(default_factory=dict)  # asset -> why it has no state now


class Engine:
    """An asset's updates depend on its own readings and the model alone. Use it from one thread at a time."""

    def __init__(self, fleet: Fleet, model: FleetModel | None = None, workers: int = 1) -> None:
        self.fleet = fleet
        self.model = model or cold_model(fleet)
        self._scaling = self.model.scaling(fleet)
        self._context = context_of(fleet, self._scaling)
        self._rules = rules_of(fleet, self._context, self._scaling, self.model.arrays, self.model.horizon)
        self._knows_stops = len(self._rules.running) > 0 or self._rules.gap_odds > 0.0
        self._ensemble = Ensemble(fleet, self._context, self.model, workers)
        self._advising = Advising(fleet, self._context, self.model, self._ensemble)
        self.member_names = tuple(self.model.members)
        layout = (
            prefixed("gate", ordering.ordering_layout(fleet))
            | conditioning_layout(fleet, self._context)
            | prefixed("predictions", trace.predictions_layout(len(self.member_names)))
            | self._ensemble.layout()
            | self._advising.layout()
        )
        self._table = AssetTable(layout, fleet.seed, fleet.max_assets)
        self._suspect_origins: dict[str, bytes] = {}
        self._views: tuple[Array, Conditioner] | None = None
        self._facts = {
            "model": self.model.id,
            "unit": fleet.time_unit,
            "signals": list(fleet.signals),
            "members": self.member_names,
            "definition": definition_of(fleet),
        }
        self._header = snapshot.encode_header(self._facts, self._table.arrays)

    @property
    def assets(self) -> KeysView[str]:
        return self._table.rows.keys()

    @property
    def indicator(self) -> Channel | None:
        """The channel that `Updates.indicator` follows."""
        return self._context.channels[self._context.indicator] if self._context.indicator >= 0 else None

    def step(self, readings: Readings) -> Updates:
        conditioned, rejections, duplicates = self.condition(readings)
        updates = self._publish(conditioned)
        updates.rejections, updates.duplicates = rejections, duplicates
        return updates

    def finish(self) -> Updates:
        """At the end of a file: the updates of readings that still wait for `lateness` to pass."""
        conditioned, rejections = self.condition_rest()
        updates = self._publish(conditioned)
        updates.rejections = rejections
        return updates

    def condition(self, readings: Readings) -> tuple[Conditioned, list[Rejection], int]:
        """The first half of `step`, which is all that training needs."""
        rows = self._table.rows_of(readings.assets)
        rejections = []
        position = np.flatnonzero(rows >= 0)
        packed = ordering.pack(readings) if len(readings) else np.empty((0, VALUES + len(self.fleet.signals)))
        if len(position) < len(rows):
            detail = f"the fleet already has max_assets = {self.fleet.max_assets} assets"
            rejections = [_reject(readings, at, "too_many_assets", detail) for at in np.flatnonzero(rows < 0)]
            rows, packed = rows[position], packed[position]
        ordered, verdicts = ordering.admit(self.fleet, self._table.state("gate"), rows, packed)
        conditioned = self._conditioner.condition(ordered._replace(source=position[ordered.source]))
        for at in np.flatnonzero((verdicts.verdict >= ordering.LATE) | (verdicts.suspect_fate != 0)):
            rejections += self._judge(readings, int(position[at]), *(column[at] for column in verdicts))
        rejections += [
            _reject(readings, at, "late", "it belongs to a life that has ended") for at in conditioned.too_old
        ]
        rejections.sort(key=lambda rejection: rejection.source)
        return conditioned, rejections, int(np.count_nonzero(verdicts.verdict == ordering.DUPLICATE))

    def condition_rest(self) -> tuple[Conditioned, list[Rejection]]:
        """The first half of `finish`."""
        state = self._table.state("gate")
        conditioned = self._conditioner.condition(
            ordering.release_all(state, np.flatnonzero(state["clock"]["waiting"]))
        )
        state["clock"]["suspect"] = 0
        detail = "its time is far from the asset's other readings, and none follows it; see max_gap"
        rejections = [
            Rejection(asset, "time_jump", detail, origin, 0)
            for asset, origin in self._suspect_origins.items()
        ]
        self._suspect_origins.clear()
        return conditioned, rejections

    def compile_forecasts(self) -> None:
        """Have all that follows conditioning compiled. No state changes."""
        self._publish(self._conditioner.nothing())

    def names_of(self, rows: Array) -> list[str]:
        return list(map(self._table.names.__getitem__, rows.tolist()))

    def clock(self, asset: str) -> float:
        """The time of the asset's newest accepted reading; -inf for an unknown asset."""
        row = self._table.rows.get(asset)
        return -np.inf if row is None else float(self._table.arrays["gate/clock"]["newest"][row])

    def trace(self, asset: str, with_reasons: bool = False) -> Trace:
        """The asset's current life, or its last where no new one has begun."""
        row = self._table.rows[asset]
        ended = not self._table.arrays["lives/life"]["open"][row]
        found = trace.read_trace(self._conditioner.traced(row), self._table.state("predictions"), row, ended)
        sketches, reasons = self._table.state("sketch"), None
        if with_reasons and sketches["head"]["points"][row]:
            reasons = reasons_entry(self.explain(sketches, [row])[0], self.fleet.time_unit, with_curves=True)
        return replace(found, outlook=self._advising.latest(self._table, row), reasons=reasons)

    def explain(self, sketches: Arrays, rows: Sequence[int]) -> list[Reasons]:
        """The reasons for sketched lives, such as those of `Updates.changes`. No state changes."""
        return self._advising.explain(sketches, rows)

    def forget(self, assets: Iterable[str]) -> None:
        assets = list(assets)
        self._table.remove(assets)
        for asset in assets:
            self._suspect_origins.pop(asset, None)

    def snapshot(self, assets: Sequence[str]) -> list[bytes]:
        snapshots: list[bytes] = []
        for start in range(0, len(assets), _CHUNK):
            chunk = assets[start : start + _CHUNK]
            rows = np.array([self._table.rows[asset] for asset in chunk])
            extras = [self._suspect_origins.get(asset, b"") for asset in chunk]
            snapshots += snapshot.encode(self._header, self._table.arrays, rows, extras)
        return snapshots

    def restore(self, snapshots: Mapping[str, bytes]) -> Restored:
        """Replace these assets' state. Raises `NewerSnapshot` rather than drop a later release's state."""
        restored, assets = Restored(), list(snapshots)
        self.forget(assets)
        for start in range(0, len(assets), _CHUNK):
            groups: dict[bytes, dict[str, bytes]] = defaultdict(dict)
            for asset in assets[start : start + _CHUNK]:
                try:
                    header, state = snapshot.unwrap(snapshots[asset])
                    groups[header][asset] = state
                except snapshot.CorruptSnapshot as error:
                    restored.refused[asset] = f"corrupt snapshot: {error}"
            for header, states in groups.items():
                self._restore_group(header, states, restored)
        return restored

    def _restore_group(self, header: bytes, states: dict[str, bytes], restored: Restored) -> None:
        facts, own, assets = (
            snapshot.decode_header(header),
            snapshot.decode_header(self._header),
            list(states),
        )
        if facts["unit"] != own["unit"]:
            reason = f"its times are in {facts['unit']!r}, and the fleet's time_unit is now {own['unit']!r}"
            restored.refused |= dict.fromkeys(assets, reason)
            return
        saved, extras = snapshot.decode(header, list(states.values()))
        self._table.add(assets)
        rows = self._table.rows_of(assets)
        held = saved["gate/clock"]["suspect"]
        self._suspect_origins |= {
            asset: extra for asset, extra, has in zip(assets, extras, held, strict=True) if has
        }
        if facts == own:
            for name, array in self._table.arrays.items():
                array[rows] = saved[name]
            restored.exact += assets
            return
        arrays = self._table.arrays
        excess = carry_over.copy_identity(saved, facts, arrays, rows, own)
        retraced = self._conditioner.retrace(rows)
        self._advising.rebuild(self._table, retraced.ticks)
        if not carry_over.copy_conclusions(saved, facts, arrays, rows, own):
            self._ensemble.forecast(self._table, retraced.ticks, retraced.marks)
        # A smaller reorder buffer: these readings count, but there is no batch to publish their updates in.
        seq = self._table.arrays["lives/life"]["seq"]
        published = seq[rows]
        self._publish(self._conditioner.condition(excess))
        seq[rows] = published
        restored.rebuilt += assets

    @property
    def _conditioner(self) -> Conditioner:
        keys = self._table.keys  # made anew whenever the table grows
        if self._views is None or self._views[0] is not keys:
            self._views = keys, Conditioner(self._rules, self._scaling, self._table.arrays, keys)
        return self._views[1]

    def _judge(
        self, readings: Readings, at: int, verdict: int, clock: float, suspect_fate: int
    ) -> list[Rejection]:
        asset, rejections = readings.assets[at], []
        if suspect_fate:
            origin = self._suspect_origins.pop(asset, b"")
            if suspect_fate in _DROPPED:
                rejections.append(Rejection(asset, *_DROPPED[suspect_fate], origin, at))
        if verdict == ordering.SUSPECT:
            self._suspect_origins[asset] = readings.origin(at) if readings.origin else b""
        elif verdict == ordering.LATE:
            behind = f"{clock - readings.time[at]:.6g} {self.fleet.time_unit}"
            rejections.append(
                _reject(readings, at, "late", f"it is {behind} older than a reading already used")
            )
        return rejections

    def _publish(self, conditioned: Conditioned) -> Updates:
        ticks, marks, faults = conditioned.ticks, conditioned.marks, conditioned.faults
        forecast = self._ensemble.forecast(self._table, ticks, marks)
        _settle_failures(forecast, marks["status"] == Status.FAILED)
        outlook, changes = self._advising.step(self._table, conditioned, forecast)
        if conditioned.revisions:
            shown = np.flatnonzero(marks["is_update"])
            ticks, marks, faults = ticks.take(shown), marks[shown], faults[shown]
            forecast = Forecast(*(column[shown] for column in forecast))
        status, flags = marks["status"].copy(), marks["flags"] | forecast.flags
        status[np.isnan(forecast.mean)] = Status.WARMING_UP
        main = self._context.indicator
        indicator = ticks.held[:, main] if main >= 0 else np.full(len(marks), np.nan)
        band = forecast.running[:, [LOW, MEDIAN, HIGH]]
        predictions = np.ascontiguousarray(np.column_stack([ticks.age, band, indicator, forecast.weights]))
        ended = trace.record(self._table.state("predictions"), ticks.row, marks, predictions)
        assets = self.names_of(ticks.row)
        finished = [
            FinishedLife(
                assets[tick],
                int(marks["life"][tick] - (marks["ending"][tick] == ENDED_BEFORE)),
                bool(marks["ended_in_failure"][tick]),
                float(marks["duration"][tick]),
                trace.read_trace(conditioned.ended[at], ended, at, ended=True),
            )
            for at, tick in enumerate(np.flatnonzero(marks["ending"]))
        ]
        return Updates(
            fleet=self.fleet.name,
            unit=self.fleet.time_unit,
            model=self.model.id,
            member_names=self.member_names,
            horizons=self.fleet.horizons,
            assets=assets,
            source=marks["source"].copy(),
            life=marks["life"].copy(),
            seq=marks["seq"].copy(),
            time=marks["time"].copy(),
            stamped=marks["stamped"].copy(),
            age=ticks.age,
            status=status,
            flags=flags,
            indicator=indicator,
            mean=forecast.mean,
            quantiles=np.ascontiguousarray(forecast.fused[:, 1:-1]),
            p_fail=forecast.p_fail,
            member_quantiles=forecast.members,
            member_rul=np.ascontiguousarray(forecast.members[:, :, MEDIAN]),
            weights=forecast.weights,
            bias=forecast.bias,
            elapsed=marks["elapsed"].copy(),
            signal_names=tuple(self.fleet.signals),
            faults=faults,
            running=np.column_stack([forecast.running_mean, forecast.running[:, 1:-1]])
            if self._knows_stops
            else None,
            outlook=outlook,
            changes=changes,
            finished=finished,
        )


def _settle_failures(forecast: Forecast, failed: Array) -> None:
    if failed.any():
        for name in ("fused", "mean", "running", "running_mean", "uncut", "watched"):
            getattr(forecast, name)[failed] = 0.0
        forecast.p_fail[failed] = 1.0
        forecast.flags[failed] &= ~int(Flag.BEYOND_HORIZON | Flag.UNFAMILIAR)


def _reject(readings: Readings, position: int | np.integer, reason: str, detail: str) -> Rejection:
    at = int(position)
    return Rejection(readings.assets[at], reason, detail, readings.origin(at) if readings.origin else b"", at)
