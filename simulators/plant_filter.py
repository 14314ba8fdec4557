"""Plant filters: a flat pressure drop, then exponential clogging."""

from typing import Annotated

import numpy as np
from numpy.random import Generator
from pydantic import Field, PositiveFloat

from streamrul_simulators.case import Case, Options, Run, first_crossing

_CLEAN, _CLOGGED = 0.2, 2.4  # bar
_WANDER = 0.015  # of log pressure, per √h
_NOISE, _SPIKES, _MISSING = 0.02, 0.005, 0.02
_LONGEST_CLOGGING = 400  # hours


class FilterOptions(Options):
    # Without events only the next drop shows that a life ended, so `fit` may take the last one for censored.
    events: bool = False
    interval: Annotated[float, Field(ge=0.000277)] = 1 / 60  # hours, down to a second
    day: PositiveFloat | None = 24.0


def _run(wear: Generator, sensor: Generator, options: FilterOptions) -> Run:
    onset = round(wear.uniform(10, 40) * 60)  # the true curve moves minute by minute
    rate = np.log(_CLOGGED / _CLEAN) / wear.uniform(40, 160)
    steps = wear.normal(rate / 60, _WANDER / np.sqrt(60), _LONGEST_CLOGGING * 60)
    log_rise = np.r_[np.zeros(onset + 1), np.cumsum(steps)]
    duration = first_crossing(log_rise, np.log(_CLOGGED / _CLEAN)) / 60
    age = np.minimum(np.arange(int(duration / options.interval + 1e-6) + 1) * options.interval, duration)
    true = _CLEAN * np.exp(np.interp(age * 60, np.arange(len(log_rise)), log_rise))
    measured = true * sensor.normal(1, _NOISE, len(age))
    spiked = sensor.random(len(age)) < _SPIKES
    measured[spiked] *= sensor.uniform(1.5, 3, spiked.sum())
    measured[sensor.random(len(age)) < _MISSING] = np.nan
    return Run(duration, age, {"dp": measured}, true)


CASE = Case("filter", "h", FilterOptions, _run, "true_dp")
