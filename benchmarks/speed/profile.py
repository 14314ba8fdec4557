"""Where the CPU time of a fuel-cell update goes."""

import time

import numpy as np
import polars as pl

from benchmarks.papers.tables import table
from benchmarks.speed.daemon import ours
from benchmarks.speed.report import rough, section
from benchmarks.speed.rig import PARTITIONS
from benchmarks.speed.workloads import FUEL_CELL, keyed
from streamrul.daemon.input.partition_group import STEP
from streamrul.daemon.kafka import TopicPartition
from streamrul.daemon.kafka.batches import Packer
from streamrul.engine.engine import Engine
from streamrul.formats.messages.decoder import MessageDecoder
from streamrul.formats.output.json_lines import encode_lines

_STAGES = "Decoding", "The engine", "Encoding", "Batching and compressing the output"
_ROUNDS = 8


def run() -> str:
    fleet, live = FUEL_CELL.fleet, FUEL_CELL.live()
    share = live.filter(pl.col("asset").hash() % PARTITIONS == 0)  # one partition's assets
    values, packer = [value for _, value in keyed(share)], Packer("snappy", transactional=True)
    rounds = []
    for _ in range(_ROUNDS):  # the first loads the kernels
        decoder, engine, marks = MessageDecoder(fleet, in_bulk=True), Engine(fleet, FUEL_CELL.model), []
        for start in range(0, len(values), STEP):
            times = [time.process_time()]
            readings = decoder.decode(values[start : start + STEP]).readings
            times.append(time.process_time())
            updates = engine.step(readings)
            times.append(time.process_time())
            lines = encode_lines(updates)
            times.append(time.process_time())
            packer.pack_lines(TopicPartition("", 0), updates.assets, lines)
            marks.append([*times, time.process_time()])
        rounds.append(np.diff(marks).sum(0) / len(values))
    costs, daemon = dict(zip(_STAGES, np.min(rounds, 0), strict=True)), ours(FUEL_CELL)
    whole = 1 / daemon.throughput.rate
    costs["The event loop: sockets, transactions, monitoring"] = (
        daemon.loop_seconds / daemon.throughput.messages
    )
    costs["The remainder: reading batches, the journal, snapshots"] = whole - sum(costs.values())
    costs["The whole daemon"] = whole
    rows = [[name, rough(1e6 * cost), f"{cost / whole:.0%}"] for name, cost in costs.items()]
    return section("Where the time goes", table(["Fuel-cell update", "µs", "Share"], rows))
