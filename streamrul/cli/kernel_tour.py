"""Small made-up fleets that between them call every kernel, and so have it compiled."""

from typing import Any

import numpy as np

from streamrul.compiled.second_core import compile_alongside
from streamrul.conditioning.thinning import halve
from streamrul.config.fleet import Fleet
from streamrul.config.load import parse_fleet
from streamrul.daemon.warm_up import compile_plumbing, warm_up
from streamrul.engine.engine import Engine
from streamrul.fusion.registry import METHODS
from streamrul.members.particles.cloud import choose_ancestors, normalise
from streamrul.members.registry import KINDS
from streamrul.training.fit import fit_fleet
from streamrul_simulators import simulate

_INTERVALS = {"fuel-cell": 20, "capacitor": 500, "filter": 1, "crack": 2}
_LIVES = 8
_CASES = {"crack_particles": "crack", "bayesian_exponential": "filter", "semi_markov": "capacitor"}
_EXTRAS = {
    "horizons": [1],
    "lateness": 1,
    "maintenance": {"planned_cost": 1, "failure_cost": 10, "every": 1},
    "select": False,
}


def compile_all() -> None:
    tours: list[tuple[str, dict[str, Any]]] = [
        *((_CASES.get(kind, "fuel-cell"), {"members": {kind: {}}}) for kind in KINDS),
        ("capacitor", {"members": {"kalman_drift": {}}}),  # which forecasts the load there
        *(
            ("fuel-cell", {"members": {"lifetime": {}, "trend": {}}, "fusion": {"method": it}})
            for it in METHODS
        ),
        ("fuel-cell", {"members": {"lifetime": {}, "trend": {}}, "fusion": {"rule": "borda"}}),
    ]

    def from_the_other_end() -> None:
        compile_plumbing()
        Engine(_fleet("fuel-cell", {})).compile_forecasts()
        for tour in reversed(tours):
            _tour(*tour)

    compile_alongside(from_the_other_end)
    for tour in tours:
        _tour(*tour)
    compile_plumbing()
    _call_the_rest()


def _fleet(case: str, keys: dict[str, Any]) -> Fleet:
    return parse_fleet("tour", {"preset": case} | _EXTRAS | keys)


def _tour(case: str, keys: dict[str, Any]) -> None:
    fleet = _fleet(case, keys)
    readings = simulate(case, _LIVES, 0, interval=_INTERVALS[case], events=True).readings(fleet)
    engine = warm_up(fleet, fit_fleet(fleet, [readings]))
    Engine(fleet).restore({asset: engine.snapshot([asset])[0] for asset in engine.assets})  # as at a reload
    engine.finish()


def _call_the_rest() -> None:
    """Those that take a detected replacement, or a user's own `StateModel`."""
    halve(np.zeros(2), np.zeros((2, 1), np.float32), True)
    weights = np.ones(2, np.float32)
    normalise(np.zeros(2, np.float32), weights)
    choose_ancestors(weights, 0.5)
