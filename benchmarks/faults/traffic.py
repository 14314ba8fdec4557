"""Input that never pauses, and a subscriber that notes when each partition's updates can be read."""

import contextlib
import itertools
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator

import orjson
from confluent_kafka import OFFSET_BEGINNING, Consumer, Producer, TopicPartition

from streamrul_simulators import simulate
from tests.waiting import PATIENCE

PARTITIONS, OUTPUT_PARTITIONS = 2, 3
FLEETS = """
[fleets.stacks]
preset = "fuel-cell"
topics = ["stacks", "stacks-soh"]

[fleets.cells]
preset = "fuel-cell"
topics = ["cells", "cells-soh"]

[fleets.cracks]
preset = "crack"
lateness = 2
"""
_SIMULATORS = {
    "stacks": ("fuel-cell", {}),
    "cells": ("fuel-cell", {}),
    "cracks": ("crack", {"duplicates": 0.02, "late": 0.02}),
}
PLACES = list(itertools.product(_SIMULATORS, range(PARTITIONS)))
_ASSETS = 3  # at a time on each partition
_SLICE, _SLICE_SECONDS = 6, 0.25  # messages for each partition
# By default librdkafka stays with a hung broker for a minute, which would be timed as the daemon's silence.
_IMPATIENT = {
    "log_level": 0,
    "enable.metrics.push": False,
    "socket.timeout.ms": 3000,
    "socket.connection.setup.timeout.ms": 2000,
    "topic.metadata.refresh.interval.ms": 1000,
    "reconnect.backoff.max.ms": 1000,
}


def _messages(fleet: str, partition: int, seed: int) -> Iterator[dict]:
    """In merged order: each SOH result follows its hour's voltage. New assets follow the old without end."""
    simulator, options = _SIMULATORS[fleet]
    for generation in itertools.count():
        own_seed = (seed * 1000 + generation) * len(PLACES) + PLACES.index((fleet, partition))
        for row in simulate(simulator, _ASSETS, own_seed, lives=2, **options).frame.iter_rows(named=True):
            soh, row["asset"] = row.pop("soh", None), f"{row['asset']}.{generation}.{partition}"
            yield {key: cell for key, cell in row.items() if cell is not None}
            if soh is not None and not row["event"]:
                yield {"asset": row["asset"], "time": row["time"], "soh": soh}


@contextlib.contextmanager
def _in_thread(job: Callable[[threading.Event], None]) -> Iterator[None]:
    stop = threading.Event()
    thread = threading.Thread(target=job, args=(stop,), daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join(PATIENCE)


class Feeder:
    """SOH results go a slice early, so some always wait their turn."""

    def __init__(self, bootstrap: str, seed: int) -> None:
        self.sent: dict[str, list[dict]] = defaultdict(list)  # by fleet
        self.bad: list[bytes] = []
        self.failures: list[str] = []
        self._streams = {place: _messages(*place, seed) for place in PLACES}
        self._producer = Producer(
            _IMPATIENT
            | {"bootstrap.servers": bootstrap, "enable.idempotence": True, "request.timeout.ms": 2000}
        )

    def running(self) -> contextlib.AbstractContextManager[None]:
        return _in_thread(self._feed)

    def _feed(self, stop: threading.Event) -> None:
        now = self._next_slice()
        self._send(now, sparse=True)
        while not stop.wait(_SLICE_SECONDS):
            self._send(ahead := self._next_slice(), sparse=True)
            self._send(now, sparse=False)
            now = ahead
        self._send(now, sparse=False)

    def _next_slice(self) -> dict[tuple[str, int], list[dict]]:
        messages = {place: list(itertools.islice(stream, _SLICE)) for place, stream in self._streams.items()}
        for (fleet, _), some in messages.items():
            self.sent[fleet] += some
        return messages

    def _send(self, messages: dict[tuple[str, int], list[dict]], sparse: bool) -> None:
        for (fleet, partition), some in messages.items():
            for message in some:
                if ("soh" in message) == sparse:
                    self._produce(f"{fleet}-soh" if sparse else fleet, partition, orjson.dumps(message))
        if not sparse:
            self.bad.append(b"not JSON %d" % len(self.bad))
            self._produce("cracks", len(self.bad) % PARTITIONS, self.bad[-1])
        self._producer.flush(PATIENCE)

    def _produce(self, topic: str, partition: int, value: bytes) -> None:
        self._producer.produce(
            topic,
            value,
            partition=partition,
            on_delivery=lambda error, _: error and self.failures.append(str(error)),
        )


class Subscriber:
    def __init__(self, bootstrap: str) -> None:
        self.heard: dict[tuple[str, int], list[float]] = {place: [] for place in PLACES}  # monotonic times
        self._bootstrap = bootstrap

    def running(self) -> contextlib.AbstractContextManager[None]:
        return _in_thread(self._listen)

    def has_heard_all_since(self, moment: float) -> bool:
        return all(times and times[-1] > moment for times in self.heard.values())

    def longest_silence(self, since: float, counted_from: float) -> float:
        """Of any partition, among the silences that have ended after `since`."""
        return max(
            end - max(start, counted_from)
            for times in self.heard.values()
            for start, end in itertools.pairwise(list(times))
            if end > since
        )

    def _listen(self, stop: threading.Event) -> None:
        settings = {
            "bootstrap.servers": self._bootstrap,
            "group.id": "never-joined",
            "enable.auto.commit": False,
        }
        consumer = Consumer(_IMPATIENT | settings | {"isolation.level": "read_committed"})
        consumer.assign(
            [TopicPartition("rul", number, OFFSET_BEGINNING) for number in range(OUTPUT_PARTITIONS)]
        )
        while not stop.is_set():
            updates = [orjson.loads(it.value()) for it in consumer.consume(10_000, 0.1) if not it.error()]
            for place in {(update["fleet"], int(update["asset"].rsplit(".")[-1])) for update in updates}:
                self.heard[place].append(time.monotonic())
        consumer.close()
