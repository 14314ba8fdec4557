"""PEM fuel-cell stacks: Gamma degradation, seen in the voltage and in sparse SOH tests (Zhang et al.)."""

from typing import Annotated, Literal, Self

import numpy as np
from numpy.random import Generator
from pydantic import Field, PositiveInt, model_validator

from streamrul.arrays import Array
from streamrul_simulators.case import Case, Options, Run, first_crossing

GAMMA_PROCESSES = {"low": (0.6, 2.5e-4), "medium": (0.1, 1.5e-3), "high": (0.03, 5e-3)}
"""Shape per hour, and scale. Each reaches the threshold in 1,000 h on average."""
_SHAPE_RATIO = 0.5 / 0.6  # of the voltage's process to the SOH's, in approach 2
MAX_RHO = _SHAPE_RATIO**0.5
_THRESHOLD, _SOH_INTERVAL = 0.15, 100
_USUAL_CURRENT, _CURRENT_MEMORY = 0.7, 0.95
_LONGEST = 5000  # hours


class FuelCellOptions(Options):
    interval: PositiveInt = 1
    approach: Annotated[int, Field(ge=1, le=2)] = 1
    variance: Literal["low", "medium", "high"] = "medium"
    rho: Annotated[float, Field(ge=0, le=MAX_RHO)] = MAX_RHO / 2
    current: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if "rho" in self.model_fields_set and self.approach == 1:
            raise ValueError("rho needs approach 2: in approach 1 both signals follow one process")
        return self


def stack_voltage(current: Array, degradation: Array) -> Array:
    """V = n (E (1 - γ) - r (1 + γ) j - A ln(j / j0) - m1 exp(m2 j))"""
    losses = 0.25 * (1 + degradation) * current + 0.03 * np.log(current / 0.005) + 3e-5 * np.exp(8 * current)
    return 5 * (1 - degradation - losses)


def degradations(wear: Generator, options: FuelCellOptions) -> tuple[Array, Array]:
    """Hourly γ: the one that SOH tests measure and that fails the stack, and the one behind the voltage."""
    shape, scale = np.array(GAMMA_PROCESSES[options.variance]) * wear.normal(1, 0.05, 2)

    def process(shape: float) -> Array:
        return np.r_[0.0, np.cumsum(wear.gamma(max(shape, 0.0), scale, _LONGEST))]

    if options.approach == 1:
        shared = process(shape)
        return shared, shared
    # Trivariate reduction: ρ = a3 / √(α1 α2).
    shared_shape = options.rho * shape * MAX_RHO
    shared = process(shared_shape)
    return shared + process(shape - shared_shape), shared + process(shape * _SHAPE_RATIO - shared_shape)


def _load(wear: Generator, hours: int) -> Array:
    shocks = wear.normal(0, 0.05, hours).tolist()
    fresh = (1 - _CURRENT_MEMORY**2) ** 0.5
    for hour in range(1, hours):
        shocks[hour] = _CURRENT_MEMORY * shocks[hour - 1] + fresh * shocks[hour]
    return _USUAL_CURRENT * (1 + np.array(shocks))


def _run(wear: Generator, sensor: Generator, options: FuelCellOptions) -> Run:
    degradation, behind_voltage = degradations(wear, options)
    duration = first_crossing(degradation, _THRESHOLD)
    current = _load(wear, duration + 1)
    # No test in the hour of the failure: on its own topic, it could pass for the start of the next life.
    sampled, tested = np.arange(0, duration + 1, options.interval), np.arange(0, duration, _SOH_INTERVAL)
    age = np.union1d(sampled, tested)

    def at(ages: Array, values: Array) -> Array:
        column = np.full(len(age), np.nan)
        column[np.searchsorted(age, ages)] = values
        return column

    soh = degradation[tested] + sensor.normal(0, 0.002, len(tested))
    voltage = stack_voltage(current[sampled], behind_voltage[sampled]) + sensor.normal(0, 0.05, len(sampled))
    signals = {"voltage": at(sampled, voltage), "soh": at(tested, soh)}
    if options.current:
        signals["current"] = at(sampled, current[sampled])
    return Run(duration, age, signals, degradation[age])


CASE = Case("stack", "h", FuelCellOptions, _run, "true_soh", sparse="soh")
