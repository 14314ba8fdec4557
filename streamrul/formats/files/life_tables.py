"""Lives that are known with no sensor: those of a life table, and those that only logs tell of."""

from collections import Counter

import numpy as np

from streamrul.arrays import Array
from streamrul.errors import InputError
from streamrul.formats.files.catalogue import Catalogue, by_asset

_MOST_UNITS = 200_000
_STEPS = 10  # readings in a typical life: a model is chosen and scored by what it says along the way
_MOST_ROWS = 500_000


def from_life_table(table: Array, catalogue: Catalogue) -> Array:
    """An asset for each unit that a row counts, with readings up to the row's time, and then its event."""
    _check(table, catalogue)
    units = np.repeat(table, table["count"].astype(np.int64))
    if not len(units):
        return units
    shared, seen = Counter(units["asset"].tolist()), Counter[int]()
    for at, asset in enumerate(units["asset"].tolist()):
        if shared[asset] > 1:
            seen[asset] += 1
            units["asset"][at] = catalogue.code(f"{catalogue.assets[asset]}#{seen[asset]}")
    start = np.nan_to_num(units["age"])  # where a unit was only watched from some age on
    span = units["time"] - start
    # One step for all: readings that were spaced by a life's own length would give it away.
    step = max(float(np.median(span[span > 0])) / _STEPS, span.sum() / _MOST_ROWS) if span.any() else 1.0
    readings = np.maximum(np.ceil(span / step - 1e-9), 1).astype(np.int64)
    rows, last = np.repeat(units, readings + 1), np.cumsum(readings + 1) - 1
    place = np.arange(len(rows)) - np.repeat(last - readings, readings + 1)
    rows["time"], rows["event"] = np.repeat(start, readings + 1) + place * step, 0
    rows["time"][last], rows["event"][last] = units["time"], units["event"]
    rows["age"] = np.where(place == 0, rows["time"], np.nan)
    return rows


def _check(table: Array, catalogue: Catalogue) -> None:
    for row in table[table["stamped"] | (table["time"] < np.nan_to_num(table["age"]))][:1]:
        raise InputError(
            f"{catalogue.where(row)}: in a life table the time is how long a unit lasted: "
            "a number, and no less than its age"
        )
    if table["count"].sum() > _MOST_UNITS:
        raise InputError(
            f"{catalogue.file_name(table['file'][0])}: it counts {table['count'].sum():,.0f} lives, and the "
            f"limit is {_MOST_UNITS:,}; divide every count by the same number"
        )


def typical_step(logged: Array) -> float:
    """For assets that only a log tells of."""
    gaps = [np.diff(np.unique(logged["time"][own])) for own in by_asset(logged).values()]
    between = np.concatenate([np.zeros(0), *gaps])
    return float(np.median(between) if len(between) else np.ptp(logged["time"]) or 1.0) / _STEPS
