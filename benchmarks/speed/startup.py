"""How soon the commands answer, and whether more cores change their results."""

import os
import select
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.papers.tables import table
from benchmarks.speed.report import holds, measure, section
from benchmarks.speed.workloads import CRACK, FUEL_CELL, stacks

_COMMAND = [sys.executable, "-m", "streamrul"]
_TRIES = 3
_NOTICE_WITHIN = 15.0  # seconds


def _seconds_to_first_line(*arguments: str | Path) -> float:
    started = time.monotonic()
    with subprocess.Popen([*_COMMAND, *arguments], stdout=subprocess.PIPE) as process:
        assert process.stdout is not None
        line, seconds = process.stdout.readline(), time.monotonic() - started
        process.stdout.read()
    if process.returncode or not line:
        raise RuntimeError(f"streamrul {arguments[0]} failed")
    return seconds


def _announces_compile(folder: Path, *arguments: str | Path) -> bool:
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "empty-cache")}
    command = [*_COMMAND, *arguments]
    with subprocess.Popen(
        command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
    ) as process:
        assert process.stderr is not None
        has_spoken = select.select([process.stderr], [], [], _NOTICE_WITHIN)[0]
        process.kill()
        return bool(has_spoken) and b"compil" in process.stderr.read().lower()


def _with_workers(workers: int, result: str | Path, *arguments: str | Path) -> tuple[float, bytes]:
    """Wall-clock seconds, and the bytes of the file that the command writes."""
    started = time.monotonic()
    subprocess.run([*_COMMAND, *arguments, "--workers", str(workers)], check=True, capture_output=True)
    seconds, written = time.monotonic() - started, Path(result).read_bytes()
    Path(result).unlink()
    return seconds, written


def run() -> str:
    with tempfile.TemporaryDirectory(prefix="streamrul-speed-") as name:
        folder = Path(name)
        cells, cracks = folder / "cells.toml", folder / "cracks.toml"
        short, long, history = folder / "short.csv", folder / "long.csv", folder / "history.csv"
        cells.write_text(FUEL_CELL.config)
        cracks.write_text(CRACK.config)
        stacks(10, 0, 100).write_csv(short)
        stacks(400, 0, 500).write_csv(long)
        CRACK.history().write_csv(history)
        replay = "replay", cells, "--models", FUEL_CELL.models
        help_seconds = min(_seconds_to_first_line("--help") for _ in range(_TRIES))
        replay_seconds = min(_seconds_to_first_line(*replay, short) for _ in range(_TRIES))
        measures = [
            measure("`--help` answers", help_seconds, " s"),
            measure("`replay` gives its first update", replay_seconds, " s"),
            holds("A first compile says so", _announces_compile(folder, *replay, short)),
        ]
        out = folder / "out.json"
        commands = {
            "`fit`, 50 cracks": (
                folder / "models" / "manifest.json",
                "fit",
                cracks,
                history,
                "--out",
                folder / "models",
            ),
            "`evaluate`, 50 cracks, 2 folds": (
                out,
                "evaluate",
                cracks,
                history,
                "--folds",
                "2",
                "--json",
                out,
            ),
            "`replay`, 200,000 readings": (out, *replay, long, "--out", out),
        }
        rows = []
        for title, (result, *arguments) in commands.items():
            (alone, expected), (together, written) = (
                _with_workers(count, result, *arguments) for count in (1, 0)
            )
            rows.append([title, f"{alone:.1f}", f"{together:.1f}"])
            measures.append(
                holds(f"{title.split(',')[0]} writes the same bytes on all cores", written == expected)
            )
    return section(
        "Commands", table(["Wall-clock seconds", "One core", "All cores"], rows), measures=measures
    )
