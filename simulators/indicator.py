"""One noisy health indicator on a power law (El Jamal et al.)."""

from typing import Literal

import numpy as np
from numpy.random import Generator
from pydantic import PositiveInt

from streamrul_simulators.case import Case, Options, Run

# A greater power starts slower and ends faster.
_POWERS = {"reference": 2.1, "slow-fast": 2.6}


class IndicatorOptions(Options):
    interval: PositiveInt = 1
    scenario: Literal["random", "reference", "slow-fast"] = "random"


def _run(wear: Generator, sensor: Generator, options: IndicatorOptions) -> Run:
    duration = round(wear.normal(1850, 100))
    power = _POWERS.get(options.scenario) or wear.uniform(1.6, 2.6)
    age = np.arange(0, duration + 1, options.interval)
    true = -12 + 40 * (age / duration) ** power
    return Run(duration, age, {"hi": true + sensor.normal(0, 3, len(age))}, true)


CASE = Case("machine", "steps", IndicatorOptions, _run, "true_hi")
