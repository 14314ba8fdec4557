"""Arguments that several commands share."""

import os
from pathlib import Path
from typing import Annotated

import typer

ConfigArgument = Annotated[Path, typer.Argument(metavar="CONFIG", help="The TOML config.")]
FleetOption = Annotated[
    str | None, typer.Option("--fleet", metavar="NAME", help="Which fleet, where the config has several.")
]
ModelsOption = Annotated[
    Path | None,
    typer.Option("--models", metavar="DIR", help="A folder written by `fit`. Without it, start cold."),
]
PairsOption = Annotated[
    Path | None,
    typer.Option(
        "--pairs", metavar="FILE", help="Columns `state` and `measurement`, for a learned measurement model."
    ),
]
WorkersOption = Annotated[
    int, typer.Option("--workers", min=0, help="Cores to use; 0 is all. The result is the same.")
]


def worker_count(asked: int) -> int:
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return asked or available or 1
