"""Files whose rows do not simply carry a time: numbered rows, counters that restart, and intervals."""

from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from streamrul.arrays import Array
from streamrul.formats.files.catalogue import Catalogue, by_asset
from streamrul.formats.files.finding import RUN

_NEAR_START = 0.1  # of the way that a counter had come


def numbered(chunks: Iterable[Array]) -> Iterator[Array]:
    """Each asset's rows count from 1."""
    counts: Counter[int] = Counter()
    for rows in chunks:
        for asset, own in by_asset(rows).items():
            rows["time"][own] = counts[asset] + 1 + np.arange(len(own))
            counts[asset] += len(own)
        yield rows


def restarts(time: Array) -> list[int]:
    """Where a counter falls back to near its start and goes on from there. One stray value is no restart."""
    found, start = [], 0
    for at in (np.flatnonzero(np.diff(time) < 0) + 1).tolist():
        is_near_start = time[at] <= time[start] + _NEAR_START * (time[at - 1] - time[start])
        stays = at + 1 == len(time) or time[at + 1] < time[at - 1]
        if is_near_start and stays and (at < 2 or time[at] < time[at - 2]):
            found.append(start := at)
    return found


def laps(rows: Array) -> Array:
    """In long form: how often each row's counter had restarted. 0 where the rows are merely out of order."""
    lap, time, tag = np.zeros(len(rows), np.int64), rows["time"], rows["tag"]

    def count(series: Array) -> Array | None:
        found = restarts(time[series])
        is_orderly = len(found) == (np.diff(time[series]) < 0).sum()
        return np.searchsorted(found, np.arange(len(series)), "right") if is_orderly else None

    for own in () if rows["stamped"].any() else by_asset(rows).values():
        tagged = [own[tag[own] == each] for each in np.unique(tag[own])]
        counts = [found for series in tagged if (found := count(series)) is not None]
        if len(counts) < len(tagged):
            continue
        # Where the tags come mixed, the asset's own restarts also place a rare tag, such as the event.
        whole = count(own)
        if whole is not None and whole[-1] == max(found[-1] for found in counts):
            lap[own] = whole
        else:
            lap[np.concatenate(tagged)] = np.concatenate(counts)
    return lap


def as_runs(chunks: Iterable[Array], catalogue: Catalogue) -> Iterator[Array]:
    """Machines that follow one another with no id of their own each become an asset."""
    rows = catalogue.join(chunks)
    for asset, own in by_asset(rows).items():
        name = catalogue.assets[asset]
        for run in np.split(own, restarts(rows["time"][own])) if RUN in name else ():
            catalogue.runs[name] += 1
            rows["asset"][run] = catalogue.code(name.replace(RUN, str(catalogue.runs[name])))
    yield rows


def with_interval_ends(chunks: Iterable[Array], catalogue: Catalogue) -> Iterator[Array]:
    """A row's values are known at its start, and its event comes at its end, as does an asset's last sign."""
    rows = catalogue.join(chunks)
    ends = rows["event"] != 0
    ends[[own[-1] for own in by_asset(rows).values()]] = True
    ends &= rows["until"] > rows["time"]
    rows = np.repeat(rows, 1 + ends)
    added = (np.cumsum(1 + ends) - 1)[ends]
    rows["event"][added - 1] = 0
    rows["time"][added], rows["values"][added], rows["age"][added] = rows["until"][added], np.nan, np.nan
    yield rows
