"""What state costs at one reading per asset per second, and how soon a killed daemon publishes again.

python -m benchmarks.recovery [--assets 10000]
"""

import argparse
import asyncio
import os
import tempfile
import time
from pathlib import Path

import orjson
from aiokafka import TopicPartition
from confluent_kafka import Producer

from streamrul.config.load import load_config
from streamrul.daemon.kafka.client import connect
from streamrul.daemon.kafka.fetching import Cursor, Fetched, Fetcher
from streamrul.daemon.kafka.security import client_options
from streamrul.training.fit import fit_fleet
from streamrul.training.store import save_model
from streamrul_simulators import simulate
from tests.apache_kafka import KafkaCluster
from tests.brokers import create_topics
from tests.daemon.harness import Process, get

_CONFIG = '[kafka]\nbootstrap = "{}"\ninstance_id = "a"\n[fleets.stacks]\npreset = "fuel-cell"\n'
_PATTERNS = 200  # simulated stacks, each copied under many names


class Plant:
    """Each `advance` sends every asset's next reading."""

    def __init__(self, bootstrap: str, assets: int) -> None:
        self.sent, self._hour = 0, 0
        self._names = [b"stack-%d" % asset for asset in range(assets)]
        self._producer = Producer({"bootstrap.servers": bootstrap, "compression.type": "lz4"})
        frame = simulate("fuel-cell", _PATTERNS, 2, lives=2).frame
        self._rows = [rows.drop("asset") for rows in frame.partition_by("asset")]

    def advance(self) -> None:
        rows = [rows.row(self._hour, named=True) for rows in self._rows]
        rests = [
            orjson.dumps({key: cell for key, cell in row.items() if cell is not None})[1:] for row in rows
        ]
        for at, name in enumerate(self._names):
            self._producer.produce("stacks", b'{"asset":"%s",%s' % (name, rests[at % _PATTERNS]), name)
        self._producer.flush()
        self._hour += 1
        self.sent += len(self._names)


class Meter(Fetcher):
    """Follows one topic, since compaction would remove records before a later count."""

    stored = contents = 0  # bytes as the broker holds them, and those of keys and values

    async def fetch(self, partition: TopicPartition, offset: int) -> Fetched:
        fetched = await super().fetch(partition, offset)
        self.stored += len(fetched.data)
        return fetched

    async def follow(self, topic: str, partitions: int) -> None:
        cursors = [Cursor(self, topic, partition) for partition in range(partitions)]
        while True:
            for cursor in cursors:
                await cursor.fill()
                while cursor.has_data:
                    messages = cursor.take(10_000)
                    self.contents += messages.size + sum(len(message.key) for message in messages.records)
            if all(cursor.drained for cursor in cursors):
                await asyncio.sleep(0.5)


def _count(daemon: Process, metric: str) -> float:
    lines = get(f"{daemon.url}/metrics")[1].splitlines()
    return sum(float(line.rsplit(" ", 1)[1]) for line in lines if line.startswith(metric))


async def _catch_up(daemon: Process, readings: int) -> None:
    await asyncio.to_thread(
        daemon.wait_for, lambda: _count(daemon, "streamrul_readings_total") >= readings, "the backlog", 0.5
    )


async def _stream(plant: Plant, seconds: float) -> None:
    began = time.monotonic()
    for second in range(1, int(seconds) + 1):
        await asyncio.to_thread(plant.advance)
        await asyncio.sleep(began + second - time.monotonic())


async def measure(folder: Path, bootstrap: str, options: argparse.Namespace) -> None:
    path = folder / "config.toml"
    path.write_text(_CONFIG.format(bootstrap))
    config = load_config(path, {})
    fleet = config.fleet()
    save_model(folder / "models", fleet, fit_fleet(fleet, [simulate("fuel-cell", 30, 1).readings(fleet)]))
    create_topics(bootstrap, {"stacks": options.partitions})
    plant, client = Plant(bootstrap, options.assets), await connect(client_options(config.kafka))
    state, output = Meter(client), Meter(client)

    with Process(path, folder / "models") as daemon:
        daemon.wait_ready()
        following = [
            asyncio.create_task(meter.follow(topic, options.partitions))
            for meter, topic in ((state, "streamrul-state-stacks"), (output, "rul"))
        ]
        for hour in range(1, options.age + 1):
            await asyncio.to_thread(plant.advance)
            if hour % 20 == 0 or hour == options.age:
                await _catch_up(daemon, plant.sent)
        await asyncio.sleep(3)
        state.stored = state.contents = output.stored = output.contents = 0
        await _stream(plant, options.seconds)
        await _catch_up(daemon, plant.sent)
        await asyncio.sleep(3)
        for task in following:
            task.cancel()
    print(f"{options.assets} assets on {options.partitions} partitions, {options.age} readings old")
    for what, ours, theirs in (
        ("keys and values", state.contents, output.contents),
        ("on the broker, compressed", state.stored, output.stored),
    ):
        rates = (
            f"state {ours / options.seconds / 1e6:.2f} MB/s, output {theirs / options.seconds / 1e6:.2f} MB/s"
        )
        print(f"{what}: {rates}, ratio {ours / theirs:.2f}")

    began, streaming = time.monotonic(), asyncio.create_task(_stream(plant, 300))
    with Process(path, folder / "models") as daemon:

        def is_publishing() -> bool:
            return (
                len(daemon.events("serving")) == options.partitions
                and _count(daemon, "streamrul_updates_total") > 0
            )

        await asyncio.to_thread(daemon.wait_for, lambda: daemon.events("joining"), "the start")
        print(f"start-up before joining: {time.monotonic() - began:.1f} s ({daemon.cpu_seconds():.1f} CPU s)")
        await asyncio.to_thread(daemon.wait_for, is_publishing, "updates", 0.1)
        seconds, recomputed = (
            time.monotonic() - began,
            sum(it["recomputed"] for it in daemon.events("serving")),
        )
        print(
            f"after SIGKILL: publishing on every partition in {seconds:.1f} s "
            f"({daemon.cpu_seconds():.1f} CPU s), {recomputed} readings recomputed"
        )
    print(f"load average {os.getloadavg()[0]:.1f} on {os.cpu_count()} cores")
    streaming.cancel()
    await client.close()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--assets", type=int, default=10_000)
    parser.add_argument("--partitions", type=int, default=4)
    parser.add_argument(
        "--age", type=int, default=200, help="readings before measuring: snapshots grow to 256"
    )
    parser.add_argument("--seconds", type=int, default=60)
    with tempfile.TemporaryDirectory() as folder, KafkaCluster() as broker:
        asyncio.run(measure(Path(folder), broker.bootstrap, parser.parse_args()))


if __name__ == "__main__":
    main()
