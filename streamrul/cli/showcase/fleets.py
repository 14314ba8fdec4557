"""The demo's five fleets. Histories are small and coarsely sampled, for a short start-up."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from streamrul.config.load import Config
from streamrul.engine.model import FleetModel
from streamrul.training.fit import fit_fleet
from streamrul_simulators import CASES, simulate
from streamrul_simulators.producer import topics_of

HISTORY_SEED = 0


@dataclass(frozen=True)
class DemoFleet:
    case: str  # also the fleet's name, its preset and its topic
    past_assets: int
    typical_life: float
    options: Mapping[str, Any]
    past_lives: int = 1  # per asset

    @property
    def topics(self) -> list[str]:
        return topics_of(self.case, CASES[self.case].sparse)


FLEETS = (
    DemoFleet("fuel-cell", 20, 1000, {"interval": 10}),
    DemoFleet("capacitor", 20, 14_500, {"interval": 100}),
    DemoFleet("filter", 4, 125, {"interval": 0.25}, past_lives=4),
    DemoFleet("indicator", 8, 1850, {"interval": 10}),
    DemoFleet("crack", 20, 145, {}),
)


def fleet_tables() -> str:
    return "".join(
        f'[fleets.{fleet.case}]\npreset = "{fleet.case}"\ntopics = {json.dumps(fleet.topics)}\n\n'
        for fleet in FLEETS
    )


def fit_models(config: Config, progress: Callable[[str, float], None]) -> dict[str, FleetModel]:
    models = {}
    for number, demo in enumerate(FLEETS):

        def tell(what: str, share: float, number: int = number) -> None:
            progress(f"{FLEETS[number].case}: {what}", (number + share) / len(FLEETS))

        tell("fitting", 0.0)
        fleet = config.fleet(demo.case)
        history = simulate(demo.case, demo.past_assets, HISTORY_SEED, lives=demo.past_lives, **demo.options)
        models[demo.case] = fit_fleet(fleet, [history.readings(fleet)], progress=tell)
    return models
