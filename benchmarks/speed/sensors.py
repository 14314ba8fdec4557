"""Pressure read every second, with an update a minute, against bare aiokafka."""

import polars as pl

from benchmarks.papers.tables import table
from benchmarks.speed.environments import peer_command
from benchmarks.speed.report import measure, rough, section
from benchmarks.speed.rig import Rig, Throughput, our_daemon, peer
from benchmarks.speed.workloads import FILTER, keyed
from streamrul_simulators import simulate

_SIMULATED, _COPIES = 10, 20
_FIRST_HOUR, _WARM_UP_MINUTES, _MINUTES = 45, 5, 80  # by that hour every filter is clogging


def run() -> str:
    minute = (pl.col("time") * 60 + 0.01).floor() - 60 * _FIRST_HOUR
    frame = simulate("filter", _SIMULATED, 2, interval=1 / 3600).frame
    frame = frame.filter(minute.is_between(0, _WARM_UP_MINUTES + _MINUTES))
    frame = pl.concat(frame.with_columns(pl.col("asset") + f"-{copy}") for copy in range(_COPIES))
    frame, assets = frame.sort("time", maintain_order=True), frame["asset"].n_unique()
    first, rest = frame.filter(minute < _WARM_UP_MINUTES), frame.filter(minute >= _WARM_UP_MINUTES)
    warm_up, timed, outputs = keyed(first), keyed(rest), rest.n_unique(["asset", minute.alias("minute")])

    def time_on(rig: Rig) -> Throughput:
        rig.feed(warm_up, assets * (_WARM_UP_MINUTES - 1))
        return rig.time_backlog(timed, outputs)

    with our_daemon(FILTER, partitions=1) as rig:
        ours = time_on(rig)
    with peer(peer_command("plain", "aiokafka_average.py"), partitions=1) as rig:
        bare = time_on(rig)
    rows = [
        ["Bare aiokafka with orjson: each minute's mean, no stored state", rough(bare.rate)],
        ["streamrul, filter preset", rough(ours.rate)],
    ]
    return section(
        "Fast sensors",
        table([f"{assets} filters at 1 Hz, an output a minute", "Messages per CPU-second"], rows),
        measures=[measure("Against bare aiokafka", ours.rate / bare.rate)],
    )
