"""Takes the effect of operating conditions out of the symptoms, and sums them into a health index."""

import math
from typing import NamedTuple

import numpy as np

from streamrul.arrays import Array, Record
from streamrul.channels import Channel, Context
from streamrul.compiled import stage
from streamrul.config.fleet import Fleet
from streamrul.records import LARGEST_VALUE

AS_MEASURED, STANDARDISED, RELATIVE = range(3)
_BASELINE_READINGS = 5  # of a new asset, which give a relative signal its new value
_PLAUSIBLE_START = 0.7, 1.4  # times the new value so far: a first reading further off is a spike
_HEALTH_WHEN_NORMAL = 0.25  # the index scatters by about this much among new assets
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
        channels.append(
            Channel(HEALTH, direction=1, threshold=1.0, normal=_HEALTH_WHEN_NORMAL, is_learned=True)
        )
    return Context(tuple(channels), fleet.seed)


@stage
def nearest_regime(conditions: Array, centre: Array, spread: Array) -> int:
    best, shortest = 0, math.inf
    for regime in range(len(centre)):
        distance = 0.0
        for at in range(len(conditions)):
            distance += ((conditions[at] - centre[regime, at]) / spread[at]) ** 2
        if distance < shortest:
            best, shortest = regime, distance
    return best


@stage
def scale_reading(
    scaling: Scaling, channels: Array, row: int, values: Array, conditions: Array, scaled: Array, units: Array
) -> None:
    """Write `scaled[signal]`, and the measured `units` to one of it. `conditions` is scratch space."""
    for at in range(len(conditions)):
        value = values[scaling.conditions[at]]
        if math.isnan(value):
            value = channels[row, scaling.conditions[at]]["held"]
        conditions[at] = scaling.usual[at] if math.isnan(value) else value
    regime = nearest_regime(conditions, scaling.centre, scaling.spread) if len(scaling.centre) > 1 else 0
    for signal in range(len(scaling.mode)):
        value, mode, units[signal] = values[signal], scaling.mode[signal], 1.0
        if mode in (STANDARDISED, RELATIVE) and not math.isnan(value):
            expected = scaling.offset[regime, signal]
            for at in range(len(conditions)):
                expected += scaling.slope[regime, signal, at] * (conditions[at] - scaling.centre[regime, at])
            if mode == STANDARDISED:
                units[signal] = scaling.scale[regime, signal]
                value = (value - expected) / units[signal]
            else:
                value = _relative(channels[row, signal], value / expected, scaling.trust[signal])
                units[signal] = values[signal] / value if value != 0.0 else expected
        scaled[signal] = value if abs(value) < LARGEST_VALUE else np.nan


@stage
def _relative(channel: Record, value: float, trust: float) -> float:
    """As a multiple of the asset's new value: the fleet's, corrected by its own first readings."""
    count, (low, high) = channel["baseline_count"], _PLAUSIBLE_START
    plausible = (
        trust + count < 2.0 or low < value * (trust + count) / (trust + channel["baseline_sum"]) < high
    )
    if count < _BASELINE_READINGS:
        channel["baseline_sum"] += value if plausible else (trust + channel["baseline_sum"]) / (trust + count)
        channel["baseline_count"] += 1.0
    return float(value * (trust + channel["baseline_count"]) / (trust + channel["baseline_sum"]))


@stage
def health_index(weights: Array, channels: Array, row: int, scaled: Array) -> float:
    """intercept + Σ weight · last value; NaN where this reading has none of its signals."""
    index, is_fresh = weights[-1], False
    for signal in range(len(weights) - 1):
        is_fresh |= weights[signal] != 0.0 and not math.isnan(scaled[signal])
        if not math.isnan(channels[row, signal]["held"]):
            index += weights[signal] * channels[row, signal]["held"]
    return float(index) if is_fresh else np.nan
