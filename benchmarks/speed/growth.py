"""How `fit` grows with the history."""

import time

from benchmarks.papers.tables import table
from benchmarks.speed.report import rough, section
from benchmarks.speed.workloads import FUEL_CELL, simulated
from streamrul.formats.files.reader import read_batch
from streamrul.training.fit import fit_fleet

_HISTORIES = ((50, 1.0), (500, 1.0), (50, 0.1))  # lives, and hours between readings


def run() -> str:
    fleet, rows = FUEL_CELL.fleet, []
    fit_fleet(fleet, [read_batch(FUEL_CELL.history(), fleet)])  # loads the kernels
    for lives, interval in _HISTORIES:
        batch = read_batch(simulated("fuel-cell", lives, 0, interval=interval).history(), fleet)
        before = time.process_time()
        fit_fleet(fleet, [batch])
        rows.append([lives, f"{round(len(batch), -3):,}", rough(time.process_time() - before)])
    return section("Larger histories", table(["Fuel cells", "Readings", "CPU-seconds of `fit`"], rows))
