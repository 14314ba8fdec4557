"""An asset whose model, site or other category is not known may be like any level, so its interval widens."""

from collections.abc import Sequence

import numpy as np

from streamrul.arrays import Array, Arrays
from streamrul.config.fleet import Fleet
from streamrul.distributions import MEDIAN, NORMAL_SCORES
from streamrul.history import Life
from streamrul.ticks import Ticks

_FEWEST_FAILURES = 2  # that tell how long a level's lives are
_WIDEST = 1.0  # with few failures, running time per failure overstates how far lives differ


def learn_level_spreads(fleet: Fleet, lives: Sequence[Life]) -> Arrays:
    """For each category that the history has: a channel of it, and how far its levels' log lives differ."""
    last = np.array([life.ticks.held[-1] for life in lives])
    length, failed = np.array([(life.duration, life.failed) for life in lives]).T
    channels, spreads = [], []
    for category in fleet.categories:
        own = [
            list(fleet.signals).index(name) for name, level in fleet.levels.items() if level[0] == category
        ]
        members = (last[:, own] == 1.0).T
        if members.any():
            told = members[members @ failed >= _FEWEST_FAILURES]
            logs = np.log(np.maximum(told @ length, 1e-300) / (told @ failed))
            channels.append(own[0])
            spreads.append(min(float(logs.std()), _WIDEST) if len(told) else 0.0)
    return {"channel": np.array(channels), "spread": np.array(spreads)} if channels else {}


def widen_unknown(learned: Arrays, ticks: Ticks, quantiles: Array) -> Array:
    """In place, and less so the more of its life an asset has shown. Returns the ticks that lack a level."""
    unknown = np.isnan(ticks.held[:, learned["channel"]])
    rows = np.flatnonzero(unknown.any(axis=1) & (quantiles[:, 0] > 0.0))
    median = quantiles[rows, MEDIAN, None]
    spread = (
        np.sqrt(unknown[rows] @ learned["spread"] ** 2)[:, None] * median / (median + ticks.age[rows, None])
    )
    widths = np.hypot(np.log(quantiles[rows] / median), NORMAL_SCORES * spread)
    quantiles[rows] = median * np.exp(np.sign(NORMAL_SCORES) * widths)
    return np.asarray(unknown.any(axis=1))
