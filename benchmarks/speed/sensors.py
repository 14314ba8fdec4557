"""Pressure read every second, with an update a minute, against bare aiokafka."""

import polars as pl

from benchmarks.papers.tables import table
from benchmarks.speed.report import at_least, section
from benchmarks.speed.rig import our_daemon, peer
from benchmarks.speed.workloads import FILTER, keyed
from streamrul_simulators import simulate

_SIMULATED, _COPIES = 10, 20
_FIRST_HOUR, _WARM_UP_MINUTES, _MINUTES = 45, 5, 80  # by that hour every filter is clogging


def run() -> str:
    minute = (pl.col("time") - _FIRST_HOUR) * 60
    frame = simulate("filter", _SIMULATED, 2, interval=1 / 3600).frame
    frame = frame.filter(minute.is_between(0, _WARM_UP_MINUTES + _MINUTES))
    frame = pl.concat(frame.with_columns(pl.col("asset") + f"-{copy}") for copy in range(_COPIES))
    frame = frame.sort("time", maintain_order=True)
    warm_up, timed = (
        keyed(frame.filter(minute <= _WARM_UP_MINUTES)),
        keyed(frame.filter(minute > _WARM_UP_MINUTES)),
    )
    assets = _SIMULATED * _COPIES
    with our_daemon(FILTER) as rig:
        rig.feed(warm_up, assets * _WARM_UP_MINUTES)
        ours = rig.time_backlog(timed, assets * _MINUTES)
    with peer("plain", "aiokafka_average.py") as rig:
        rig.feed(warm_up, assets * _WARM_UP_MINUTES)
        bare = rig.time_backlog(timed, assets * _MINUTES)
    rows = [
        ["Bare aiokafka with orjson: each minute's mean, no stored state", f"{round(bare.rate, -3):,.0f}"],
        ["streamrul, filter preset", f"{round(ours.rate, -3):,.0f}"],
    ]
    return section(
        "Fast sensors",
        table([f"{assets} filters at 1 Hz, an output a minute", "Messages per CPU-second"], rows),
        targets=[at_least("Against bare aiokafka", ours.rate / bare.rate, 0.5)],
    )
