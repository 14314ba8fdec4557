"""Puts rows in time order. What cannot stream waits in a temporary file, with its sort keys in memory."""

import itertools
import tempfile
from collections.abc import Iterable, Iterator

import numpy as np

from streamrul.arrays import Array
from streamrul.errors import InputError
from streamrul.formats.files.catalogue import Catalogue
from streamrul.formats.files.clocks import laps
from streamrul.formats.times import TimeParser

_ROWS = 32_768
_ENOUGH_STEPS = 16
_MOST_HELD = 1_000_000


def oldest_first(chunks: Iterator[Array], catalogue: Catalogue, may_wait: bool) -> Iterator[Array]:
    """Turn a file round if it starts newest first. A live pipe is judged by what has arrived."""
    held: list[Array] = []
    forward = backward = 0
    for chunk in chunks:
        held.append(chunk)
        rows = catalogue.join(held)
        order = np.lexsort((rows["tag"], rows["asset"]))
        same = (np.diff(rows["asset"][order]) == 0) & (np.diff(rows["tag"][order]) == 0)
        steps = np.diff(rows["time"][order])[same]
        forward, backward = int((steps > 0).sum()), int((steps < 0).sum())
        if forward + backward >= _ENOUGH_STEPS or len(rows) >= _MOST_HELD or not may_wait:
            break
    everything = itertools.chain(held, chunks)
    if backward <= 3 * forward or (backward < 2 and not may_wait):
        yield from everything
    else:
        rows = spill(everything, catalogue)
        yield from in_chunks(rows, np.arange(len(rows))[::-1])


def through_repeated_hours(chunks: Iterable[Array], times: TimeParser) -> Iterator[Array]:
    """When summer time ends, an hour comes twice: its second pass starts where time steps back."""
    latest: dict[tuple[int, int, bytes], float] = {}
    for rows in chunks:
        for at in np.flatnonzero(rows["repeat"]):
            row = rows[at]
            series = (int(row["asset"]), int(row["tag"]), np.isnan(row["values"]).tobytes())
            if row["time"] <= latest.get(series, -np.inf):
                row["time"] = times.second_pass(row["time"], row["repeat"])
            latest[series] = row["time"]
        yield rows


def widened(chunks: Iterator[Array], catalogue: Catalogue) -> Iterator[Array]:
    """Join long-form rows of one asset and moment into one reading. Other rows pass as they are."""
    first = next(chunks, None)
    if first is None or not first["tag"].any():
        yield from itertools.chain([] if first is None else [first], chunks)
        return
    rows = spill(itertools.chain([first], chunks), catalogue)
    time, asset, tag = (np.array(rows[name]) for name in ("time", "asset", "tag"))
    lap = laps(rows)
    if lap.any():  # then an asset's moments are ordered by lap, and only within it by time
        time = np.unique(np.column_stack([lap, time]), axis=0, return_inverse=True)[1].ravel()
    # A tag's second value for the same moment starts a second reading, so that neither is lost.
    order = np.lexsort((tag, asset, time))
    turn = np.empty(len(rows), np.int64)
    turn[order] = np.arange(len(rows)) - _run_starts(time[order], asset[order], tag[order])
    order = np.lexsort((turn, asset, time))
    starts = np.unique(_run_starts(time[order], asset[order], turn[order]))
    for at in range(0, len(starts), _ROWS):
        own = starts[at : at + _ROWS]
        stop = starts[at + _ROWS] if at + _ROWS < len(starts) else len(rows)
        parts = np.array(rows[order[own[0] : stop]])
        wide = parts[own - own[0]]
        for name in ("values", "age", "event"):
            wide[name] = np.fmax.reduceat(parts[name], own - own[0])
        yield wide


def merged(rows: Array, catalogue: Catalogue) -> Iterator[Array]:
    """Several files by time. An asset's rows from one file keep their order, for the engine to judge."""
    if not len(rows):
        return
    asset, file, time = (np.array(rows[name]) for name in ("asset", "file", "time"))
    order = np.lexsort((file, asset))
    series = _run_starts(asset[order], file[order])
    due = np.empty(len(rows))
    for part in np.split(order, np.unique(series)[1:]):
        due[part] = _never_falling(time[part])
    # At one moment, every file's readings come before an event that ends the life, and before the next life.
    is_event = (rows["event"] != 0)[order]
    events = np.cumsum(is_event) - is_event
    stage = np.empty(len(rows), np.int64)
    stage[order] = 2 * (events - events[_run_starts(series, due[order])]) + is_event
    order = np.lexsort((stage, due))
    _refuse_clashes(rows, order[np.argsort(asset[order], kind="stable")], catalogue)
    yield from in_chunks(rows, order)


def _never_falling(time: Array) -> Array:
    """The running maximum, except that one wild time does not carry the rest with it."""
    before, after = np.append(-np.inf, time[:-1]), np.append(time[1:], time[-1])
    return np.maximum.accumulate(np.median([before, time, after], axis=0))


def refuse_mixed_clocks(rows: Array, catalogue: Catalogue) -> None:
    stamped = np.array(rows["stamped"])
    both = np.intersect1d(rows["asset"][stamped], rows["asset"][~stamped])
    if len(both):
        own = rows["asset"] == both[0]
        one, other = (catalogue.where(rows[np.argmax(own & kind)]) for kind in (stamped, ~stamped))
        raise InputError(
            f"asset {catalogue.assets[both[0]]!r} has a timestamp at {one} and a plain number at {other}; "
            "see time_format"
        )


def _refuse_clashes(rows: Array, order: Array, catalogue: Catalogue) -> None:
    """Files that each number their units from 1 would otherwise be mixed into nonsense."""
    asset, file, time = (rows[name][order] for name in ("asset", "file", "time"))
    at = np.flatnonzero((np.diff(asset) == 0) & (np.diff(time) == 0) & (np.diff(file) != 0))
    first, second = order[at], order[at + 1]
    ours, theirs = rows["values"][first], rows["values"][second]
    differ = np.flatnonzero(((ours < theirs) | (ours > theirs)).any(axis=1))
    if len(differ) > max(2, 0.02 * len(rows)):
        one, other = rows[first[differ[0]]], rows[second[differ[0]]]
        raise InputError(
            f"{catalogue.where(one)} and {catalogue.where(other)} give asset "
            f"{catalogue.assets[one['asset']]!r} different values at the same time, "
            f"as do {len(differ) - 1} more; different machines need different ids (see asset_id)"
        )


def _run_starts(*keys: Array) -> Array:
    """For each position, where its run of equal keys began."""
    new = np.zeros(len(keys[0]), np.bool_)
    for key in keys:
        new[1:] |= key[1:] != key[:-1]
    return np.maximum.accumulate(np.where(new, np.arange(len(new)), 0))


def spill(chunks: Iterable[Array], catalogue: Catalogue) -> Array:
    with tempfile.TemporaryFile() as file:
        for rows in chunks:
            file.write(rows.tobytes())
        file.flush()
        return np.memmap(file, catalogue.dtype, "r+") if file.tell() else catalogue.join([])


def in_chunks(rows: Array, order: Array) -> Iterator[Array]:
    for at in range(0, len(order), _ROWS):
        yield np.array(rows[order[at : at + _ROWS]])
