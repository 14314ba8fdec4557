"""python -m benchmarks.papers [NAME...] [--seeds N]: our tables beside the papers', as Markdown."""

import argparse
import importlib
import sys
import time

EXPERIMENTS = ("capacitor", "filters", "indicator", "fuel_cell", "crack")
"""Modules of this package, each with `run(seeds: Sequence[int]) -> str`."""


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.papers", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"default: {', '.join(EXPERIMENTS)}")
    parser.add_argument("--seeds", type=int, default=5, metavar="N", help="run seeds 1 to N (default: 5)")
    arguments = parser.parse_args()
    names = [name.replace("-", "_") for name in arguments.names] or EXPERIMENTS
    for name in names:
        if name not in EXPERIMENTS:
            parser.error(f"no experiment {name!r}; choose from {', '.join(EXPERIMENTS)}")
    if arguments.seeds < 1:
        parser.error("--seeds must be at least 1")
    for name in names:
        started = time.process_time()
        report = importlib.import_module(f"benchmarks.papers.{name}").run(range(1, arguments.seeds + 1))
        print(f"## {name}\n\n{report}\n", flush=True)
        print(f"{name}: {time.process_time() - started:.0f} CPU-seconds", file=sys.stderr)


if __name__ == "__main__":
    main()
