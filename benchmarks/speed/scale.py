"""The cost of an update as the fleet, an asset's age and the history grow."""

import time
from functools import cache
from typing import NamedTuple

import numpy as np
import polars as pl

from benchmarks.speed.daemon import ours
from benchmarks.speed.report import measure, section
from benchmarks.speed.rig import Throughput, our_daemon
from benchmarks.speed.workloads import FUEL_CELL, Workload, keyed, simulated, stacks
from streamrul.daemon.input.partition_group import STEP
from streamrul.engine.engine import Engine
from streamrul.formats.files.reader import read_batch

FLEETS = (1_000, 10_000, 100_000)
_ENROLLING, _TIMED = 2, 20  # hours; in the second span each asset's state is saved about once
_LONG_HISTORY = simulated("fuel-cell", 500, 1, "fuel-cell from 500 lives")
_FINER, _HOURS = 10, 600


class LargeFleet(NamedTuple):
    resident_bytes: list[int]  # as the fleet reaches each size in FLEETS
    peak_bytes: float
    throughput: Throughput
    state_bytes: float  # written for each message


@cache
def large_fleet() -> LargeFleet:
    with our_daemon(FUEL_CELL) as rig:
        resident, known = [], pl.Series(dtype=pl.String)
        for assets in FLEETS:
            frame = stacks(assets, 0, _ENROLLING)
            rig.feed(keyed(frame.filter(~pl.col("asset").is_in(known.implode()))))
            resident.append(rig.resident_bytes())
            known = frame["asset"].unique()
        before = rig.state_bytes()
        throughput = rig.time_backlog(keyed(stacks(FLEETS[-1], _ENROLLING, _ENROLLING + _TIMED)))
        written = rig.state_bytes() - before
        return LargeFleet(
            resident, rig.consumer.peak_megabytes() * 2**20, throughput, written / throughput.messages
        )


def step_costs(workload: Workload, frame: pl.DataFrame) -> list[float]:
    """The engine's CPU-seconds per update, in each of the daemon's steps through the readings."""
    readings, model, costs = read_batch(frame, workload.fleet), workload.model, []
    Engine(workload.fleet, model).step(readings.take(slice(STEP)))  # loads the kernels
    engine = Engine(workload.fleet, model)
    for start in range(0, len(readings) - STEP + 1, STEP):
        batch = readings.take(slice(start, start + STEP))
        before = time.process_time()
        engine.step(batch)
        costs.append((time.process_time() - before) / STEP)
    return costs


def ageing() -> float:
    """Old assets' cost over young ones', in lives read ten times as often."""
    hourly = stacks(100, 0, _HOURS).drop("event")
    between = pl.DataFrame({"part": np.arange(_FINER) / _FINER})
    frame = hourly.join(between, how="cross").with_columns(
        pl.col("time") + pl.col("part"), pl.when(pl.col("part") == 0).then("soh")
    )
    tenths = np.array_split(step_costs(FUEL_CELL, frame.sort("time")), 10)
    return float(np.median(tenths[-1]) / np.median(tenths[0]))


def run() -> str:
    large, frame = large_fleet(), stacks(300, 0, 2000)
    usual, longer = (np.mean(step_costs(workload, frame)) for workload in (FUEL_CELL, _LONG_HISTORY))
    slowdown = ours(FUEL_CELL).throughput.rate / large.throughput.rate
    return section(
        "Scale",
        measures=[
            measure("Peak memory of a daemon with 100,000 fuel cells", large.peak_bytes / 1e9, " GB"),
            measure("Its cost per update, against 1,000", slowdown),
            measure("The engine's cost per update, readings 5,400-6,000 of a life against 0-600", ageing()),
            measure("The engine's cost per update, 500 past lives against 50", float(longer / usual)),
        ],
    )
