"""The daemon's resident memory as lives grow longer and the fleet grows larger."""

import time

import numpy as np
import polars as pl

from benchmarks.papers.tables import table
from benchmarks.speed.report import measure, rough, section
from benchmarks.speed.rig import our_daemon
from benchmarks.speed.scale import FLEETS, large_fleet
from benchmarks.speed.workloads import FUEL_CELL, keyed, stacks

_ASSETS, _SHORT, _LONG = 1000, 80, 800  # the last two in readings per asset
_LOADING = 5.0  # seconds


def run() -> str:
    by_length = []
    with our_daemon(FUEL_CELL) as rig:
        # The first failure loads the code that keeps score, which is no growth with age.
        rig.feed(keyed(stacks(1, 0, 10_000).with_columns(asset=pl.lit("first"))))
        time.sleep(_LOADING)
        # In equal portions, so that no backlog is larger at the end than at the start.
        for start in range(0, _LONG, _SHORT):
            rig.feed(keyed(stacks(_ASSETS, start, start + _SHORT)))
            by_length.append(rig.resident_bytes())
    by_size = large_fleet().resident_bytes
    each = np.diff(by_size) / np.diff(FLEETS)
    rows = [
        [f"{_ASSETS:,}", str(_SHORT), rough(by_length[0] / 1e6)],
        [f"{_ASSETS:,}", str(_LONG), rough(by_length[-1] / 1e6)],
        *([f"{assets:,}", "2", rough(size / 1e6)] for assets, size in zip(FLEETS, by_size, strict=True)),
    ]
    return section(
        "Memory",
        table(["Fuel cells", "Readings each", "Resident MB"], rows),
        measures=[
            measure("Memory after ten times the readings", by_length[-1] / by_length[0]),
            measure("Memory per added asset, up to 100,000 against up to 10,000", each[1] / each[0]),
        ],
    )
