"""The whole daemon against Kafka Streams and Quix Streams, each keeping one moving average per key."""

import sys
import time
from collections.abc import Iterable
from functools import cache
from operator import attrgetter
from typing import NamedTuple

from benchmarks.papers.tables import table
from benchmarks.speed.environments import kafka_streams_command, peer_command
from benchmarks.speed.report import rough, section
from benchmarks.speed.rig import PARTITIONS, Rig, Throughput, our_daemon, peer
from benchmarks.speed.workloads import FUEL_CELL, GENERIC, PRESETS, Message, Workload, keyed

WARM_UP = 20_000  # messages
_QUIX_MESSAGES = 300_000
_ROUNDS = 3  # the best counts: other work on the host only ever slows a run
# The first failure makes the daemon import river, once: that is start-up too.
_A_FINISHED_LIFE = (b"warm-up", b'{"asset": "warm-up", "time": 1, "age": 1, "event": "failure"}')
_IMPORT_SECONDS = 2.5


class Run(NamedTuple):
    throughput: Throughput
    state_bytes: float  # written for each message
    loop_seconds: float  # of the CPU time, what the event loop's thread took


def ours(workload: Workload) -> Run:
    return _contest()[1] if workload is FUEL_CELL else measure_backlog(workload)


def peers() -> dict[str, Throughput]:
    return _contest()[0]


@cache
def _contest() -> tuple[dict[str, Throughput], Run]:
    """They take turns, so that a slow spell of the host falls on all of them."""
    messages, rate = keyed(FUEL_CELL.live()), attrgetter("rate")
    with peer(kafka_streams_command()) as streams, peer(peer_command("quix", "quix_average.py")) as quix:
        streams.feed(2 * messages)  # Java compiles for the first millions of messages
        quix.feed(messages[:WARM_UP])
        rounds = [
            (
                _told("Kafka Streams", streams.time_backlog(messages)),
                _told("Quix Streams", quix.time_backlog(messages[:_QUIX_MESSAGES])),
                measure_backlog(FUEL_CELL),
            )
            for _ in range(_ROUNDS)
        ]
    of_streams, of_quix, runs = zip(*rounds, strict=True)
    best = {"Kafka Streams": max(of_streams, key=rate), "Quix Streams": max(of_quix, key=rate)}
    return best, max(runs, key=attrgetter("throughput.rate"))


def warm(rig: Rig, messages: list[Message]) -> None:
    rig.feed([_A_FINISHED_LIFE, *messages])
    time.sleep(_IMPORT_SECONDS)


def measure_backlog(workload: Workload, partitions: int = PARTITIONS) -> Run:
    messages = keyed(workload.live())
    warm_up = min(WARM_UP, len(messages) // 10)
    with our_daemon(workload, partitions) as rig:
        warm(rig, messages[:warm_up])
        before, loop_before = rig.state_bytes(), rig.main_thread_seconds()
        throughput = _told(workload.name, rig.time_backlog(messages[warm_up:]))
        loop_seconds, written = rig.main_thread_seconds() - loop_before, rig.state_bytes() - before
    return Run(throughput, written / throughput.messages, loop_seconds)


def _told(name: str, throughput: Throughput) -> Throughput:
    print(f"{name}: {throughput.rate:,.0f} messages per CPU-second", file=sys.stderr)
    return throughput


def rates(workloads: Iterable[Workload]) -> str:
    def row(name: str, members: str, workload: Workload, measured: Throughput) -> list[str]:
        ratios = (f"{rough(measured.rate / peer.rate)}×" for peer in peers().values())
        broker = rough(1e6 * measured.broker_seconds / measured.messages)
        return [
            name,
            members,
            f"{workload.live()['asset'].n_unique():,}",
            rough(measured.rate),
            *ratios,
            broker,
        ]

    rows = [row(name, "a moving average", FUEL_CELL, measured) for name, measured in peers().items()]
    rows += [row(one.name, ", ".join(one.model.members), one, ours(one).throughput) for one in workloads]
    against = (f"Against {name}" for name in peers())
    return table(["Fleet", "Computes", "Assets", "Per CPU-second", *against, "Broker's µs a message"], rows)


def run() -> str:
    return section("The whole daemon", rates((*PRESETS, GENERIC)))
