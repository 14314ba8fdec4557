"""What the five cases have in common."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from pydantic import PositiveInt

from streamrul.arrays import Array, Arrays
from streamrul_simulators.plant import Plant, Share


class Options(Plant):
    lives: PositiveInt = 1  # per asset
    events: bool = True
    complete: PositiveInt | None = None  # only this many lives, the shortest, are followed to their failure
    gaps: Share = 0.0
    spikes: Share = 0.0
    duplicates: Share = 0.0
    late: Share = 0.0


@dataclass(frozen=True)
class Run:
    """One life from new to failure, sampled at `age`."""

    duration: float
    age: Array
    signals: Arrays  # NaN where not measured
    state: Array  # what the sensors cannot see: the quantity that decides the failure


@dataclass(frozen=True)
class Case:
    noun: str  # assets are called NOUN-0, NOUN-1, ...
    unit: str
    options: type[Options]
    run: Callable[[Generator, Generator, Any], Run]
    """Takes separate streams for wear and sensors, so that sampling differently leaves a life as it was."""
    state: str  # the column name of `Run.state`
    sparse: str | None = None  # a signal with a topic of its own


def first_crossing(path: Array, threshold: float) -> int:
    return int(np.flatnonzero(path >= threshold)[0])
