"""Electrolytic capacitors whose ESR grows at a rate set by their temperature (Al-Dahidi et al.)."""

import numpy as np
from numpy.random import Generator
from pydantic import PositiveInt

from streamrul.arrays import Array
from streamrul_simulators.case import Case, Options, Run, first_crossing

_RATED_LIFE, _RATED_KELVIN = 15_000.0, 358.15
_ACTIVATION_KELVIN = 0.5 / 8.617333262e-5  # 0.5 eV over Boltzmann's constant
_PROCESS_NOISE = 0.0002
_HOURS_PER_YEAR = 8760
_LONGEST = 40_000  # hours; the coolest capacitor lasts about 25,000


class CapacitorOptions(Options):
    interval: PositiveInt = 100


def life_at(celsius: Array) -> Array:
    """Hours for the ESR to double at a constant temperature."""
    return _RATED_LIFE * np.exp(_ACTIVATION_KELVIN * (1 / (celsius + 273.15) - 1 / _RATED_KELVIN))


def _temperature(wear: Generator) -> Array:
    hours = np.arange(_LONGEST)
    base = wear.uniform(75, 91)
    season = wear.uniform(2, 8) * np.sin(2 * np.pi * (hours / _HOURS_PER_YEAR + wear.random()))
    rise = wear.uniform(0, 0.1) * base / (1 + np.exp(-(hours - wear.uniform(4000, 12_000)) / 1500))
    return base + season + rise


def _run(wear: Generator, sensor: Generator, options: CapacitorOptions) -> Run:
    celsius = _temperature(wear)
    # x[t] = x[t-1] exp(F(T[t-1])) + noise, unrolled.
    growth = np.exp(np.cumsum(np.log(2) / life_at(celsius[:-1])))
    normalised = np.r_[1.0, growth * (1 + np.cumsum(wear.normal(0, _PROCESS_NOISE, len(growth)) / growth))]
    duration = first_crossing(normalised, 2.0)
    age = np.arange(0, duration + 1, options.interval)
    esr = normalised[age] * (0.08 + 0.04 * np.exp(-celsius[age] / 30)) + sensor.normal(0, 0.002, len(age))
    temperature = celsius[age] + sensor.normal(0, 0.5, len(age))
    return Run(duration, age, {"esr": esr, "temperature": temperature}, normalised[age])


CASE = Case("capacitor", "h", CapacitorOptions, _run, "true_normalised_esr")
