"""The demo's five fleets. Small, coarse histories and named members keep the start-up short."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from streamrul.config.load import Config
from streamrul.daemon.warm_up import compile_plumbing, warm_up
from streamrul.engine.engine import Engine
from streamrul.engine.model import FleetModel
from streamrul.formats.output.json_lines import compile_encoder
from streamrul.training.ensemble import Progress
from streamrul.training.fit import fit_fleet
from streamrul_simulators import CASES, Simulation, simulate
from streamrul_simulators.producer import topics_of
from streamrul_simulators.stops import SPEED

HISTORY_SEED = 0
_CHANCES = 25  # to replace an asset, in a typical life


@dataclass(frozen=True)
class DemoFleet:
    case: str  # also the fleet's name, its preset and its topic
    past_assets: int
    typical_life: float
    interval: float
    members: tuple[str, ...]  # as in the config
    stops: str | None = None
    trouble: tuple[str, ...] = ()  # in each life of its first asset

    @property
    def topics(self) -> list[str]:
        return topics_of(self.case, CASES[self.case].sparse)

    @property
    def every(self) -> float:
        return self.typical_life / _CHANCES

    def simulate(self, assets: int, seed: int, **options: Any) -> Simulation:
        return simulate(self.case, assets, seed, interval=self.interval, stops=self.stops, **options)


_STACK_FILTERS = (
    'soh_particles = { kind = "particles", signal = "soh" }',
    'voltage_particles = { kind = "particles", signal = "voltage" }',
)
_RUNNING = f'signals.{SPEED}.role = "condition"\nrunning = {{ signal = "{SPEED}", above = 100 }}\n'
FLEETS = (
    DemoFleet("fuel-cell", 20, 1000, 10, _STACK_FILTERS),
    DemoFleet(
        "capacitor",
        12,
        14_500,
        250,
        ("kalman_drift = {}", "fuzzy_similarity = {}"),
        trouble=("frozen-for-good",),
    ),
    DemoFleet("filter", 16, 125, 0.25, ("bayesian_exponential = {}", "trajectory_similarity = {}")),
    DemoFleet(
        "indicator",
        6,
        3000,
        10,
        ("brownian_reference = {}", "kalman_drift = {}", "lifetime = {}"),
        stops="shifts",
    ),
    DemoFleet("crack", 20, 145, 1, ("crack_particles = {}", "trajectory_similarity = {}", "lifetime = {}")),
)


def fleet_tables() -> str:
    return "".join(
        f'[fleets.{fleet.case}]\npreset = "{fleet.case}"\ntopics = {json.dumps(fleet.topics)}\n'
        f"members = {{ {', '.join(fleet.members)} }}\n{_RUNNING if fleet.stops else ''}"
        f"maintenance = {{ planned_cost = 1, failure_cost = 10, every = {fleet.every:g} }}\n"
        for fleet in FLEETS
    )


def fit_models(config: Config, progress: Callable[[str, float], None]) -> dict[str, FleetModel]:
    models = {}
    for number, demo in enumerate(FLEETS):

        def tell(what: str, share: float, number: int = number) -> None:
            progress(f"{FLEETS[number].case}: {what}", (number + share) / len(FLEETS))

        tell("fitting", 0.0)
        models[demo.case] = _fit(config, demo, tell)
    return models


def compile_the_rest(config: Config) -> None:
    """What the demo comes to last, and what only the daemon needs."""
    compile_encoder()
    Engine(config.fleet(FLEETS[0].case)).compile_forecasts()
    compile_plumbing()
    for demo in reversed(FLEETS):
        warm_up(config.fleet(demo.case), _fit(config, demo))


def _fit(config: Config, demo: DemoFleet, progress: Progress | None = None) -> FleetModel:
    fleet, history = config.fleet(demo.case), demo.simulate(demo.past_assets, HISTORY_SEED, events=True)
    return fit_fleet(fleet, [history.readings(fleet)], progress=progress)
