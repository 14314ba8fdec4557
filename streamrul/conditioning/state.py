"""All that conditioning keeps of an asset, and what its loop hands back."""

from typing import NamedTuple

import numpy as np

from streamrul.arrays import Array, Layout, Record
from streamrul.channels import Context
from streamrul.compiled import stage
from streamrul.conditioning.course import COURSE
from streamrul.conditioning.gaps import ACROSS, GAP
from streamrul.conditioning.lives import LIFE
from streamrul.conditioning.onset import BLOCKS
from streamrul.conditioning.repair import REPAIR
from streamrul.conditioning.replacement import RENEWAL
from streamrul.conditioning.resampling import CHANNEL
from streamrul.conditioning.spikes import HAMPEL
from streamrul.conditioning.startup import STARTUP
from streamrul.conditioning.steps import JUMP
from streamrul.conditioning.stops import IDLING
from streamrul.conditioning.trust import SENSOR
from streamrul.conditioning.wear import WEAR
from streamrul.config.fleet import Fleet

REQUEST = np.dtype(
    [("kind", "i8"), ("signal", "i8"), ("since", "f8"), ("until", "f8"), ("shift", "f8"), ("level", "f8")]
)
"""Rare work, for which the compiled loop pauses. See `revision.Revision` for the fields."""
NOTHING, ENDED, REPLACED, REVISED, REPAIRED, REOPENED = range(6)
ALL_SIGNALS = -1
_LEAST_SPAN = 0.1  # of the threshold, for an asset first seen when it was nearly worn out


class State(NamedTuple):
    life: Array
    former: Array  # the life before, while its end can be taken back
    renewal: Array
    gap: Array
    repair: Array
    blocks: Array
    # [row, channel]
    sensor: Array
    idling: Array
    course: Array
    across: Array
    jump: Array
    startup: Array
    hampel: Array
    window: Array
    wear: Array
    channel: Array


class Scratch(NamedTuple):
    """Room for one reading."""

    values: Array  # [signal]: as measured; NaN where not to be used
    scaled: Array  # [channel]
    units: Array  # [signal]: measured units per scaled one
    conditions: Array
    window: Array
    request: Array  # one REQUEST


def lives_layout(fleet: Fleet, context: Context) -> Layout:
    channels, signals = len(context.channels), len(fleet.signals)
    whole = {"life": LIFE, "former": LIFE, "renewal": RENEWAL, "gap": GAP, "repair": REPAIR, "blocks": BLOCKS}
    by_signal = {"sensor": SENSOR, "idling": IDLING, "across": ACROSS, "jump": JUMP, "startup": STARTUP}
    by_channel = {"course": COURSE, "hampel": HAMPEL, "wear": WEAR, "channel": CHANNEL}
    layout: Layout = {"window": ((channels, fleet.hampel.window), "f8")}
    for shape, parts in (((), whole), ((signals,), by_signal), ((channels,), by_channel)):
        layout |= {name: (shape, dtype) for name, dtype in parts.items()}
    return layout


@stage
def ask(request: Record, kind: int, signal: int, since: float, until: float, shift: float) -> bool:
    """False where this reading has made a request already."""
    if request["kind"] != NOTHING:
        return False
    request["kind"], request["signal"], request["shift"] = kind, signal, shift
    request["since"], request["until"] = since, until
    return True


@stage
def span_of(rule: Record, wear: Record) -> float:
    """The size of a symptom's whole course: from new to its threshold, or the history's range, or 0."""
    if rule["direction"] == 0.0:
        return float(rule["span"]) if rule["span"] > 0.0 else 0.0
    return float(
        max(abs(wear["best"]), _LEAST_SPAN * abs(rule["threshold"]))
        if wear["seen"]
        else abs(rule["threshold"])
    )
