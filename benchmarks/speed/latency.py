"""The time from a reading to its committed update at half of capacity, and an idle daemon's CPU."""

import time
from collections.abc import Sequence

import numpy as np
import orjson
from confluent_kafka import Producer

from benchmarks.speed.daemon import WARM_UP, ours
from benchmarks.speed.report import measure, rough, section
from benchmarks.speed.rig import OUTPUT, Rig, our_daemon
from benchmarks.speed.workloads import FUEL_CELL, Message, keyed, stacks
from streamrul.arrays import Array
from tests.brokers import PATIENCE, produce, read_topic

_SECONDS = 10.0
_BEAT = 0.01  # seconds between sends, and between looks at the output
_QUIET = 7.0  # seconds for the daemon to notice that it is idle


def _stream(rig: Rig, messages: Sequence[Message], rate: float) -> tuple[Array, Array]:
    """When each message was due to be sent, and [look, (time, the output's end offset)]."""
    producer = Producer(
        {"bootstrap.servers": rig.bootstrap, "linger.ms": 1, "max.in.flight": 1, "log_level": 0}
    )
    producer.list_topics(rig.topic, PATIENCE)
    due = time.monotonic() + np.arange(len(messages)) / rate
    sent, looks, last_offset = 0, [], rig.published() + len(messages)
    quiet_from = np.inf
    while time.monotonic() < min(quiet_from, due[-1] + PATIENCE):
        reached = int(np.searchsorted(due, time.monotonic()))
        for key, value in messages[sent:reached]:
            producer.produce(rig.topic, value, key)
        producer.flush(PATIENCE)
        sent, offset = reached, rig.published()
        looks.append((time.monotonic(), offset))
        if offset >= last_offset:
            quiet_from = min(quiet_from, time.monotonic() + 2.0)
        time.sleep(_BEAT)
    return due, np.array(looks)


def delays(rate: float) -> Array:
    frame = FUEL_CELL.live().head(WARM_UP + int(rate * _SECONDS))
    messages = keyed(frame)
    with our_daemon(FUEL_CELL) as rig:
        rig.feed(messages[:WARM_UP])
        due, looks = _stream(rig, messages[WARM_UP:], rate)
        updates = read_topic(rig.bootstrap, OUTPUT)
    offsets = np.array([update.offset() for update in updates])
    # An update is committed once its transaction's marker, the next gap in the offsets, is in the log.
    markers = offsets[np.diff(offsets, append=np.inf) > 1] + 1
    looked = np.searchsorted(looks[:, 1], markers[np.searchsorted(markers, offsets)], "right")
    committed = np.append(looks[:, 0], np.inf)[looked]
    bodies = (orjson.loads(update.value()) for update in updates)
    when = {(body["asset"], body["time"]): at for body, at in zip(bodies, committed, strict=True)}
    readings = frame.slice(WARM_UP).select("asset", "time").iter_rows()
    return np.array([when.get(reading, np.inf) for reading in readings]) - due


def idle_share() -> float:
    """On Tansu, whose fetch waits for data as Kafka's does."""
    messages = keyed(stacks(1000, 0, 5))
    with our_daemon(FUEL_CELL, "tansu") as rig:
        produce(rig.bootstrap, rig.topic, messages)
        rig.consumer.wait_for(lambda: rig.metric("streamrul_updates_total") >= len(messages), "the updates")
        time.sleep(_QUIET)
        before, started = rig.consumer.cpu_seconds(), time.monotonic()
        time.sleep(_SECONDS)
        return (rig.consumer.cpu_seconds() - before) / (time.monotonic() - started)


def run() -> str:
    backlog = ours(FUEL_CELL).throughput
    rate = 0.5 * backlog.messages / backlog.seconds
    median, p99 = 1000 * np.quantile(delays(rate), [0.5, 0.99], method="higher")
    return section(
        "Latency and idling",
        f"1,000 fuel cells at half of capacity, {rough(rate)} readings a second: "
        f"the median delay is {rough(median)} ms.",
        measures=[
            measure("From a reading to its committed update, p99", p99, " ms"),
            measure("An idle daemon's share of a core", 100 * idle_share(), "%"),
        ],
    )
