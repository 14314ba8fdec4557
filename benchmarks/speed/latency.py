"""Readings at an even pace: what they cost, and how long each takes to become a committed update."""

import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import orjson
from confluent_kafka import Producer

from benchmarks.papers.tables import table
from benchmarks.speed.daemon import WARM_UP, ours, warm
from benchmarks.speed.report import rough, section
from benchmarks.speed.rig import PARTITIONS, Rig, Throughput, our_daemon
from benchmarks.speed.workloads import FUEL_CELL, Message, keyed
from streamrul.arrays import Array
from tests.brokers import PATIENCE, read_topic

_SECONDS = 10.0
_BEAT = 0.01  # seconds between sends, and between looks at the output


class Paced(NamedTuple):
    due: Array  # when each message was to be sent
    looks: Array  # [look, (time, then the end offset of each of the output's partitions)]
    throughput: Throughput


def stream(rig: Rig, messages: Sequence[Message], rate: float) -> Paced:
    producer = Producer(
        {"bootstrap.servers": rig.bootstrap, "linger.ms": 1, "max.in.flight": 1, "log_level": 0}
    )
    producer.list_topics(rig.topics.input, PATIENCE)
    before, sent, looks = rig.clocks(), 0, []
    due, last = time.monotonic() + np.arange(len(messages)) / rate, before.messages + len(messages)
    spent, quiet_from = None, np.inf
    while time.monotonic() < min(quiet_from, due[-1] + PATIENCE):
        reached = int(np.searchsorted(due, time.monotonic()))
        for key, value in messages[sent:reached]:
            producer.produce(rig.topics.input, value, key)
        producer.flush(PATIENCE)
        sent, ends = reached, rig.ends()
        looks.append((time.monotonic(), *ends))
        if sent == len(messages) and sum(ends) >= last and spent is None:
            spent, quiet_from = rig.since(before), time.monotonic() + 3.0
        time.sleep(_BEAT)
    assert spent is not None, "the daemon did not keep up"
    return Paced(due, np.array(looks), spent._replace(messages=len(messages)))


def delays(rig: Rig, messages: Sequence[Message], paced: Paced) -> Array:
    """Of the messages that were streamed, in seconds."""
    updates, when = read_topic(rig.bootstrap, rig.topics.output), {}
    for partition in range(rig.topics.partitions):
        own = [update for update in updates if update.partition() == partition]
        offsets = np.array([update.offset() for update in own])
        # An update is committed once its transaction's marker, the next gap in the offsets, is in the log.
        markers = offsets[np.diff(offsets, append=np.inf) > 1] + 1
        looked = np.searchsorted(
            paced.looks[:, 1 + partition], markers[np.searchsorted(markers, offsets)], "right"
        )
        committed = np.append(paced.looks[:, 0], np.inf)[looked]
        when.update(zip((_identity(update.value()) for update in own), committed, strict=True))
    return np.array([when.get(_identity(value), np.inf) for _, value in messages]) - paced.due


def _identity(message: bytes) -> tuple[str, float]:
    body = orjson.loads(message)
    return body["asset"], body["time"]


def _row(partitions: int, rate: float) -> list[object]:
    messages = keyed(FUEL_CELL.live().head(WARM_UP + int(rate * _SECONDS)))
    with our_daemon(FUEL_CELL, partitions) as rig:
        warm(rig, messages[:WARM_UP])
        found = delays(rig, messages[WARM_UP:], stream(rig, messages[WARM_UP:], rate))
    return [partitions, *map(rough, 1000 * np.quantile(found, [0.5, 0.99], method="higher"))]


def run() -> str:
    backlog = ours(FUEL_CELL).throughput
    rate = 0.5 * backlog.messages / backlog.seconds
    return section(
        "Latency",
        f"1,000 fuel cells at half of capacity, {rough(rate)} readings a second.",
        table(["Partitions", "Median delay, ms", "p99"], [_row(count, rate) for count in (1, PARTITIONS)]),
    )
