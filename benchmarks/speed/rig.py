"""Apache Kafka and one consumer process, ours or a peer's, fed and timed from outside."""

import atexit
import os
import re
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

from confluent_kafka import TopicPartition
from confluent_kafka.admin import AdminClient, OffsetSpec

from benchmarks.speed.workloads import Message, Workload
from tests.apache_kafka import KafkaCluster
from tests.brokers import PATIENCE, create_topics, produce, read_topic, unique
from tests.daemon.harness import Process, get

PARTITIONS = 12
_LOOK_EVERY = 0.05  # seconds
_NEARLY = 0.998  # a reading can be refused, and then has no update
_SETTLE = 0.5  # seconds
_AT_ONCE = 1_000_000  # messages in a backlog: few enough to produce well within the session's time-out
_LONG_RUNNING = ("-XX:TieredStopAtLevel=4", "-Xms1g", "-Xmx1g")  # in place of the tests' settings


class Throughput(NamedTuple):
    messages: float
    cpu_seconds: float
    broker_seconds: float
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


@cache
def kafka() -> KafkaCluster:
    """One node for the whole run, so that its own code is warm."""
    cluster = KafkaCluster(jvm=_LONG_RUNNING).__enter__()
    atexit.register(cluster.__exit__)
    return cluster


def _cpu_seconds(path: str) -> float:
    times = Path(f"/proc/{path}/stat").read_text().rpartition(")")[2].split()[11:13]
    return sum(map(int, times)) / os.sysconf("SC_CLK_TCK")


class Topics(NamedTuple):
    input: str
    output: str
    partitions: int


@dataclass
class Rig:
    topics: Topics
    consumer: Process
    admin: AdminClient

    @property
    def bootstrap(self) -> str:
        return kafka().bootstrap

    def ends(self) -> list[int]:
        """Of the output's partitions. Each transaction adds one to them, besides its messages."""
        places = [TopicPartition(self.topics.output, number) for number in range(self.topics.partitions)]
        found = self.admin.list_offsets(dict.fromkeys(places, OffsetSpec.latest()), request_timeout=PATIENCE)
        return [found[place].result().offset for place in places]

    def clocks(self) -> Throughput:
        """Running totals."""
        broker = _cpu_seconds(str(kafka().nodes[1].process.pid))
        return Throughput(sum(self.ends()), self.consumer.cpu_seconds(), broker, time.monotonic())

    def since(self, before: Throughput) -> Throughput:
        return Throughput(*(now - then for now, then in zip(self.clocks(), before, strict=True)))

    def feed(self, messages: Sequence[Message], outputs: int | None = None) -> None:
        """Let the consumer work through these, untimed."""
        before = sum(self.ends())
        produce(self.bootstrap, self.topics.input, messages)
        self._await(before + _NEARLY * (outputs or len(messages)))
        time.sleep(_SETTLE)

    def time_backlog(self, messages: Sequence[Message], outputs: int | None = None) -> Throughput:
        """The consumer is paused while a backlog is produced, so that it never waits for the producer."""
        outputs_each = (outputs or len(messages)) / len(messages)
        parts, first = [], sum(self.ends())
        for start in range(0, len(messages), _AT_ONCE):
            backlog = messages[start : start + _AT_ONCE]
            self.consumer.process.send_signal(signal.SIGSTOP)
            produce(self.bootstrap, self.topics.input, backlog)
            before = self.clocks()
            self.consumer.process.send_signal(signal.SIGCONT)
            self._await(first + _NEARLY * outputs_each * (start + len(backlog)))
            parts.append(self.since(before))
        total = Throughput(*map(sum, zip(*parts, strict=True)))
        return total._replace(messages=min(total.messages / outputs_each, len(messages)))

    def resident_bytes(self) -> int:
        status = Path(f"/proc/{self.consumer.process.pid}/status").read_text()
        return 1024 * int(status.split("VmRSS:")[1].split()[0])

    def sockets(self) -> int:
        links = map(os.readlink, Path(f"/proc/{self.consumer.process.pid}/fd").iterdir())
        return sum(link.startswith("socket:") for link in links)

    def main_thread_seconds(self) -> float:
        return _cpu_seconds(f"{self.consumer.process.pid}/task/{self.consumer.process.pid}")

    def state_bytes(self) -> float:
        return self.metric("streamrul_state_written_bytes_total")

    def metric(self, name: str) -> float:
        """The sum of one of the daemon's metrics over its labels."""
        lines = get(f"{self.consumer.url}/metrics")[1].splitlines()
        return sum(float(line.split()[-1]) for line in lines if line.startswith(name))

    def _await(self, offset: float) -> None:
        self.consumer.wait_for(lambda: sum(self.ends()) >= offset, "the output", _LOOK_EVERY)


@contextmanager
def _topics(partitions: int) -> Iterator[tuple[Topics, Path, AdminClient]]:
    topics = Topics(unique("readings"), unique("rul"), partitions)
    admin = AdminClient({"bootstrap.servers": kafka().bootstrap, "log_level": 0})
    others = set(admin.list_topics(timeout=PATIENCE).topics)
    create_topics(kafka().bootstrap, dict.fromkeys(topics[:2], partitions))
    read_topic(kafka().bootstrap, topics.output)  # returns once every partition has its leader
    with tempfile.TemporaryDirectory(prefix="streamrul-speed-") as folder:
        yield topics, Path(folder), admin
    made = admin.list_topics(timeout=PATIENCE).topics.keys() - others
    ours = [name for name in made if not name.startswith("__")]
    for deleted in admin.delete_topics(ours).values():
        deleted.result(PATIENCE)


@contextmanager
def our_daemon(workload: Workload, partitions: int = PARTITIONS) -> Iterator[Rig]:
    """`streamrul run` at its defaults, exactly-once."""
    with _topics(partitions) as (topics, folder, admin):
        config = folder / "fleet.toml"
        config.write_text(
            re.sub(r"(?m)^\[fleets\.\w+\]\n", rf'\g<0>topics = ["{topics.input}"]\n', workload.config)
        )
        names = {"bootstrap": kafka().bootstrap, "group": topics.output, "output_topic": topics.output}
        with Process(config, workload.models, **names, session_timeout=45) as daemon:
            daemon.wait_ready()
            yield Rig(topics, daemon, admin)


@contextmanager
def peer(command: list[str], partitions: int = PARTITIONS) -> Iterator[Rig]:
    with (
        _topics(partitions) as (topics, folder, admin),
        _Peer([*command, kafka().bootstrap, topics.input, topics.output], folder) as process,
    ):
        yield Rig(topics, process, admin)
