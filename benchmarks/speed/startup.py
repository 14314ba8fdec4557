"""How soon the commands answer, with nothing compiled and with all, and what a second core gives.

STREAMRUL_BASELINE may name the `streamrul` command of another release, which is then timed beside this one.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from benchmarks.papers.tables import table
from benchmarks.speed.report import holds, rough, section
from benchmarks.speed.workloads import FUEL_CELL, simulated, stacks

_TRIES = 2  # the best counts
_FIT = "fit", "cells.toml", "history.csv", "--out", "models"
_REPLAY = "replay", "cells.toml", "--models", "models"


class _Release:
    """A command, with a folder and a cache of kernels to itself."""

    def __init__(self, command: Sequence[str], folder: Path) -> None:
        self._command, self.folder = command, folder
        folder.mkdir()
        (folder / "cells.toml").write_text(FUEL_CELL.config)
        FUEL_CELL.history().write_csv(folder / "history.csv")
        simulated("fuel-cell", 4, 0, interval=50).history().write_csv(folder / "few.csv")
        stacks(2, 0, 1000).write_csv(folder / "short.csv")
        self.seconds(*_FIT)
        self.seconds(*_REPLAY, "short.csv")

    def seconds(self, *arguments: str, is_cold: bool = False, until: str = "", cores: int = 0) -> float:
        """By the clock, to the command's end or to the first line with `until`."""
        kernels = tempfile.mkdtemp(dir=self.folder) if is_cold else str(self.folder / "kernels")
        allowed = sorted(os.sched_getaffinity(0))[: cores or None]
        started, seconds = time.monotonic(), None
        with subprocess.Popen(
            ["taskset", "-c", ",".join(map(str, allowed)), *self._command, *arguments],
            cwd=self.folder,
            env=os.environ | {"NUMBA_CACHE_DIR": kernels},
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
        ) as process:
            for line in process.stdout or ():
                if until and seconds is None and re.search(until, line):
                    seconds = time.monotonic() - started
                    process.terminate()
        if seconds is None and (until or process.returncode):
            raise RuntimeError(f"{self._command[0]} {arguments[0]} failed")
        return seconds or time.monotonic() - started


_TIMED: dict[str, Callable[[_Release], float]] = {
    "Nothing compiled: the demo's first RUL": lambda it: it.seconds("demo", is_cold=True, until=r"RUL \d"),
    "Nothing compiled: its five fleets, fitted and through Kafka": lambda it: it.seconds(
        "demo", is_cold=True, until="^Status page"
    ),
    "Nothing compiled: `replay` of 2,000 readings": lambda it: it.seconds(
        *_REPLAY, "short.csv", is_cold=True
    ),
    "`replay` of 2,000 readings": lambda it: it.seconds(*_REPLAY, "short.csv"),
    "`fit`, 50 fuel cells": lambda it: it.seconds(*_FIT),
    "`fit`, 4 fuel cells of about 20 readings": lambda it: it.seconds(*_FIT[:2], "few.csv", "--out", "few"),
    "`evaluate`, 50 fuel cells, 5 folds": lambda it: it.seconds("evaluate", "cells.toml", "history.csv"),
    "`--help`": lambda it: it.seconds("--help"),
}


def _by_cores(release: _Release) -> tuple[list[list[str]], list[list[str]]]:
    stacks(2000, 0, 1000).write_csv(release.folder / "long.csv")
    commands = {
        "`fit`, 50 fuel cells": _FIT,
        "`replay` of two million readings": (*_REPLAY, "long.csv", "--out", os.devnull),
    }
    rows = []
    for title, arguments in commands.items():
        tries = [[release.seconds(*arguments, cores=cores) for cores in (1, 2)] for _ in range(2 * _TRIES)]
        one, two = map(min, zip(*tries, strict=True))
        rows.append([title, rough(one), rough(two), f"{one / two:.2f}×"])
    written = set()
    for cores in (1, 2):
        release.seconds(*_FIT, cores=cores)
        release.seconds(*_REPLAY, "history.csv", "--out", "out.jsonl", cores=cores)
        written.add(tuple((release.folder / it).read_bytes() for it in ("models/manifest.json", "out.jsonl")))
    return rows, [holds("`fit` and `replay` write the same bytes on one core and on two", len(written) == 1)]


def run() -> str:
    commands = {"Seconds": [sys.executable, "-m", "streamrul"]}
    if baseline := os.environ.get("STREAMRUL_BASELINE"):
        commands["Baseline"] = [baseline]
    with tempfile.TemporaryDirectory(prefix="streamrul-speed-") as folder:
        releases, rows = [_Release(it, Path(folder, name)) for name, it in commands.items()], []
        for title, timed in _TIMED.items():
            tries = [[timed(release) for release in releases] for _ in range(_TRIES)]
            ours, *others = map(min, zip(*tries, strict=True))
            rows.append([title, rough(ours), *(f"{rough(other)} ({ours / other:.2f}×)" for other in others)])
        by_cores, measures = _by_cores(releases[0])
    return section(
        "Commands",
        table(["Command", *commands], rows),
        table(["Seconds", "One core", "Two cores", "Gain"], by_cores),
        measures=measures,
    )
