"""The names a config can give as a member's `kind`."""

import importlib
from collections.abc import Mapping
from typing import Any

from streamrul.config.table import Table, parse_table
from streamrul.errors import InputError, suggestion
from streamrul.members.base import Member

# Imported on demand, so that start-up pays only for the members in use.
KINDS = {
    "kalman_drift": "streamrul.members.kalman.drift:KalmanDrift",
    "network": "streamrul.members.learned.network:Network",
    "staged_regression": "streamrul.members.learned.staged_regression:StagedRegression",
    "forest": "streamrul.members.learned.forest:Forest",
    "lifetime": "streamrul.members.survival.lifetime:Lifetime",
    "hazard": "streamrul.members.survival.hazard:Hazard",
    "crack_particles": "streamrul.members.particles.crack:CrackParticles",
    "particles": "streamrul.members.particles.level_and_rate:Particles",
    "trajectory_similarity": "streamrul.members.similarity.trajectory:TrajectorySimilarity",
    "bayesian_exponential": "streamrul.members.curves.bayesian_exponential:BayesianExponential",
    "fuzzy_similarity": "streamrul.members.similarity.fuzzy:FuzzySimilarity",
    "semi_markov": "streamrul.members.markov.semi_markov:SemiMarkov",
    "brownian_reference": "streamrul.members.similarity.brownian_reference:BrownianReference",
    "trend": "streamrul.members.curves.trend:Trend",
}


def import_object(path: str) -> Any:
    """The object that `module:name` stands for."""
    module, _, name = path.partition(":")
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError, TypeError, SyntaxError) as error:
        raise InputError(f"cannot import {path!r}: {error}; is its folder on PYTHONPATH?") from None


def resolve(name: str, table: Mapping[str, Any]) -> tuple[type[Member], Table]:
    """A member's class and checked settings. Its `kind` defaults to its name."""
    kind = str(table.get("kind", name))
    if kind not in KINDS and ":" not in kind:
        raise InputError(f"members.{name}: no member of kind {kind!r}; {suggestion(kind, KINDS)}")
    member = import_object(KINDS.get(kind, kind))
    if not (isinstance(member, type) and issubclass(member, Member)):
        raise InputError(f"members.{name}: {kind!r} is not a subclass of streamrul.Member")
    settings = {key: value for key, value in table.items() if key != "kind"}
    return member, parse_table(member.Settings, settings, f"members.{name}")
