"""From single lives to a fleet's stream of readings."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from streamrul.arrays import Array, Arrays
from streamrul.config.fleet import Fleet
from streamrul.config.load import parse_fleet
from streamrul.config.table import parse_table
from streamrul.errors import InputError, suggestion
from streamrul.records import MARKED_BAD, Event, Readings
from streamrul_simulators import capacitor, crack, fuel_cell, indicator, plant_filter
from streamrul_simulators.case import Run
from streamrul_simulators.faults import with_faults
from streamrul_simulators.plant import Plant, in_plant
from streamrul_simulators.troubles import BAD, QUALITY

CASES = {
    "capacitor": capacitor.CASE,
    "filter": plant_filter.CASE,
    "indicator": indicator.CASE,
    "fuel-cell": fuel_cell.CASE,
    "crack": crack.CASE,
}
_EVENT_NAMES = {int(Event.FAILURE): "failure", int(Event.REPLACEMENT): "replacement"}
_WEAR, _SENSOR, _FAULTS = range(3)


@dataclass(frozen=True)
class Simulation:
    case: str
    frame: pl.DataFrame
    """asset, time, the signals and event, in order of arrival. Null where not measured."""
    truth: pl.DataFrame
    """For each row of `frame`: true_rul, the true state that decides the failure, and `in_plant`'s truth."""
    lives: pl.DataFrame
    """asset, life, start, failure (its true time, even where censored), end (last seen), censored."""

    def readings(self, fleet: Fleet) -> Readings:
        return readings_of(self.frame, fleet)

    def true_rul(self, assets: Sequence[str], times: Sequence[float] | Array) -> Array:
        """Time to the failure of the life each asset was in; NaN before its first, or for a stranger."""
        asked = pl.DataFrame(
            {"asset": pl.Series(assets, dtype=pl.String), "time": np.asarray(times, np.float64)}
        ).with_row_index()
        found = asked.sort("time").join_asof(
            self.lives.sort("start"), left_on="time", right_on="start", by="asset", check_sortedness=False
        )
        found = found.sort("index")
        return np.maximum((found["failure"] - found["time"]).to_numpy(), 0.0)


def readings_of(frame: pl.DataFrame, fleet: Fleet) -> Readings:
    absent = np.full(len(frame), np.nan)
    values = np.column_stack([frame[name].to_numpy() if name in frame else absent for name in fleet.signals])
    if QUALITY in frame:
        values[(frame[QUALITY] == BAD).to_numpy()[:, None] & ~np.isnan(values)] = MARKED_BAD
    codes = {event.name.lower(): int(event) for event in Event}
    return Readings.of(
        frame["asset"].to_list(),
        frame["time"].to_numpy(writable=True),
        values,
        frame["event"].replace_strict(codes, default=0, return_dtype=pl.Int8).to_numpy(writable=True),
    )


def simulate(case: str, assets: int, seed: int, **options: Any) -> Simulation:
    """Asset i's lives depend on (seed, i) alone, whatever the number of assets and the sampling."""
    if case not in CASES:
        raise InputError(f"no case {case!r}; {suggestion(case, CASES)}")
    if assets < 1 or seed < 0:
        raise InputError("simulate at least one asset, with a seed of 0 or more")
    model = CASES[case]
    settings: Any = parse_table(model.options, options, case)

    def random(asset: int, life: int, purpose: int) -> np.random.Generator:
        key = (zlib.crc32(case.encode()), asset, life, purpose)
        return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))

    runs = {
        (asset, life): model.run(random(asset, life, _WEAR), random(asset, life, _SENSOR), settings)
        for asset in range(assets)
        for life in range(settings.lives)
    }
    durations = sorted(run.duration for run in runs.values())
    followed = durations[min(settings.complete or len(runs), len(runs)) - 1]
    names = pl.Series("asset", [f"{model.noun}-{asset}" for asset in range(assets)])
    signals = list(runs[0, 0].signals)
    parts, lives, end = [], [], 0.0
    for (asset, life), run in runs.items():
        start = end + settings.interval if life else 0.0
        censored = run.duration > followed
        end = start + min(run.duration, followed)
        event = Event.REPLACEMENT if censored else Event.FAILURE
        if not settings.events or (censored and life == settings.lives - 1):
            event = Event.NONE
        rows = with_faults(
            random(asset, life, _FAULTS), _rows(run, start, followed, event), signals, settings
        )
        count = len(rows["time"])
        parts.append(
            rows | {"asset": np.full(count, asset, np.int32), "life": np.full(count, life, np.int32)}
        )
        lives.append((names[asset], life, start, start + run.duration, rows["time"][-1], censored))

    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    table = pl.DataFrame(columns, nan_to_null=True)[np.argsort(columns["arrival"], kind="stable")]
    frame = table.select(
        names.gather(table["asset"]),
        "time",
        *signals,
        pl.col("event").replace_strict(_EVENT_NAMES, default=None, return_dtype=pl.String),
    )
    rig = Simulation(
        case,
        frame,
        table.select("true_rul", pl.col("state").alias(model.state)),
        pl.DataFrame(lives, ["asset", "life", "start", "failure", "end", "censored"], orient="row"),
    )
    return rig if settings.is_rig else _moved_to_plant(rig, table["life"], settings, seed)


def _moved_to_plant(rig: Simulation, life: pl.Series, plant: Plant, seed: int) -> Simulation:
    fleet = parse_fleet(rig.case, {"preset": rig.case})
    rows = in_plant(rig.frame.hstack(rig.truth).with_columns(true_life=life), fleet, plant, seed)
    time = pl.col("true_time")
    times = rows.group_by("asset", life="true_life").agg(
        start=time.min(), failure=(time + pl.col("true_rul")).last(), end=time.max()
    )
    lives = rig.lives.update(times.cast({"life": pl.Int64}), on=["asset", "life"])
    return Simulation(rig.case, rows.drop("^true_.*$"), rows.select("^true_.*$"), lives)


def _rows(run: Run, start: float, followed: float, event: Event) -> Arrays:
    """A life's columns up to the age `followed`. An event between two samples gets a row of its own."""
    last = min(run.duration, followed)
    kept = run.age <= last
    age = run.age[kept].astype(np.float64)
    columns = {name: column[kept] for name, column in (run.signals | {"state": run.state}).items()}
    if event and last - age[-1] > 1e-9:
        age = np.r_[age, last]
        columns = {name: np.r_[column, np.nan] for name, column in columns.items()}
    events = np.zeros(len(age), np.int8)
    if event:
        age[-1], events[-1] = last, event
    return {"time": start + age, **columns, "event": events, "true_rul": run.duration - age}
