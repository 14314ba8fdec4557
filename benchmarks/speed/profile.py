"""Where the CPU time of a fuel-cell update goes."""

import cProfile
import pstats
import time
from collections import Counter
from pathlib import Path

import streamrul
from benchmarks.papers.tables import table
from benchmarks.speed.daemon import ours
from benchmarks.speed.report import rough, section
from benchmarks.speed.workloads import FUEL_CELL, keyed
from streamrul.daemon.input.partition_group import STEP
from streamrul.engine.engine import Engine
from streamrul.formats.messages.decoder import MessageDecoder
from streamrul.formats.output.json_lines import encode_updates

_PACKAGE = Path(streamrul.__file__).parent
_SMALL = 0.01  # of the whole


def _by_file(profiler: cProfile.Profile) -> Counter[str]:
    """Each source file's own time. A kernel counts for the file that calls it from Python."""
    seconds: Counter[str] = Counter()
    for (file, _, _), (_, _, own, _, _) in pstats.Stats(profiler).stats.items():  # type: ignore[attr-defined]
        is_ours = Path(file).is_relative_to(_PACKAGE)
        seconds[f"`{Path(file).relative_to(_PACKAGE)}`" if is_ours else "Libraries' Python code"] += own
    return seconds


def run() -> str:
    values = [value for _, value in keyed(FUEL_CELL.live())]
    decoder, engine = MessageDecoder(FUEL_CELL.fleet), Engine(FUEL_CELL.fleet, FUEL_CELL.model)
    profiler = cProfile.Profile(time.process_time, builtins=False)
    for start in range(0, len(values), STEP):
        if start == STEP:  # the first step loads the kernels
            profiler.enable()
        encode_updates(engine.step(decoder.decode(values[start : start + STEP]).readings))
    profiler.disable()
    daemon = ours(FUEL_CELL)
    whole, loop = 1 / daemon.throughput.rate, daemon.loop_seconds / daemon.throughput.messages
    costs = {name: seconds / (len(values) - STEP) for name, seconds in _by_file(profiler).most_common()}
    shown = {name: cost for name, cost in costs.items() if cost >= _SMALL * whole}
    shown["Other files"] = sum(costs.values()) - sum(shown.values())
    shown["The event loop: sockets, transactions, monitoring"] = loop
    shown["The remainder: Kafka's record batches, the journal, snapshots"] = (
        whole - loop - sum(costs.values())
    )
    shown["The whole daemon"] = whole
    rows = [[name, rough(1e6 * cost), f"{cost / whole:.0%}"] for name, cost in shown.items()]
    return section("Where the time goes", table(["Fuel-cell update", "µs", "Share"], rows))
