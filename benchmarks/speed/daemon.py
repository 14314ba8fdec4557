"""The whole daemon against Quix Streams keeping one moving average per key."""

import sys
import time
from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

from benchmarks.papers.tables import table
from benchmarks.speed.report import rough, section
from benchmarks.speed.rig import Throughput, our_daemon, peer
from benchmarks.speed.workloads import FUEL_CELL, GENERIC, PRESETS, Workload, keyed

WARM_UP = 20_000  # messages
_QUIX_MESSAGES = 300_000
# The first failure makes the daemon import river, once: that is start-up too.
_A_FINISHED_LIFE = (b"warm-up", b'{"asset": "warm-up", "time": 1, "age": 1, "event": "failure"}')
_IMPORT_SECONDS = 2.5


class Run(NamedTuple):
    throughput: Throughput
    state_bytes: float  # written for each message
    loop_seconds: float  # of the CPU time, what the event loop's thread took


@cache
def ours(workload: Workload) -> Run:
    messages = keyed(workload.live())
    warm_up = min(WARM_UP, len(messages) // 10)
    with our_daemon(workload) as rig:
        rig.feed([_A_FINISHED_LIFE, *messages[:warm_up]])
        time.sleep(_IMPORT_SECONDS)
        before, loop_before = rig.state_bytes(), rig.main_thread_seconds()
        throughput = rig.time_backlog(messages[warm_up:])
        loop_seconds, written = rig.main_thread_seconds() - loop_before, rig.state_bytes() - before
    print(f"{workload.name}: {throughput.rate:,.0f} messages per CPU-second", file=sys.stderr)
    return Run(throughput, written / throughput.messages, loop_seconds)


@cache
def quix() -> Throughput:
    messages = keyed(FUEL_CELL.live().head(WARM_UP + _QUIX_MESSAGES))
    with peer("quix", "quix_average.py") as rig:
        rig.feed(messages[:WARM_UP])
        return rig.time_backlog(messages[WARM_UP:])


def rates(workloads: Iterable[Workload]) -> str:
    def row(name: str, members: str, workload: Workload, measured: Throughput) -> list[str]:
        counts = workload.live()["asset"].n_unique(), round(measured.messages, -3)
        rates = rough(measured.rate), f"{rough(measured.rate / quix().rate)}×"
        return [name, members, *(f"{count:,.0f}" for count in counts), *rates]

    rows = [row("Quix Streams", "a moving average", FUEL_CELL, quix())]
    rows += [row(one.name, ", ".join(one.model.members), one, ours(one).throughput) for one in workloads]
    return table(["Fleet", "Computes", "Assets", "Messages", "Per CPU-second", "Against Quix"], rows)


def run() -> str:
    return section("The whole daemon", rates((*PRESETS, GENERIC)))
