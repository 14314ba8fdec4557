"""Runs a made-up life through a fleet's models, so that kernels compile before the group waits on us."""

import numpy as np

from streamrul.config.fleet import Fleet
from streamrul.daemon.input.buffer import buffer_of
from streamrul.daemon.input.merging import merge
from streamrul.daemon.kafka.fetching import Messages
from streamrul.engine.engine import Engine
from streamrul.engine.model import FleetModel
from streamrul.formats.output.json_lines import encode_updates
from streamrul.records import Event, Readings

_READINGS = 40


def warm_up(fleet: Fleet, model: FleetModel | None) -> Engine:
    """Returns the engine it used. Raises `InputError` where the models cannot run."""
    engine = Engine(fleet, model)
    wear = np.linspace(0.5, 1.0, _READINGS)
    columns = [
        (signal.fails_below or 1.0) / wear if signal.direction < 0 else (signal.fails_above or 1.0) * wear
        for signal in fleet.signals.values()
    ]
    events = np.zeros(2 * _READINGS)
    events[-1] = Event.FAILURE
    times = np.repeat(np.arange(_READINGS) * max(fleet.tick, fleet.lateness, 1.0), 2)
    readings = Readings.of(
        ["a", "b"] * _READINGS, times, np.repeat(np.column_stack(columns), 2, axis=0), events
    )
    for part in (slice(1), slice(1, None)):
        encode_updates(engine.step(readings.take(part)))
    for asset in engine.assets:
        engine.trace(asset, with_reasons=True)
    if len(fleet.topics) > 1:
        buffer = buffer_of(
            readings.take(slice(1)), np.zeros(1, np.int64), Messages([0], [None], [b""], [0]), 1, 0.0
        )
        merge(buffer, np.ones(2, np.bool_), np.zeros(1, np.bool_), engine.clock, 0.0, 0.0)
    return engine
