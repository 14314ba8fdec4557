"""Cores, memory, partitions and broker traffic for fuel-cell fleets, from the other parts' measurements."""

import math

import numpy as np

from benchmarks.papers.tables import table
from benchmarks.speed.daemon import ours
from benchmarks.speed.partitions import live
from benchmarks.speed.report import rough, section
from benchmarks.speed.rig import PARTITIONS
from benchmarks.speed.scale import FLEETS, large_fleet
from benchmarks.speed.workloads import FUEL_CELL, keyed, stacks
from streamrul.engine.engine import Engine
from streamrul.formats.files.reader import read_batch
from streamrul.formats.output.json_lines import encode_updates

_HEADROOM = 2  # latency is measured at half of capacity


def run() -> str:
    small, large, frame = ours(FUEL_CELL), large_fleet(), stacks(50, 0, 600)
    updates = Engine(FUEL_CELL.fleet, FUEL_CELL.model).step(read_batch(frame, FUEL_CELL.fleet))
    reading_bytes = np.mean([len(value) for _, value in keyed(frame)])
    update_bytes = np.mean([len(value) for value in encode_updates(updates)])
    asset_bytes = (large.peak_bytes - large.resident_bytes[0]) / (FLEETS[-1] - FLEETS[0])
    rows = []
    paced = {assets: live(PARTITIONS, assets).throughput for assets in FLEETS[:2]}
    for assets in (*FLEETS, 1_000_000):
        measured = small if assets == FLEETS[0] else large
        cores = assets / paced.get(assets, large.throughput).rate
        daemons = max(math.ceil(_HEADROOM * cores), math.ceil(assets / FLEETS[-1]))
        memory = daemons * large.resident_bytes[0] + (assets - daemons * FLEETS[0]) * asset_bytes
        traffic = (rough(assets * size / 1e6) for size in (reading_bytes, update_bytes, measured.state_bytes))
        basis = "at this pace" if assets in paced else "in a backlog" if assets in FLEETS else "projected"
        rows.append([f"{assets:,}", f"{cores:.2g}", f"{memory / 1e9:.1f}", daemons, *traffic, basis])
    header = [
        "Assets",
        "Cores",
        "GB",
        "Daemons",
        "In MB/s",
        "Out MB/s",
        "State MB/s",
        "Measured",
    ]
    return section(
        "Sizing",
        "Fuel cells that each send a reading a second. Readings and updates are counted uncompressed.",
        table(header, rows),
    )
