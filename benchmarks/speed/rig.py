"""A broker of its own and one consumer process, ours or a peer's, fed and timed from outside."""

import os
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from confluent_kafka import Consumer, TopicPartition

from benchmarks.speed.environments import peer_command
from benchmarks.speed.workloads import Message, Workload
from streamrul.daemon.kafka.local_broker import Kind, LocalBroker
from tests.brokers import PATIENCE, create_topics, produce
from tests.daemon.harness import Process, get

OUTPUT = "rul"
_LOOK_EVERY = 0.01  # seconds
_NEARLY = 0.998  # a reading can be refused, and then has no update
_SETTLE = 0.5  # seconds
_AT_ONCE = 500_000  # messages in a backlog: few enough to produce well within the session's time-out


class Throughput(NamedTuple):
    messages: float
    cpu_seconds: float
    seconds: float

    @property
    def rate(self) -> float:
        """Messages per CPU-second."""
        return self.messages / self.cpu_seconds


class _Peer(Process):
    def __init__(self, command: list[str], folder: Path) -> None:
        self.log_file = folder / "peer.log"
        with self.log_file.open("wb") as log:
            self.process = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)


@dataclass
class Rig:
    bootstrap: str
    topic: str
    consumer: Process
    watcher: Consumer

    def published(self) -> int:
        """The output topic's end offset. Each transaction adds one to it, besides its messages."""
        return self.watcher.get_watermark_offsets(TopicPartition(OUTPUT, 0), PATIENCE)[1]

    def feed(self, messages: Sequence[Message], outputs: int | None = None) -> None:
        """Let the consumer work through these, untimed."""
        before = self.published()
        produce(self.bootstrap, self.topic, messages)
        self._await(before + _NEARLY * (outputs or len(messages)))
        time.sleep(_SETTLE)

    def time_backlog(self, messages: Sequence[Message], outputs: int | None = None) -> Throughput:
        """The consumer is paused while a backlog is produced, so that it never waits for the producer."""
        outputs_each = (outputs or len(messages)) / len(messages)
        cpu_seconds = seconds = 0.0
        before = self.published()
        for start in range(0, len(messages), _AT_ONCE):
            backlog = messages[start : start + _AT_ONCE]
            self.consumer.process.send_signal(signal.SIGSTOP)
            produce(self.bootstrap, self.topic, backlog)
            cpu_seconds, seconds = cpu_seconds - self.consumer.cpu_seconds(), seconds - time.monotonic()
            self.consumer.process.send_signal(signal.SIGCONT)
            self._await(before + _NEARLY * outputs_each * (start + len(backlog)))
            cpu_seconds, seconds = cpu_seconds + self.consumer.cpu_seconds(), seconds + time.monotonic()
        return Throughput(
            min((self.published() - before) / outputs_each, len(messages)), cpu_seconds, seconds
        )

    def resident_bytes(self) -> int:
        status = Path(f"/proc/{self.consumer.process.pid}/status").read_text()
        return 1024 * int(status.split("VmRSS:")[1].split()[0])

    def main_thread_seconds(self) -> float:
        pid = self.consumer.process.pid
        times = Path(f"/proc/{pid}/task/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
        return sum(map(int, times)) / os.sysconf("SC_CLK_TCK")

    def state_bytes(self) -> float:
        return self.metric("streamrul_state_written_bytes_total")

    def metric(self, name: str) -> float:
        """The sum of one of the daemon's metrics over its labels."""
        lines = get(f"{self.consumer.url}/metrics")[1].splitlines()
        return sum(float(line.split()[-1]) for line in lines if line.startswith(name))

    def _await(self, offset: float) -> None:
        self.consumer.wait_for(lambda: self.published() >= offset, "the output", _LOOK_EVERY)


@contextmanager
def _broker(kind: Kind, topic: str) -> Iterator[tuple[str, Path, Consumer]]:
    with tempfile.TemporaryDirectory(prefix="streamrul-speed-") as folder, LocalBroker(kind) as broker:
        create_topics(broker.bootstrap, {topic: 1, OUTPUT: 1})
        settings = {"bootstrap.servers": broker.bootstrap, "group.id": "never-joined", "log_level": 0}
        with closing(Consumer(settings | {"isolation.level": "read_uncommitted"})) as watcher:
            yield broker.bootstrap, Path(folder), watcher


@contextmanager
def our_daemon(workload: Workload, kind: Kind = "noida") -> Iterator[Rig]:
    """`streamrul run`, exactly-once wherever the broker has transactions."""
    topic, models = workload.fleet.topics[0], workload.models
    guarantee = "exactly_once" if kind == "noida" else "at_least_once"
    with _broker(kind, topic) as (bootstrap, folder, watcher):
        config = folder / "fleet.toml"
        config.write_text(workload.config)
        with Process(config, models, bootstrap=bootstrap, guarantee=guarantee, session_timeout=45) as daemon:
            daemon.wait_ready()
            yield Rig(bootstrap, topic, daemon, watcher)


@contextmanager
def peer(environment: str, script: str) -> Iterator[Rig]:
    with (
        _broker("noida", "readings") as (bootstrap, folder, watcher),
        _Peer(peer_command(environment, script, bootstrap, "readings", OUTPUT), folder) as process,
    ):
        yield Rig(bootstrap, "readings", process, watcher)
