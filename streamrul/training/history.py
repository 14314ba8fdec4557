"""From readings to past lives, through the engine's own conditioning."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamrul.arrays import Array, Arrays, allocate, prefixed
from streamrul.channels import Context
from streamrul.conditioning.conditioner import joined
from streamrul.conditioning.lives import ENDED_BEFORE, ENDS_HERE
from streamrul.conditioning.pipeline import Emitted
from streamrul.conditioning.revision import Revision
from streamrul.conditioning.scaling import Scaling, context_of
from streamrul.conditioning.state import ALL_SIGNALS
from streamrul.config.fleet import Fleet
from streamrul.distributions import LEVELS
from streamrul.engine import usage
from streamrul.engine.engine import Engine
from streamrul.engine.model import FleetModel, definition_of
from streamrul.engine.projection import project
from streamrul.engine.usage import FleetUse
from streamrul.errors import InputError
from streamrul.history import Life
from streamrul.members.common.noise import noise_of
from streamrul.records import Fault, Flag, Readings, Rejection, Status
from streamrul.ticks import Ticks
from streamrul.training.norms import first_norms
from streamrul.training.recorded import held, recorded
from streamrul.training.stops import fleet_use

_MOST_REJECTED = 0.2
_CLOSE_SHARE = 0.015  # of the way from new to the threshold


class Tally(NamedTuple):
    stops: int
    stood_share: float
    detected: int  # replacements with no event
    revisions: int
    faults: Array  # [signal, Fault]: ticks
    use: FleetUse


@dataclass(frozen=True)
class Segmented:
    lives: list[Life]  # in running time
    numbers: list[int]  # each life's `life` in its asset's updates
    elapsed: list[float]  # each life's duration on the clock
    raw: list[Array]  # each life's [tick, signal], as measured
    rejections: list[Rejection]
    tally: Tally


def segment(
    fleet: Fleet, batches: Sequence[Readings], scaling: Scaling | None = None, learned: Arrays | None = None
) -> Segmented:
    """Cut a history into lives, by asset in order of appearance. Ticks after a failure are left out.

    `learned` holds a model's arrays. Without it, stops and sensors' ranges are found from these readings.
    """
    arrays = dict(first_norms(fleet, recorded(fleet, batches))[0] if learned is None else learned)
    arrays |= prefixed("scaling", scaling._asdict()) if scaling else {}
    model = FleetModel(definition_of(fleet), {}, {"method": "equal", "pool": "linear"}, arrays=arrays)
    engine = Engine(fleet, model)
    (ticks, marks, raw, faults), revisions, rejections = _condition_all(engine, batches)
    _refuse_disorder(rejections, sum(map(len, batches)))
    if not len(ticks.row):
        raise InputError("the history holds no readings")
    use = _use_of(ticks, marks)
    order = _revised(ticks, marks, raw, revisions)
    ticks, marks, raw = ticks.take(order), marks[order], raw[order]
    segmented = Segmented([], [], [], [], rejections, _tally(marks, faults[order], len(revisions), use))
    context = context_of(fleet, model.scaling(fleet))
    starts = np.flatnonzero(np.diff(ticks.row, prepend=-1) | np.diff(marks["life"], prepend=-1))
    for asset, start, stop in zip(
        engine.names_of(ticks.row[starts]), starts, [*starts[1:], len(order)], strict=True
    ):
        own, own_marks = ticks.take(slice(start, stop)), marks[start:stop]
        ending = marks[stop - 1] if marks["ending"][stop - 1] == ENDS_HERE else None
        if ending is None and stop < len(order) and marks["ending"][stop] == ENDED_BEFORE:
            ending = marks[stop]
        if ending is None:
            duration, failed = _open_ending(context, len(fleet.signals), own, own_marks["status"])
        else:
            duration, failed = float(ending["duration"]), bool(ending["ended_in_failure"])
        count = max(int(np.searchsorted(own.age, duration, "right")), 1)
        last = min(int(np.searchsorted(own.age, duration)), count - 1)
        is_idle = (own_marks["flags"][:count] & Flag.STOPPED != 0) & np.isnan(own.values[:count]).all(1)
        kept = np.flatnonzero(~is_idle) if not is_idle.all() else np.arange(1)
        segmented.lives.append(Life(asset, _renumbered(own.take(kept)), duration, failed))
        segmented.numbers.append(int(own_marks["life"][0]))
        segmented.elapsed.append(duration + float(own_marks["elapsed"][last] - own.age[last]))
        segmented.raw.append(raw[start + kept])
    return segmented


def _condition_all(
    engine: Engine, batches: Sequence[Readings]
) -> tuple[Emitted, list[Revision], list[Rejection]]:
    parts, revisions, rejections, count = [], [], [], 0
    for batch in [*batches, None]:
        conditioned, rejected = engine.condition_rest() if batch is None else engine.condition(batch)[:2]
        shown = np.flatnonzero(conditioned.marks["is_update"])
        parts.append(
            Emitted(
                conditioned.ticks.take(shown),
                conditioned.marks[shown],
                conditioned.raw[shown],
                conditioned.faults[shown],
            )
        )
        revisions += [
            each._replace(before=count + int(np.searchsorted(shown, each.before)))
            for each in conditioned.revisions
        ]
        rejections += rejected
        count += len(shown)
    return joined(parts), revisions, rejections


def _revised(ticks: Ticks, marks: Array, raw: Array, revisions: Sequence[Revision]) -> Array:
    """Edit the ticks as the engine edited its traces. Returns those that are left, by asset."""
    order, is_left = np.argsort(ticks.row, kind="stable"), np.ones(len(marks), np.bool_)
    bounds = np.searchsorted(ticks.row[order], np.arange(ticks.row.max() + 2))
    for revision in revisions:
        own = order[bounds[revision.row] : bounds[revision.row + 1]]
        own = own[(own < revision.before) & is_left[own]]
        is_left[own] = marks["life"][own] <= revision.life
        own = own[marks["life"][own] == revision.life]
        ages, tables = ticks.age[own], (ticks.values[own], ticks.held[own], raw[own])
        is_left[own] = revision.apply(ages, *tables)
        ticks.age[own], (ticks.values[own], ticks.held[own], raw[own]) = ages, tables
        if revision.signal != ALL_SIGNALS:
            ticks.held[own, revision.signal] = held(ticks.held[own, revision.signal], ticks.row[own])
    return np.asarray(order[is_left[order]])


def _renumbered(ticks: Ticks) -> Ticks:
    return ticks._replace(step=np.arange(len(ticks.age)), dt=np.diff(ticks.age, prepend=ticks.age[0]))


def _use_of(ticks: Ticks, marks: Array) -> FleetUse:
    if not marks["stood"].any():
        return FleetUse()
    uses, cycles, sums = allocate(usage.LAYOUT, ticks.row.max() + 1).values()
    project(FleetUse(), uses, cycles, sums, ticks, marks, np.full((len(marks), len(LEVELS)), np.nan))
    return fleet_use(uses, cycles, sums)


def _tally(marks: Array, faults: Array, revisions: int, use: FleetUse) -> Tally:
    stood = marks["stood"] > 0.0
    passed = np.maximum(np.diff(marks["elapsed"]), 0.0).sum()
    return Tally(
        stops=int(np.count_nonzero(stood[1:] & ~stood[:-1])),
        stood_share=float(min(marks["stood"].sum() / passed, 1.0)) if passed else 0.0,
        detected=int(np.count_nonzero(marks["ending"] == ENDED_BEFORE)),
        revisions=revisions,
        faults=np.array([np.bincount(column, minlength=len(Fault)) for column in faults.T]),
        use=use,
    )


def _open_ending(context: Context, signals: int, ticks: Ticks, status: Array) -> tuple[float, bool]:
    """With no event, a life failed if a crossing was confirmed, or if its readings stop at the threshold."""
    # Only a crossing that stood to the end.
    confirmed = np.flatnonzero(np.logical_and.accumulate(status[::-1] == Status.FAILED)[::-1])
    last = confirmed[0] if len(confirmed) else len(status) - 1
    for at, channel in enumerate(context.channels[:signals]):
        seen = np.isfinite(ticks.values[: last + 1, at])
        if not channel.direction or not seen.any():
            continue
        ages = ticks.age[: last + 1][seen]
        margins = channel.direction * (ticks.values[: last + 1, at][seen] - channel.threshold)
        if margins[-1] >= 0 if len(confirmed) else _stops_worn_out(ages, margins):
            healthy = np.flatnonzero(margins < 0)
            return float(ages[min(healthy[-1] + 1, len(ages) - 1) if len(healthy) else 0]), True
    return float(ticks.age[last]), bool(len(confirmed))


def _stops_worn_out(ages: Array, margins: Array) -> bool:
    """By a line through as many of the last readings as their noise asks for."""
    if len(ages) < 5:  # the Hampel filter needs a few readings before it can tell a spike
        return False
    close = _CLOSE_SHARE * abs(np.median(margins[: len(margins) // 10 + 1]))
    noise = noise_of([margins[-40:]])
    count = int(np.clip((2 * noise / max(close, 1e-300)) ** 2, 1, min(len(ages) // 4, 30)))
    if count < 4 or ages[-count] == ages[-1]:
        return bool(margins[-1] + min(3 * noise, close) >= 0)
    level = np.polyfit(ages[-count:] - ages[-1], margins[-count:], 1)[1]
    return bool(level + min(6 * noise / np.sqrt(count), 2 * close) >= 0)


def _refuse_disorder(rejections: Sequence[Rejection], readings: int) -> None:
    if len(rejections) > _MOST_REJECTED * readings:
        first = rejections[0]
        where = first.origin.decode(errors="replace") or "the history"
        raise InputError(
            f"{where}: asset {first.asset!r}: {first.detail}. "
            f"{len(rejections)} of {readings} readings are unusable; "
            "each asset's time must keep rising, unless a counter restarts near 0 (see also lateness)"
        )
