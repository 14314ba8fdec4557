"""Takes the effect of operating conditions out of the symptoms, and sums them into a health index."""

import math
from typing import NamedTuple

import numpy as np

from streamrul.arrays import Array
from streamrul.compiled import kernel
from streamrul.config.fleet import Fleet
from streamrul.members.base import Channel, Context

AS_MEASURED, STANDARDISED, RELATIVE = range(3)
BASELINE_READINGS = 5
HEALTH = "health_index"


class Scaling(NamedTuple):
    """What a new asset reads in each regime: offset + slope · (conditions - centre)."""

    mode: Array  # [signal]
    conditions: Array  # the conditions' positions among the signals
    usual: Array  # [condition]: stands in until one is measured
    spread: Array  # [condition]
    centre: Array  # [regime, condition]
    offset: Array  # [regime, signal]
    slope: Array  # [regime, signal, condition]
    scale: Array  # [regime, signal]
    trust: Array  # [signal]: how many of an asset's own first readings the fleet's new value is worth
    health: Array  # the index's weight on each signal, then its intercept; empty where there is none


def unfitted_scaling(fleet: Fleet) -> Scaling:
    signals = list(fleet.signals.values())
    conditions = np.array([at for at, signal in enumerate(signals) if signal.role == "condition"], np.int64)
    return Scaling(
        mode=np.array([RELATIVE if signal.relative else AS_MEASURED for signal in signals], np.int64),
        conditions=conditions,
        usual=np.zeros(len(conditions)),
        spread=np.ones(len(conditions)),
        centre=np.zeros((1, len(conditions))),
        offset=np.ones((1, len(signals))),
        slope=np.zeros((1, len(signals), len(conditions))),
        scale=np.ones((1, len(signals))),
        trust=np.zeros(len(signals)),
        health=np.zeros(0),
    )


def context_of(fleet: Fleet, scaling: Scaling) -> Context:
    channels = []
    for name, signal in fleet.signals.items():
        limit = signal.fails_above if signal.direction > 0 else signal.fails_below
        normal = signal.normal_below if signal.direction > 0 else signal.normal_above
        threshold, normal = (
            np.nan if level is None else level + signal.sensor_bias for level in (limit, normal)
        )
        channels.append(
            Channel(name, signal.role == "condition", signal.direction, threshold, normal, signal.sensor_bias)
        )
    if len(scaling.health):
        channels.append(Channel(HEALTH, direction=1, threshold=1.0, normal=0.25, is_learned=True))
    return Context(tuple(channels), fleet.seed)


@kernel
def nearest_regime(conditions: Array, centre: Array, spread: Array) -> int:
    best, shortest = 0, math.inf
    for regime in range(len(centre)):
        distance = 0.0
        for at in range(len(conditions)):
            distance += ((conditions[at] - centre[regime, at]) / spread[at]) ** 2
        if distance < shortest:
            best, shortest = regime, distance
    return best
