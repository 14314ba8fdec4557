"""Simulated readings to Kafka, keyed by asset as a Java client would key them."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack
from typing import Self

import numpy as np
import polars as pl
from aiokafka import AIOKafkaProducer
from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.errors import TopicAlreadyExistsError, for_code
from aiokafka.partitioner import murmur2

from streamrul.errors import InputError
from streamrul_simulators.export import messages

_ROWS_PER_SEND = 20_000
_PACE = 0.05  # seconds between sends, at least


def topics_of(topic: str, sparse: str | None) -> list[str]:
    return [topic, f"{topic}-{sparse}"] if sparse else [topic]


class Producer:
    def __init__(self, bootstrap: str) -> None:
        self._bootstrap = bootstrap
        self._partitions: dict[str, int] = {}
        self._clients = AsyncExitStack()

    async def __aenter__(self) -> Self:
        async with AsyncExitStack() as clients:
            self._producer = AIOKafkaProducer(bootstrap_servers=self._bootstrap, max_batch_size=2**18)
            clients.push_async_callback(self._producer.stop)
            await self._producer.start()
            self._admin = AIOKafkaAdminClient(bootstrap_servers=self._bootstrap)
            clients.push_async_callback(self._admin.close)
            await self._admin.start()
            self._clients = clients.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._clients.aclose()

    async def prepare(self, topics: Sequence[str]) -> int:
        """Create a fleet's missing topics, and return the number of partitions that they all have."""
        known = set(await self._admin.list_topics())
        counts = {
            topic: len(await self._producer.partitions_for(topic)) for topic in topics if topic in known
        }
        missing = [topic for topic in topics if topic not in known]
        if missing:
            replicas = min(3, len((await self._admin.describe_cluster())["brokers"]))
            count = max(counts.values(), default=1)  # as the daemon, which may be creating them too
            answer = await self._admin.create_topics([NewTopic(topic, count, replicas) for topic in missing])
            for topic, code, *_ in answer.topic_errors:
                if code not in (0, TopicAlreadyExistsError.errno):
                    raise InputError(f"cannot create the topic {topic!r}: {for_code(code).__name__}")
                counts[topic] = len(await self._producer.partitions_for(topic))
        if len(set(counts.values())) > 1:
            found = " and ".join(f"{topic} has {count}" for topic, count in counts.items())
            raise InputError(f"a fleet's topics need the same number of partitions, but {found}")
        self._partitions |= counts
        return counts[topics[0]]

    async def send(self, frame: pl.DataFrame, topic: str, sparse: str | None = None) -> None:
        """The signal named `sparse` goes to a topic of its own, never ahead of the readings before it."""
        if sparse is None:
            await self._send(frame, topic)
            return
        frame = frame.with_columns(clock=pl.col("time").rle_id())
        tests = frame.filter(pl.col(sparse).is_not_null()).select(
            pl.col("asset", "time", sparse, "clock"), apart=True
        )
        measured = pl.any_horizontal(pl.exclude("asset", "time", "clock", "^true_.*$").is_not_null())
        rest = frame.drop(sparse).filter(measured).with_columns(apart=False)
        merged = pl.concat([rest, tests], how="diagonal").sort("clock", "apart", maintain_order=True)
        for run in merged.with_columns(run=pl.col("apart").rle_id()).partition_by("run"):
            await self._send(run.drop("clock", "apart", "run"), topics_of(topic, sparse)[run["apart"][0]])

    async def _send(self, frame: pl.DataFrame, topic: str) -> None:
        keys = frame["asset"].cast(pl.Binary).to_list()
        partition_of = {key: (murmur2(key) & 0x7FFFFFFF) % self._partitions[topic] for key in set(keys)}
        records = defaultdict(list)
        for key, value in zip(keys, messages(frame), strict=True):
            records[partition_of[key]].append((key, value))
        delivered = []
        for partition, own in records.items():
            batch = self._producer.create_batch()
            for key, value in own:
                if batch.append(key=key, value=value, timestamp=None) is None:
                    delivered.append(await self._producer.send_batch(batch, topic, partition=partition))
                    batch = self._producer.create_batch()
                    batch.append(key=key, value=value, timestamp=None)
            delivered.append(await self._producer.send_batch(batch, topic, partition=partition))
        await asyncio.gather(*delivered)


async def produce(
    frame: pl.DataFrame,
    bootstrap: str,
    topic: str,
    sparse: str | None = None,
    speed: float = 0.0,
    progress: Callable[[str, float], None] | None = None,
    true_time: pl.Series | None = None,
) -> None:
    """Send every row, at `speed` units of asset time per second; at 0, as fast as the broker takes them."""
    clock = frame["time"] if true_time is None else true_time
    due = clock.cum_max().to_numpy() / speed if speed else np.zeros(len(frame))
    async with Producer(bootstrap) as producer:
        await producer.prepare(topics_of(topic, sparse))
        sent, began = 0, time.monotonic()
        while sent < len(frame):
            elapsed = time.monotonic() - began
            ready = min(int(np.searchsorted(due, elapsed, "right")), sent + _ROWS_PER_SEND)
            if ready == sent:
                await asyncio.sleep(max(due[sent] - elapsed, _PACE))
                continue
            await producer.send(frame[sent:ready], topic, sparse)
            sent = ready
            if progress:
                progress("producing", sent / len(frame))
