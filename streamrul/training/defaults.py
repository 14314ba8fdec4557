"""Which members compete, where the config leaves the choice to `fit`."""

from typing import Any

import numpy as np

from streamrul.channels import Context
from streamrul.config.fleet import Fleet
from streamrul.history import History
from streamrul.members.learned.regression import FEW_LIVES

Tables = dict[str, dict[str, Any]]

GUESSERS: Tables = {"lifetime": {}, "hazard": {}, "kalman_drift": {}}
"""They learn from censored lives as these are, so they can guess those lives' ends for the others."""
UNTESTED = ("kalman_drift", "forest", "staged_regression", "trajectory_similarity", "trend")
"""Where the history cannot tell members apart: unlike views, whose pool admits the doubt."""
# Their libraries hold failures alone: the short lives, whose shortness no censored life can refute.
_FROM_FAILURES = ("trajectory_similarity", "fuzzy_similarity", "bayesian_exponential", "brownian_reference")
_LEAST_SEEN = 0.2  # the mean share of a life that was watched: with less, ends are mostly guesses
_MOST_PATTERN_TICKS = 100_000  # pattern matching on more would take most of `fit`'s time


def default_members(fleet: Fleet, context: Context, history: History) -> Tables:
    """Besides the guessers."""
    seen = [(life.duration - life.first_seen) / life.end for life in history.ended]
    if seen and np.mean(seen) < _LEAST_SEEN and len(history.failures) < _LEAST_SEEN * len(history.lives):
        return {}
    tables: Tables = {
        name: {} for name in ("staged_regression", "network", "forest", "trajectory_similarity", "trend")
    }
    if len(history.failures) >= FEW_LIVES:  # with fewer, `network` stretches them anyway
        tables["stretched_network"] = {"kind": "network", "stretch": True}
    if context.indicator >= 0 and not context.channels[context.indicator].is_learned:
        tables |= {name: {} for name, suits in _papers(fleet, context, history).items() if suits}
    if history.is_mostly_censored:
        return {name: table for name, table in tables.items() if name not in _FROM_FAILURES}
    return tables


def _papers(fleet: Fleet, context: Context, history: History) -> dict[str, bool]:
    """Whether the fleet is of the kind that each paper's method was made for."""
    ticks = sum(len(life.ticks.age) for life in history.lives)
    measured = sum(len(life.measured(context.indicator)[0]) for life in history.lives)
    failures, is_small = len(history.failures), ticks <= _MOST_PATTERN_TICKS
    has_particles = any(table.get("kind", name) == "particles" for name, table in fleet.members.items())
    return {
        "fuzzy_similarity": is_small and failures >= FEW_LIVES,
        "semi_markov": is_small
        and bool(fleet.conditions)
        and failures >= FEW_LIVES
        and history.is_mostly_censored,
        "bayesian_exponential": fleet.onset_window is not None,
        "brownian_reference": is_small and failures < FEW_LIVES,
        "particles": measured < ticks / 2 and not has_particles,
    }
