"""The crack filter in ProgPy. Readings come as JSON on standard input."""

import json
import sys
import time
from typing import Any

import numpy as np
from progpy import PrognosticsModel
from progpy.predictors import MonteCarlo
from progpy.state_estimators import ParticleFilter
from progpy.uncertain_data import UnweightedSamples

PARTICLES, THRESHOLD = 1000, 7.0
LEVELS = [0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95]
FORECASTS = 5  # evenly spread over the life: one at every step would take minutes


class Crack(PrognosticsModel):
    inputs, states, outputs, events = list[str](), ["depth", "parameter"], ["reading"], ["failure"]
    is_vectorized = True

    def initialize(self, u: Any = None, z: Any = None) -> Any:
        return self.StateContainer({"depth": 0.5, "parameter": 0.0})

    def next_state(self, x: Any, u: Any, dt: float) -> Any:
        x["depth"] = x["depth"] + (3e-4 * (0.05 + 0.1 * x["parameter"]) ** 3 + 0.045) * dt
        return x

    def output(self, x: Any) -> Any:
        return self.OutputContainer({"reading": x["depth"] + 0.25})

    def event_state(self, x: Any) -> Any:
        return {"failure": 1 - x["depth"] / THRESHOLD}

    def threshold_met(self, x: Any) -> Any:
        return {"failure": x["depth"] >= THRESHOLD}


def main() -> None:
    readings = json.load(sys.stdin)
    np.random.seed(0)
    model = Crack(process_noise={"depth": 0.116, "parameter": 0.01})
    start = UnweightedSamples(
        [{"depth": depth, "parameter": 0.0} for depth in np.random.normal(0.5, 0.1, PARTICLES)]
    )
    # Its likelihood has one deviation for all depths.
    estimator = ParticleFilter(model, start, t0=-1, measurement_noise={"reading": 0.7})
    predictor, no_load = MonteCarlo(model), model.InputContainer({})
    forecast_at = [int((part + 0.5) / FORECASTS * len(readings)) for part in range(FORECASTS)]
    updating, forecasting, medians = 0.0, 0.0, []
    for step, reading in enumerate(readings):
        before = time.process_time()
        estimator.estimate(step, no_load, {"reading": reading})
        updating += time.process_time() - before
        if step in forecast_at:
            before = time.process_time()
            # No state is saved on the way, which is its fastest setting.
            result = predictor.predict(estimator.x, lambda t, x=None: no_load, dt=1, save_freq=1e9)
            medians.append(np.quantile(result.time_of_event.key("failure"), LEVELS)[3])
            forecasting += time.process_time() - before
    seconds = updating / len(readings) + forecasting / FORECASTS
    json.dump({"seconds": seconds, "median": medians[FORECASTS // 2]}, sys.stdout)


if __name__ == "__main__":
    main()
