"""How `fit` grows with the history."""

import time

from benchmarks.papers.tables import table
from benchmarks.speed.report import rough, section
from benchmarks.speed.workloads import simulated
from streamrul.formats.files.reader import read_batch
from streamrul.training.fit import fit_fleet

_HISTORIES = (  # lives, and hours between readings
    ("fuel-cell", 50, 10),
    ("fuel-cell", 50, 1),
    ("fuel-cell", 500, 1),
    ("filter", 50, 1 / 60),
    ("filter", 50, 1 / 600),
)


def _fit(case: str, lives: int, interval: float) -> list[object]:
    workload = simulated(case, lives, 0, interval=interval)
    batch, before = read_batch(workload.history(), workload.fleet), time.process_time()
    fit_fleet(workload.fleet, [batch])
    return [case, lives, f"{round(len(batch), -3):,}", rough(time.process_time() - before)]


def run() -> str:
    _fit(*_HISTORIES[0])  # loads the kernels
    rows = [_fit(*history) for history in _HISTORIES]
    return section("Larger histories", table(["Preset", "Lives", "Readings", "CPU-seconds of `fit`"], rows))
