"""From readings to past lives, through the engine's own conditioning."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamrul.arrays import Array, prefixed
from streamrul.channels import Context
from streamrul.conditioning.lives import ENDED_BEFORE, ENDS_HERE
from streamrul.conditioning.scaling import Scaling, context_of
from streamrul.config.fleet import Fleet
from streamrul.engine.engine import Engine
from streamrul.engine.model import FleetModel, definition_of
from streamrul.errors import InputError
from streamrul.history import Life
from streamrul.members.common.noise import noise_of
from streamrul.records import Readings, Rejection, Status
from streamrul.ticks import Ticks

_MOST_REJECTED = 0.2
_CLOSE_SHARE = 0.015  # of the way from new to the threshold


@dataclass(frozen=True)
class Segmented:
    lives: list[Life]
    numbers: list[int]  # each life's `life` in its asset's updates
    raw: list[Array]  # each life's [tick, signal], as measured
    rejections: list[Rejection]


def segment(fleet: Fleet, batches: Sequence[Readings], scaling: Scaling | None = None) -> Segmented:
    """Cut a history into lives, by asset in order of appearance. Ticks after a failure are left out."""
    arrays = prefixed("scaling", scaling._asdict()) if scaling else {}
    model = FleetModel(definition_of(fleet), {}, {"method": "equal", "pool": "linear"}, arrays=arrays)
    engine, parts, rejections = Engine(fleet, model), [], []
    for batch in batches:
        conditioned, rejected, _ = engine.condition(batch)
        ticks = Ticks(
            *(column.copy() for column in conditioned.ticks)
        )  # lets go of the room for unused ticks
        parts.append((ticks, conditioned.marks.copy(), conditioned.raw.copy()))
        rejections += rejected
    conditioned, rejected = engine.condition_rest()
    parts.append(conditioned[:3])
    rejections += rejected
    _refuse_disorder(rejections, sum(map(len, batches)))

    ticks = Ticks(*(np.concatenate(columns) for columns in zip(*(part[0] for part in parts), strict=True)))
    if not len(ticks.row):
        raise InputError("the history holds no readings")
    order = np.argsort(ticks.row, kind="stable")
    ticks = ticks.take(order)
    marks, raw = (np.concatenate([part[at] for part in parts])[order] for at in (1, 2))
    starts = np.flatnonzero(ticks.step == 0)
    context = context_of(fleet, model.scaling(fleet))
    segmented = Segmented([], [], [], rejections)
    for asset, start, stop in zip(
        engine.names_of(ticks.row[starts]), starts, [*starts[1:], len(order)], strict=True
    ):
        own = ticks.take(slice(start, stop))
        ending = marks[stop - 1] if marks["ending"][stop - 1] == ENDS_HERE else None
        if ending is None and stop < len(order) and marks["ending"][stop] == ENDED_BEFORE:
            ending = marks[stop]
        if ending is None:
            duration, failed = _open_ending(context, len(fleet.signals), own, marks["status"][start:stop])
        else:
            duration, failed = float(ending["duration"]), bool(ending["ended_in_failure"])
        kept = max(int(np.searchsorted(own.age, duration, "right")), 1)
        segmented.lives.append(Life(asset, own.take(slice(kept)), duration, failed))
        segmented.numbers.append(int(marks["life"][start]))
        segmented.raw.append(raw[start : start + kept])
    return segmented


def _open_ending(context: Context, signals: int, ticks: Ticks, status: Array) -> tuple[float, bool]:
    """With no event, a life failed if a crossing was confirmed, or if its readings stop at the threshold."""
    confirmed = np.flatnonzero(status == Status.FAILED)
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
            "each asset's time must keep rising, also from one life to the next (see also lateness)"
        )
