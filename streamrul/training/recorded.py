"""A history's readings as they stand, asset by asset, and the range that each signal really has."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamrul.arrays import Array
from streamrul.conditioning.trust import SENTINELS
from streamrul.config.fleet import Fleet
from streamrul.records import LARGEST_VALUE, Event, Readings

_CORE = 0.1, 0.9  # the quantiles between which values are taken to be real
_APART = 20.0  # times the range so far: values beyond a gap so wide are not the signal's
_ZERO_APART, _ZERO_SHARE = 0.25, 0.05  # so far from the rest of the range, and so rare, 0 is a drop-out


class Recorded(NamedTuple):
    """Sorted by asset, each in the order given."""

    asset: Array
    stretch: Array  # changes with the asset, and after each event that ends a life
    time: Array
    values: Array  # [reading, signal]; NaN where marked bad, not valid or far from all the rest


def recorded(fleet: Fleet, batches: Sequence[Readings]) -> Recorded:
    codes: dict[str, int] = {}
    asset = np.array(
        [codes.setdefault(name, len(codes)) for batch in batches for name in batch.assets], np.int64
    )
    order = np.argsort(asset, kind="stable")
    time, event = (
        np.concatenate([np.zeros(0), *(getattr(batch, name) for batch in batches)])[order]
        for name in ("time", "event")
    )
    values = np.vstack(
        [np.zeros((0, len(fleet.signals))), *(batch.values for batch in batches if len(batch))]
    )[order]
    for column, signal in zip(values.T, fleet.signals.values(), strict=True):
        low, high = signal.valid or (-LARGEST_VALUE, LARGEST_VALUE)
        column[~((column >= low) & (column <= high))] = np.nan
        low, high = _real_range(column[~np.isnan(column)])
        column[(column < low) | (column > high)] = np.nan
    begins = np.diff(asset[order], prepend=-1) != 0
    begins[1:] |= np.isin(event[:-1], (Event.FAILURE, Event.REPLACEMENT))
    return Recorded(asset[order], np.cumsum(begins), time, values)


def _real_range(values: Array) -> tuple[float, float]:
    """From the core outwards, up to the first wide gap. A signal that mostly rests has no range to go by."""
    distinct = np.unique(plain := values[~np.isin(np.abs(values), SENTINELS)])
    low, high = np.quantile(plain, _CORE) if len(plain) else (0.0, 0.0)
    if low == high:
        return -np.inf, np.inf
    above, below = np.r_[high, distinct[distinct > high]], np.r_[low, distinct[distinct < low][::-1]]
    for_high, for_low = (
        np.diff(above) > _APART * (above[:-1] - low),
        -np.diff(below) > _APART * (high - below[:-1]),
    )
    return float(below[np.argmax(np.r_[for_low, True])]), float(above[np.argmax(np.r_[for_high, True])])


def range_of(values: Array) -> tuple[float, float]:
    """The lowest and highest value, drop-outs aside; NaN for a signal that mostly rests."""
    values = values[~np.isnan(values)]
    if len(values) < 2 or np.ptp(np.quantile(values, _CORE)) == 0.0:
        return np.nan, np.nan
    others = values[values != 0.0]
    is_apart = np.abs(others).min() > _ZERO_APART * np.ptp(others) and (others != np.floor(others)).any()
    kept = others if is_apart and len(others) > (1.0 - _ZERO_SHARE) * len(values) else values
    return float(kept.min()), float(kept.max())


def held(column: Array, asset: Array) -> Array:
    """Each asset's last value, NaN before its first."""
    is_start = np.diff(asset, prepend=-1) != 0
    return np.asarray(
        column[np.maximum.accumulate(np.where(is_start | ~np.isnan(column), np.arange(len(column)), 0))]
    )
