"""The whole daemon on the public data sets in the folder STREAMRUL_DATA, each with its own config."""

import os
from functools import cache
from pathlib import Path

import polars as pl

from benchmarks.speed.daemon import rates
from benchmarks.speed.report import section
from benchmarks.speed.workloads import Workload

_MESSAGES = 300_000


def _workload(folder: Path) -> Workload:
    def read(name: str) -> pl.DataFrame:
        return pl.read_csv(folder / name, infer_schema_length=None).with_columns(
            pl.col("asset").cast(pl.String)
        )

    def live() -> pl.DataFrame:
        """The live assets, copied under new names until there are enough messages to time."""
        frame = read("live.csv.gz")
        copies = [frame.with_columns(pl.col("asset") + f"-{at}") for at in range(1 + _MESSAGES // len(frame))]
        return pl.concat(copies).sort("time", maintain_order=True)

    return Workload(
        folder.name, (folder / "fleet.toml").read_text(), lambda: read("history.csv.gz"), cache(live)
    )


def run() -> str:
    histories = sorted(Path(os.environ.get("STREAMRUL_DATA", ".")).glob("*/history.csv.gz"))
    if not histories:
        raise FileNotFoundError("set STREAMRUL_DATA to the folder of public data sets")
    return section("Public data sets", rates(_workload(history.parent) for history in histories))
