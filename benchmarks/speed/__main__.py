"""python -m benchmarks.speed [PART...]: speed and memory, as Markdown."""

import argparse
import importlib
import os
import platform
import signal
import sys
import time
import traceback
from pathlib import Path

PARTS = (
    "daemon",
    "partitions",
    "particles",
    "sensors",
    "schemas",
    "latency",
    "scale",
    "startup",
    "growth",
    "memory",
    "profile",
    "sizing",
)
"""Modules of this package, each with `run() -> str`."""
ON_REQUEST = ("public",)


def hardware() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    name = next((line.split(":")[1].strip() for line in lines if line.startswith("model name")), "unknown")
    return f"{name} ({platform.machine()}), {os.cpu_count()} cores, Python {platform.python_version()}"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"default: {', '.join(PARTS)}; also {', '.join(ON_REQUEST)}"
    )
    parser.add_argument(
        "--keep-models", action="store_true", help="use cached models although the code that fits has changed"
    )
    arguments = parser.parse_args()
    for part in arguments.parts:
        if part not in PARTS + ON_REQUEST:
            parser.error(f"no part {part!r}; choose from {', '.join(PARTS + ON_REQUEST)}")
    if sys.platform != "linux":
        parser.error("it reads CPU time and memory from Linux's /proc")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # unwinds, which stops the brokers and daemons
    # Before NumPy loads: its idle threads spin, and would count as CPU time.
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    from streamrul.cli.process import suit_batches

    suit_batches()  # as in the commands
    from benchmarks.speed.workloads import Workload

    Workload.keep_models = arguments.keep_models
    print(f"Measured on {hardware()}; load average {os.getloadavg()[0]:.1f} at the start.\n", flush=True)
    broken = []
    for part in arguments.parts or PARTS:
        started = time.monotonic()
        try:
            print(importlib.import_module(f"benchmarks.speed.{part}").run(), end="\n\n", flush=True)
        except Exception:  # the other parts' figures are still worth having
            traceback.print_exc()
            broken.append(part)
        print(f"{part}: {time.monotonic() - started:.0f} s", file=sys.stderr)
    if broken:
        sys.exit(f"could not measure: {', '.join(broken)}")


if __name__ == "__main__":
    main()
