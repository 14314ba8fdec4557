"""Learns what is normal for each sensor, so that a fault shows from an asset's first reading."""

import numpy as np

from streamrul.arrays import Array, Arrays, prefixed
from streamrul.conditioning.rules import SignalNorms, running_rule
from streamrul.conditioning.trust import COARSE_SHARE, PROVEN
from streamrul.config.fleet import Fleet, Running
from streamrul.training.recorded import Recorded, held, range_of
from streamrul.training.stops import find_running, is_idle

_MOST_LIVES = 0.9  # the quantile over assets or lives that counts as normal: a few may have had faults
_STEP_MARGIN = 1.2
_WINDOW = 3  # readings on each side of a jump
_UNSEEN_START = 0.25  # of the span: how differently a new part may read, after one life
_FEWEST_READINGS = 5


def first_norms(fleet: Fleet, history: Recorded) -> tuple[Arrays, Running | None]:
    """What can be known before the lives are, and the rule for stops where it had to be found.

    With these, no step is taken out and no gap is judged.
    """
    found = find_running(fleet, history) if fleet.running is None else None
    learned: Arrays = {"running/gap_odds": np.array([-np.inf])}
    if rule := fleet.running or found:
        at, ranges = running_rule(fleet.model_copy(update={"running": rule}), {})
        learned |= {"running/signal": np.array([at]), "running/ranges": ranges}
        runs = ~is_idle(rule, held(history.values[:, at], history.asset))
        history = Recorded(*(column[runs] for column in history))
    low, high = np.array([range_of(column) for column in history.values.T]).T
    if rule:
        low[at] = high[at] = np.nan
    share, longest = np.array([_repeats(column, history.asset) for column in history.values.T]).T
    unknown = np.full(len(low), np.nan)
    norms = SignalNorms(low, high, unknown, share, longest, np.full(len(low), np.inf), unknown, unknown)
    return learned | prefixed("norms", norms._asdict()), found


def _repeats(column: Array, asset: Array) -> tuple[float, float]:
    """The share of readings that repeat the one before, and the longest run of them, in a usual asset."""
    values, asset = column[~np.isnan(column)], asset[~np.isnan(column)]
    known = np.bincount(asset) >= _FEWEST_READINGS
    if not known.any():
        return np.nan, np.nan
    is_first = np.diff(asset, prepend=-1) != 0
    starts = np.flatnonzero(is_first | (np.diff(values, prepend=np.nan) != 0.0))
    runs = np.diff(starts, append=len(values)) - 1
    # Where few values are ever repeated, a long run was a frozen sensor. Resting at 0 or at first is not.
    chance = (np.count_nonzero(runs) + 1) / (len(runs) + 2)
    if chance < COARSE_SHARE:
        runs[(chance**runs < PROVEN) & (values[starts] != 0.0) & ~is_first[starts]] = 0
    longest = np.zeros(len(known))
    np.maximum.at(longest, asset[starts], runs)
    shares = np.bincount(asset[starts], runs)[known] / np.bincount(asset[starts], runs + 1)[known]
    return float(np.quantile(shares, _MOST_LIVES)), float(np.quantile(longest[known], _MOST_LIVES))


def course_norms(lives: list[Array]) -> Arrays:
    """The norms after scaling, from each life's [tick, signal]: scaled, and without spikes."""
    names = ("span", "natural_step", "new_low", "new_high")
    found = np.array([_course_norms([life[:, at] for life in lives]) for at in range(lives[0].shape[1])])
    return prefixed("norms", dict(zip(names, found.T, strict=True)))


def _course_norms(lives: list[Array]) -> tuple[float, ...]:
    records = [values for life in lives if len(values := life[~np.isnan(life)]) >= 2 * _WINDOW]
    if not records:
        return (np.nan,) * 4
    span = float(np.median([np.ptp(values) for values in records]))
    change = np.r_[np.ones(_WINDOW), -np.ones(_WINDOW)] / _WINDOW
    jumps = [np.abs(np.convolve(values, change, "valid")).max() for values in records]
    starts = np.array([np.median(values[:_WINDOW]) for values in records])
    unseen = (np.ptp(starts) + _UNSEEN_START * span) / np.sqrt(len(records))
    step = _STEP_MARGIN * (1.0 + 1.0 / len(records)) * np.quantile(jumps, _MOST_LIVES)
    return span, float(step), float(starts.min() - unseen), float(starts.max() + unseen)
