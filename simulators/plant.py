"""From a test rig's readings to a plant's, for any fleet whose failure times are known."""

import zlib
from typing import Annotated, Any, Self

import numpy as np
import polars as pl
from pydantic import Field, PositiveFloat, field_validator, model_validator

from streamrul.config.fleet import Fleet
from streamrul.config.table import Table
from streamrul.errors import suggestion
from streamrul_simulators.stops import Idle, Pattern, draw_stops, with_stops
from streamrul_simulators.troubles import FEWEST_READINGS, QUALITY, TROUBLES, repaired

Share = Annotated[float, Field(ge=0, le=1)]
_TROUBLE_NAMES = (*TROUBLES, "repair")


class Plant(Table):
    stops: Pattern | None = None
    idle: Idle = "zero"
    day: PositiveFloat | None = None  # by default 24 readings
    counter: bool = False
    trouble: tuple[str, ...] = ()
    troubled: Share = 1.0  # of the lives, for each trouble

    @field_validator("trouble", mode="before")
    @classmethod
    def _split(cls, names: Any) -> Any:
        return [name.strip() for name in names.split(",")] if isinstance(names, str) else names

    @model_validator(mode="after")
    def _check_plant(self) -> Self:
        for name in self.trouble:
            if name not in _TROUBLE_NAMES:
                raise ValueError(f"no trouble {name!r}; {suggestion(name, _TROUBLE_NAMES)}")
        if self.stops in (None, "standstill") and {"idle", "day"} & self.model_fields_set:
            raise ValueError("idle and day need stops = shifts, weekends or random")
        if not self.trouble and "troubled" in self.model_fields_set:
            raise ValueError("troubled needs a trouble")
        return self

    @property
    def is_rig(self) -> bool:
        return not (self.stops or self.counter or self.trouble)


def in_plant(rows: pl.DataFrame, fleet: Fleet, plant: Plant, seed: int) -> pl.DataFrame:
    """`rows` has asset, time, the signals, event, true_life and true_rul; other columns are carried along.

    The result, in order of arrival, also has true_time, true_running and true_fault; with stops,
    speed and true_rul_running. What befalls an asset depends on its name, its rows and the seed alone.
    """
    assets = [_asset(own, fleet, plant, seed) for own in rows.partition_by("asset")]
    return pl.concat(assets).sort(pl.col("true_time").cum_max().over("asset"), maintain_order=True)


def left_out(rows: pl.DataFrame, fleet: Fleet) -> pl.DataFrame:
    """The same rows without what is wrong in them: no bad values, and no rows with a stray time."""
    fault = pl.col("true_fault").fill_null("")
    kept = [pl.when(~fault.is_in([name, QUALITY])).then(name) for name in fleet.signals if name in rows]
    return rows.filter(fault != "time").with_columns(kept).drop(QUALITY, strict=False)


def _asset(rows: pl.DataFrame, fleet: Fleet, plant: Plant, seed: int) -> pl.DataFrame:
    def random(purpose: str, life: int = 0) -> np.random.Generator:
        key = (zlib.crc32(rows["asset"][0].encode()), life, zlib.crc32(purpose.encode()))
        return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))

    def befalls(trouble: str, number: int, life: pl.DataFrame) -> bool:
        chosen = trouble in plant.trouble and random(f"whether {trouble}", number).random() < plant.troubled
        return chosen and len(life) >= FEWEST_READINGS

    lives, delay = [], 0.0
    for number, life in enumerate(rows.partition_by("true_life")):
        lived = repaired(random("repair", number), life) if befalls("repair", number, life) else life
        lives.append(lived.with_columns(pl.col("time") + delay, true_running=True))
        delay += lived["time"][-1] - life["time"][-1]

    if plant.stops:
        stops = draw_stops(random("stops"), plant.stops, lives, plant.day)
        signals = [name for name in fleet.signals if name in rows]
        idle = "silent" if plant.stops == "standstill" else plant.idle
        lives = [with_stops(random("idle", at), life, signals, stops, idle) for at, life in enumerate(lives)]

    for number, life in enumerate(lives):
        life = life.with_columns(true_time="time", true_fault=pl.lit(None, pl.String))
        if plant.counter:
            life = life.with_columns(pl.col("time") - pl.col("time").first())
        if "marked-bad" in plant.trouble:
            life = life.with_columns(pl.lit("Good").alias(QUALITY))
        for name, trouble in TROUBLES.items():
            if befalls(name, number, life):
                life = trouble(random(name, number), life, fleet)
        lives[number] = life
    return pl.concat(lives)
