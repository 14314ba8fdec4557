"""What partitions cost: in a backlog, at one reading per asset per second, and with none."""

import time
from functools import cache
from typing import NamedTuple

import numpy as np

from benchmarks.papers.tables import table
from benchmarks.speed.daemon import measure_backlog
from benchmarks.speed.latency import delays, stream
from benchmarks.speed.report import rough, section
from benchmarks.speed.rig import PARTITIONS, Throughput, our_daemon
from benchmarks.speed.workloads import FUEL_CELL, keyed, stacks

_COUNTS, ASSETS = (1, PARTITIONS, 96), 1000
_ROUNDS = 2  # in turns, and the best counts
_ENROLLING, _SECONDS = 5, 15
_QUIET, _IDLE = 8.0, 20.0  # seconds: for the daemon to notice that it is idle, and then measured


class Live(NamedTuple):
    throughput: Throughput
    p99: float  # seconds
    idle_share: float
    sockets: int


@cache
def live(partitions: int, assets: int) -> Live:
    messages = keyed(stacks(assets, _ENROLLING, _ENROLLING + _SECONDS))
    with our_daemon(FUEL_CELL, partitions) as rig:
        rig.feed(keyed(stacks(assets, 0, _ENROLLING)))
        paced = stream(rig, messages, assets)
        time.sleep(_QUIET)
        before = rig.clocks()
        time.sleep(_IDLE)
        idle, sockets = rig.since(before), rig.sockets()
        p99 = float(np.quantile(delays(rig, messages, paced), 0.99, method="higher"))
    return Live(paced.throughput, p99, idle.cpu_seconds / idle.seconds, sockets)


def run() -> str:
    rows = []
    rounds = [
        [measure_backlog(FUEL_CELL, count).throughput.rate for count in _COUNTS] for _ in range(_ROUNDS)
    ]
    for count, backlog_rate in zip(_COUNTS, np.max(rounds, 0), strict=True):
        paced, p99, idle_share, sockets = live(count, ASSETS)
        costs = (rough(1e6 / rate) for rate in (backlog_rate, paced.rate))
        rows.append([count, *costs, rough(1000 * p99), f"{idle_share:.1%}", sockets])
    header = [
        "Partitions",
        "µs per update in a backlog",
        "At a reading per asset per second",
        "Its p99 delay, ms",
        "Idle share of a core",
        "Idle sockets",
    ]
    return section("Partitions", f"{ASSETS:,} fuel cells.", table(header, rows))
