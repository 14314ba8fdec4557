"""Learns what is normal for each sensor, so that a fault shows from an asset's first reading."""

import numpy as np

from streamrul.arrays import Array, Arrays, prefixed
from streamrul.conditioning.rules import SignalNorms, running_rule
from streamrul.config.fleet import Fleet, Running
from streamrul.training.recorded import Recorded, held, range_of
from streamrul.training.stops import find_running, is_idle

_MOST_LIVES = 0.9  # the quantile over assets or lives that counts as normal: a few may have had faults
_STEP_MARGIN = 1.5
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
    norms = SignalNorms(low, high, np.full(len(low), np.nan), share, longest, np.full(len(low), np.inf))
    return learned | prefixed("norms", norms._asdict()), found


def _repeats(column: Array, asset: Array) -> tuple[float, float]:
    """The share of readings that repeat the one before, and the longest run of them, in a usual asset."""
    values, asset = column[~np.isnan(column)], asset[~np.isnan(column)]
    counts = np.bincount(asset)
    if not (counts >= _FEWEST_READINGS).any():
        return np.nan, np.nan
    is_repeat = np.r_[False, (np.diff(values) == 0.0) & (np.diff(asset) == 0)]
    place = np.arange(len(values))
    longest = np.zeros(len(counts))
    np.maximum.at(longest, asset, place - np.maximum.accumulate(np.where(is_repeat, 0, place)))
    known = counts >= _FEWEST_READINGS
    shares = np.bincount(asset, is_repeat)[known] / counts[known]
    return float(np.quantile(shares, _MOST_LIVES)), float(np.quantile(longest[known], _MOST_LIVES))


def step_norms(lives: list[Array]) -> Arrays:
    """`span` and `natural_step`, from each life's [tick, signal]: scaled, and without spikes."""
    signals = lives[0].shape[1]
    span, step = np.full(signals, np.nan), np.full(signals, np.nan)
    for at in range(signals):
        records = [
            values for life in lives if len(values := life[~np.isnan(life[:, at]), at]) >= _FEWEST_READINGS
        ]
        if records:
            # The mean of two readings against that of the two before.
            jumps = [
                np.abs(values[3:] + values[2:-1] - values[1:-2] - values[:-3]).max() / 2 for values in records
            ]
            span[at], step[at] = (
                np.median([np.ptp(values) for values in records]),
                np.quantile(jumps, _MOST_LIVES),
            )
    return {"norms/span": span, "norms/natural_step": _STEP_MARGIN * step}
