"""The fleets that are measured: a config, models fitted at its defaults, and messages to stream."""

import hashlib
import os
import sys
import tomllib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any, ClassVar

import polars as pl

import streamrul
import streamrul_simulators
from streamrul.config.fleet import Fleet
from streamrul.config.load import parse_config
from streamrul.engine.model import FleetModel
from streamrul.formats.files.reader import read_batch
from streamrul.training.fit import fit_fleet
from streamrul.training.store import load_models, save_model
from streamrul_simulators import simulate
from streamrul_simulators.export import messages

CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "streamrul" / "speed"
Message = tuple[bytes, bytes]
_HISTORY_SEED, _LIVE_SEED = 1, 2
_FITTING = ("conditioning", "config", "fusion", "members", "training")


@dataclass(frozen=True)
class Workload:
    name: str
    config: str  # TOML with one fleet
    history: Callable[[], pl.DataFrame]
    live: Callable[[], pl.DataFrame]

    keep_models: ClassVar[bool] = False

    @cached_property
    def fleet(self) -> Fleet:
        return parse_config(tomllib.loads(self.config)).fleet()

    @cached_property
    def models(self) -> Path:
        """The folder of its models, fitted again whenever the code that makes them has changed."""
        folder = CACHE / self.name.replace(" ", "-")
        stamp, current = folder / "fitted-by.txt", _code_digest() + self.config
        if not stamp.exists() or not (self.keep_models or stamp.read_text() == current):
            print(f"fitting {self.name}", file=sys.stderr)
            batches = [read_batch(self.history(), self.fleet)]
            save_model(folder, self.fleet, fit_fleet(self.fleet, batches, workers=os.cpu_count() or 1))
            stamp.write_text(current)
        return folder

    @property
    def model(self) -> FleetModel:
        return load_models(self.models, [self.fleet])[self.fleet.name]


@cache
def _code_digest() -> str:
    package = Path(streamrul.__file__).parent
    folders = [Path(streamrul_simulators.__file__).parent, *(package / name for name in _FITTING)]
    files = sorted(
        path for folder in folders for path in folder.rglob("*") if path.suffix in (".py", ".toml")
    )
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


def simulated(
    case: str, lives: int, assets: int, name: str = "", table: str = "", **options: Any
) -> Workload:
    """`lives` in the history, made with `options`; `assets` streamed from new to failure."""
    return Workload(
        name or case,
        "[fleets.fleet]\n" + (table or f'preset = "{case}"\n'),
        lambda: simulate(case, lives, _HISTORY_SEED, **options).frame,
        cache(lambda: simulate(case, assets, _LIVE_SEED).frame),
    )


FUEL_CELL, CRACK, FILTER = (
    simulated("fuel-cell", 50, 1000),
    simulated("crack", 50, 3000),
    simulated("filter", 50, 60),
)
PRESETS = (
    FUEL_CELL,
    simulated("capacitor", 125, 3000, complete=45),
    FILTER,
    simulated("indicator", 1, 250),
    CRACK,
)
GENERIC = simulated(
    "fuel-cell",
    50,
    450,
    "no preset",
    'time_unit = "h"\nsignals = { voltage = {}, soh = { fails_above = 0.15 } }\n',
)


def keyed(frame: pl.DataFrame) -> list[Message]:
    return list(zip(frame["asset"].cast(pl.String).cast(pl.Binary).to_list(), messages(frame), strict=True))


def stacks(assets: int, start: int, stop: int) -> pl.DataFrame:
    """Hours `start` to `stop` of a fuel-cell fleet of any size: the simulated stacks, many times over."""
    frame = FUEL_CELL.live().filter(pl.col("time").is_between(start, stop, closed="left"))
    simulated_assets = FUEL_CELL.live()["asset"].n_unique()
    number = pl.col("asset").str.extract(r"(\d+)").cast(pl.Int64) + pl.col("copy") * simulated_assets
    copies = frame.join(pl.DataFrame({"copy": range(-(-assets // simulated_assets))}), how="cross")
    named = copies.filter(number < assets).with_columns(asset=pl.format("stack-{}", number))
    return named.drop("copy").sort("time", maintain_order=True)
