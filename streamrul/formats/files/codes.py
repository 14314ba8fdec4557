"""From a log of codes to readings: how often each code came in each period, zeros included."""

import numpy as np

from streamrul.arrays import Array
from streamrul.errors import InputError
from streamrul.formats.files.catalogue import Catalogue

_MOST_PERIODS = 1_000_000  # for one asset


def counted(
    codes: Array, ends: Array, span: tuple[float, float], every: float, blank: Array, catalogue: Catalogue
) -> Array:
    """One asset's readings over the span in which it was watched. `ends` are the times at which lives ended.

    A period is stamped with its end, so no count is known early. Periods run from each life's start, so none
    holds codes from two lives. `blank` is a row with 0 for each code, and NaN for the other signals.
    """
    first, last = span
    if (last - first) / every > _MOST_PERIODS:
        raise InputError(
            f"{catalogue.file_name(blank['file'][0])}: counting every {every:g} would give an asset over "
            f"{_MOST_PERIODS:,} readings; set `every` to a longer period"
        )
    earlier, within = ends[ends <= first], ends[(ends > first) & (ends <= last)]
    starts = [earlier[-1] if len(earlier) else np.nan, *within]
    parts = []
    for start, stop in zip(starts, [*within, np.inf], strict=True):
        origin = np.floor(first / every) * every if np.isnan(start) else start
        skipped = np.floor(max(first - origin, 0.0) / every)
        edges = origin + every * np.arange(skipped, np.ceil((min(stop, last) - origin) / every) + 1)
        edges = edges[edges < stop - 1e-6 * every]
        rows = np.repeat(blank, max(len(edges) - 1, 0))
        rows["time"] = edges[1:]
        rows["age"][:1] = rows["time"][:1] - start
        own = codes[~(codes["time"] <= start) & (codes["time"] <= stop)]
        period = np.maximum(np.searchsorted(edges, own["time"] - 1e-6 * every) - 1, 0)
        own, period = own[period < len(rows)], period[period < len(rows)]
        np.add.at(rows["values"], (period, own["tag"] - 1), own["count"])
        parts.append(rows)
    return np.concatenate(parts)
