"""Learns how to condition a fleet's readings, and conditions its history so.

A first pass finds the lives that scaling and norms are learned from; the second uses them.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamrul.arrays import Array, Arrays, prefixed
from streamrul.compiled import kernel
from streamrul.conditioning.resampling import CHANNEL, clear_channel
from streamrul.conditioning.scaling import Scaling, context_of, scale_reading
from streamrul.conditioning.spikes import HAMPEL, hampel
from streamrul.config.fleet import Fleet, Hampel
from streamrul.records import Readings
from streamrul.training.findings import doubts, findings
from streamrul.training.health_index import learn_health
from streamrul.training.history import Segmented, segment
from streamrul.training.norms import course_norms, first_norms
from streamrul.training.recorded import Recorded, recorded
from streamrul.training.scaling import learn_scaling
from streamrul.training.stops import gap_odds


class Survey(NamedTuple):
    scaling: Scaling
    segmented: Segmented
    arrays: Arrays  # scaling/, norms/ and running/
    summary: dict[str, list[str]]


def survey(fleet: Fleet, batches: Sequence[Readings]) -> Survey:
    learned, found = first_norms(fleet, recorded(fleet, batches))
    first = segment(fleet, batches, learned=learned)
    scaling = learn_scaling(fleet, first)
    scaled = [_scaled_ticks(scaling, fleet.hampel, raw) for raw in first.raw]
    if context_of(fleet, scaling).indicator < 0:
        scaling = scaling._replace(health=learn_health(scaling, first.lives, scaled))
    life = np.repeat(np.arange(len(scaled)), [len(each) for each in scaled])
    ages = np.concatenate([each.ticks.age for each in first.lives])
    # The filter would take the first reading after a gap for a spike.
    unfiltered = [_scaled_ticks(scaling, Hampel(window=0), raw) for raw in first.raw]
    odds = gap_odds(fleet, Recorded(life, life, ages, np.concatenate(unfiltered)))
    durations = [each.duration for each in first.lives]
    typical = max(
        np.median([each.duration for each in first.lives if each.failed] or [np.max(durations)]),
        np.median(durations),
    )
    learned |= prefixed("scaling", scaling._asdict()) | course_norms(scaled)
    learned |= {"running/gap_odds": np.array([odds]), "running/typical_life": np.array([typical or np.nan])}
    del first, scaled, unfiltered
    segmented = segment(fleet, batches, learned=learned)
    learned["running/use"] = np.array(segmented.tally.use)
    gaps_are_stops = odds > 0.0 and fleet.running is not False
    summary = {"found": findings(fleet, segmented, found, gaps_are_stops), "doubts": doubts(fleet, segmented)}
    return Survey(scaling, segmented, learned, summary)


def _scaled_ticks(scaling: Scaling, spikes: Hampel, raw: Array) -> Array:
    """A life's symptoms [tick, signal] as conditioning would give them under this scaling."""
    signals = raw.shape[1]
    state = (
        np.zeros((1, signals), CHANNEL),
        np.zeros(signals, HAMPEL),
        np.zeros((signals, spikes.window)),
    )
    return _scale_and_filter(scaling, *state, spikes.deviations, raw)


@kernel
def _scale_and_filter(
    scaling: Scaling, channels: Array, filters: Array, windows: Array, deviations: float, raw: Array
) -> Array:
    scaled, conditions, scratch = (
        np.empty_like(raw),
        np.empty(len(scaling.conditions)),
        np.empty(windows.shape[1]),
    )
    units = np.empty(len(filters))
    for at in range(len(filters)):
        clear_channel(channels[0, at])
    for tick in range(len(raw)):
        scale_reading(scaling, channels, 0, raw[tick], conditions, scaled[tick], units)
        for at in range(len(filters)):
            value = scaled[tick, at]
            if not math.isnan(value):
                if at not in scaling.conditions:
                    value = hampel(filters[at], windows[at], scratch, value, deviations, 0.0)
                scaled[tick, at] = channels[0, at]["held"] = value
    return scaled
