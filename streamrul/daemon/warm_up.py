"""Runs a made-up life through a fleet's models, so that kernels compile before the group waits on us."""

import numpy as np

from streamrul.config.fleet import Fleet
from streamrul.daemon.input.buffer import buffer_of
from streamrul.daemon.input.merging import merge
from streamrul.daemon.kafka import TopicPartition
from streamrul.daemon.kafka.batches import Packer
from streamrul.daemon.kafka.messages import Message, Messages
from streamrul.engine.engine import Engine
from streamrul.engine.model import FleetModel
from streamrul.formats.messages.transposing import transpose
from streamrul.formats.output.json_lines import Lines, compile_encoder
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
        engine.step(readings.take(part))
    for asset in engine.assets:
        engine.trace(asset, with_reasons=True)
    return engine


def compile_plumbing() -> None:
    """The kernels between the broker and any engine."""
    transpose([b'{"a":0}'], 100)
    compile_encoder()
    Packer("none", False).pack_lines(
        TopicPartition("", 0), ["a"], Lines(np.full(1, 10, np.uint8), np.ones(1, np.int64))
    )
    reading = Readings.of(["a"], [0.0], [[0.0]])
    buffer = buffer_of(reading, np.zeros(1, np.int64), Messages([Message(0, None, b"")]), 1, 0.0)
    merge(buffer, np.ones(2, np.bool_), np.zeros(1, np.bool_), lambda _: 0.0, 0.0, 0.0)
