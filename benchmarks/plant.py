"""Accuracy on a plant floor: `python -m benchmarks.plant [CASE...] [--only BEHAVIOUR...] [--models DIR]`.

Prints a Markdown table. Each reading is scored by the update that stands once the engine has been given it.
"""

import argparse
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from benchmarks.accuracy import HISTORIES, PUBLIC_SETS
from streamrul.config.fleet import Fleet
from streamrul.config.load import load_config, parse_fleet
from streamrul.engine.engine import Engine
from streamrul.engine.model import FleetModel
from streamrul.errors import InputError
from streamrul.records import P10, P50, P90, Flag, Status
from streamrul.training.fit import fit_fleet
from streamrul.training.score import life_coverage, life_error, scored
from streamrul.training.store import load_models, save_model
from streamrul_simulators import CASES, simulate
from streamrul_simulators.plant import Plant, in_plant, left_out
from streamrul_simulators.simulation import readings_of
from streamrul_simulators.stops import FULL_SPEED, SPEED
from streamrul_simulators.troubles import TROUBLES

# Nothing in these can be left out, so they are compared with the clean readings.
EVENTS = ("outage", "recalibration", "repair")
BAD_READINGS = tuple(name for name in TROUBLES if name not in EVENTS)
# Two lives to an asset: (the plant, whether an event ends the first).
SECOND_LIVES = {
    "counter": (Plant(counter=True), True),
    "counter-no-event": (Plant(counter=True), False),
    "wild-restart": (Plant(trouble=("first-sentinels",)), False),
    "frozen-again": (Plant(trouble=("frozen-for-good",)), True),
}
STOPS: dict[str, dict[str, Any]] = {
    "shifts": {"stops": "shifts"},
    "weekends": {"stops": "weekends", "idle": "held"},
    "random": {"stops": "random", "idle": "fading"},
    "silent-shifts": {"stops": "shifts", "idle": "silent"},
    "standstill": {"stops": "standstill"},
}
GROUPS = {"bad": BAD_READINGS, "events": EVENTS, "lives": tuple(SECOND_LIVES), "stops": tuple(STOPS)}
BEHAVIOURS = ("clean", *(name for names in GROUPS.values() for name in names))
# Where a day of 24 readings would make stops so many that they average out.
DAYS = {"filter": 24.0, "air-filters": 12.0, "hust-batteries": 96.0}
BAD_RATIO, DECLARED_RATIO, FOUND_RATIO, LEAST_COVERAGE, MOST_FLAGGED = 1.15, 1.2, 1.5, 0.7, 0.01
READINGS_PER_STEP = 50_000
HEADER = (
    "| Case | Behaviour | Error | Against | Ratio | Coverage | Falsely failed | Falsely replaced "
    "| `sensor_fault` | Note |\n" + "|---" * 10 + "|"
)


@dataclass
class Bench:
    """One case: its rig readings with their truth, and its fits."""

    name: str
    fleet: Fleet
    history: pl.DataFrame
    live: pl.DataFrame
    arguments: argparse.Namespace
    fits: dict[str, FleetModel] = field(default_factory=dict)

    def model(self, label: str, fleet: Fleet, history: pl.DataFrame) -> FleetModel | None:
        if self.arguments.cold or label in self.fits:
            return self.fits.get(label)
        kept = self.arguments.models and self.arguments.models / f"{self.name}-{label}-{self.arguments.seed}"
        if kept and kept.exists():
            self.fits[label] = load_models(kept, [fleet])[fleet.name]
        else:
            self.fits[label] = fit_fleet(fleet, [readings_of(history, fleet)])
            if kept:
                save_model(kept, fleet, self.fits[label])
        return self.fits[label]

    def in_plant(self, plant: Plant) -> tuple[pl.DataFrame, pl.DataFrame]:
        """The history and the live readings, each with draws of its own."""
        seed = 2 * self.arguments.seed
        return in_plant(self.history, self.fleet, plant, seed), in_plant(
            self.live, self.fleet, plant, seed + 1
        )

    def under_clean_fit(self, rows: pl.DataFrame) -> pl.DataFrame:
        return standing_updates(self.fleet, self.model("clean", self.fleet, self.history), rows)

    @cached_property
    def clean(self) -> pl.DataFrame:
        return self.under_clean_fit(self.live)


def load_case(name: str, arguments: argparse.Namespace) -> Bench:
    if name in CASES:
        fleet = parse_fleet("fleet", {"preset": name})
        count, options = HISTORIES.get(name, (1, {}))
        past = simulate(name, count, 200 * arguments.seed, **options)
        fresh = simulate(name, arguments.lives, 200 * arguments.seed + 1, events=False)
        history, live = (each.frame.with_columns(each.truth["true_rul"]) for each in (past, fresh))
    else:
        folder = arguments.data / name
        fleet = load_config(folder / "fleet.toml").fleet()
        types = dict.fromkeys(["time", "failure_time", *fleet.signals], pl.Float64)
        history, live, truth = (
            pl.read_csv(folder / file, infer_schema=False, schema_overrides=types)
            for file in ("history.csv.gz", "live.csv.gz", "truth.csv")
        )
        history = history.with_columns(true_rul=pl.col("time").max().over("asset") - pl.col("time"))
        live = live.join(truth.head(arguments.lives), "asset", maintain_order="left").with_columns(
            event=pl.lit(None, pl.String), true_rul=pl.col("failure_time") - pl.col("time")
        )
    age = live.select(pl.col("time") - pl.col("time").first().over("asset")).to_series().to_numpy()
    live = live.with_row_index("reading").with_columns(
        scored=scored(age, age + live["true_rul"].to_numpy()), rig_rul="true_rul", true_life=0
    )
    return Bench(name, fleet, history.with_columns(true_life=0), live, arguments)


def standing_updates(fleet: Fleet, model: FleetModel | None, rows: pl.DataFrame) -> pl.DataFrame:
    """The rows, each with its asset's latest update."""
    engine, readings, parts = Engine(fleet, model), readings_of(rows, fleet), []
    for start in range(0, len(rows), READINGS_PER_STEP):
        updates = engine.step(readings.take(slice(start, start + READINGS_PER_STEP)))
        columns = {
            "position": start + updates.source.astype(np.int64),
            "life": updates.life,
            "failed": updates.status == Status.FAILED,
            "flagged": updates.flags & Flag.SENSOR_FAULT > 0,
            **dict(zip(("p10", "p50", "p90"), updates.quantiles[:, [P10, P50, P90]].T, strict=True)),
        }
        parts.append(pl.DataFrame(columns).unique("position", keep="last"))
    published = pl.concat(parts)
    joined = rows.with_columns(position=pl.int_range(pl.len())).join(
        published, "position", "left", maintain_order="left"
    )
    return joined.with_columns(pl.col(published.columns).forward_fill().over("asset"))


def scores(rows: pl.DataFrame) -> tuple[float, float]:
    """Error and coverage, averaged over each life and then over lives."""
    each = []
    for life in rows.filter("scored").partition_by("asset", "true_life"):
        low, median, high, truth = life.select("p10", "p50", "p90", "true_rul").to_numpy().T
        each.append((life_error(median, truth), life_coverage(low, high, truth)))
    error, coverage = np.mean(each, 0)
    return float(error), float(coverage)


def false_verdicts(rows: pl.DataFrame) -> list[set[tuple[str, int]]]:
    """The lives that stand as failed at their last scored reading, and those with a wrong life number."""
    last = rows.filter("scored").group_by("asset", "true_life").last()
    verdicts = (pl.col("failed"), pl.col("life") != pl.col("true_life"))
    return [set(last.filter(wrong).select("asset", "true_life").iter_rows()) for wrong in verdicts]


def compared(
    rows: pl.DataFrame, against: pl.DataFrame, most: float, least_coverage: float = 0.0, note: str = ""
) -> str:
    """Both on the same readings. Verdicts count where `against` has them right. Misses are bold."""
    both = pl.col("reading").is_in(
        np.intersect1d(rows.filter("scored")["reading"], against.filter("scored")["reading"])
    )
    rows, against = (each.with_columns(scored=pl.col("scored") & both) for each in (rows, against))
    (error, coverage), (usual, _) = scores(rows), scores(against)
    wrong = [len(own - theirs) for own, theirs in zip(*map(false_verdicts, (rows, against)), strict=True)]
    cells = [
        f"{error:.3f}",
        f"{usual:.3f}",
        marked(f"{error / usual:.2f}", error > most * usual),
        marked(f"{coverage:.0%}", coverage < least_coverage),
        *(marked(str(count), count > 0) for count in wrong),
        f"{rows['flagged'].mean():.1%}",
        note,
    ]
    return " | ".join(cells)


def marked(text: str, missed: bool) -> str:
    return f"**{text}**" if missed else text


def clean(bench: Bench) -> str:
    (error, coverage), flagged = scores(bench.clean), bench.clean["flagged"].to_numpy().astype(bool).mean()
    failed, replaced = map(len, false_verdicts(bench.clean))
    share = marked(f"{flagged:.2%}", flagged >= MOST_FLAGGED)
    lives = bench.live["asset"].n_unique()
    return f"{error:.3f} | | | {coverage:.0%} | {failed} | {replaced} | {share} | {lives} lives"


def bad_readings(bench: Bench, name: str) -> str:
    history, live = bench.in_plant(Plant(trouble=(name,)))
    fleet = bench.fleet
    if not bench.arguments.bad_history:
        rows, against = bench.under_clean_fit(live), bench.under_clean_fit(left_out(live, fleet))
        return compared(rows, against, BAD_RATIO, note=on_sound_readings(rows, against))
    with_them = standing_updates(fleet, bench.model(name, fleet, history), live)
    model = bench.model(f"{name}-left-out", fleet, left_out(history, fleet))
    return compared(with_them, standing_updates(fleet, model, left_out(live, fleet)), BAD_RATIO)


def on_sound_readings(rows: pl.DataFrame, against: pl.DataFrame) -> str:
    """A run past the limit counts as a failure while it lasts, so this shows what it leaves behind."""
    sound = pl.col("reading").is_in(rows.filter(pl.col("true_fault").is_null())["reading"].implode())
    errors = [scores(each.with_columns(scored=pl.col("scored") & sound))[0] for each in (rows, against)]
    return f"{errors[0] / errors[1]:.2f} on the sound readings"


def foreseeable(rows: pl.DataFrame) -> pl.DataFrame:
    """Nothing announces a repair or a lone standstill, so only the readings after it are scored."""
    return rows.with_columns(scored=pl.col("scored") & pl.col("true_rul").is_close(pl.col("rig_rul")))


def event(bench: Bench, name: str) -> str:
    _, live = bench.in_plant(Plant(trouble=(name,)))
    return compared(bench.under_clean_fit(foreseeable(live)), bench.clean, np.inf, note="against clean")


def second_lives(bench: Bench, name: str) -> str:
    """Every other asset becomes the next life of the one before it."""
    plant, announced = SECOND_LIVES[name]
    assets, pairs = bench.live.partition_by("asset"), []
    for first, second in zip(assets[::2], assets[1::2], strict=False):
        if announced:
            first = first.with_columns(first["event"].clone().scatter(len(first) - 1, "replacement"))
        later = 2 * first["time"][-1] - first["time"][-2] - second["time"][0]
        pairs += [
            first,
            second.with_columns(pl.col("time") + later, asset=pl.lit(first["asset"][0]), true_life=1),
        ]
    live = in_plant(pl.concat(pairs), bench.fleet, plant, bench.arguments.seed)
    against = left_out(live, bench.fleet).with_columns(time="true_time")
    return compared(bench.under_clean_fit(live), bench.under_clean_fit(against), BAD_RATIO)


def stops(bench: Bench, name: str) -> Iterator[tuple[str, str]]:
    lone = name == "standstill"
    history, live = bench.in_plant(Plant(**STOPS[name], **({} if lone else {"day": DAYS.get(bench.name)})))
    live = foreseeable(live) if lone else live
    note = "" if lone else f"clean RUL over true use: {known_use_error(bench, live):.3f}"
    table = bench.fleet.model_dump(exclude_unset=True, exclude={"name"})
    table["signals"][SPEED] = {"role": "condition"}
    ways = {"undeclared": ({}, FOUND_RATIO)}
    if not live["true_running"].all():  # with no readings in a stop, there is nothing to declare
        ways["declared"] = ({"running": {"signal": SPEED, "above": FULL_SPEED / 10}}, DECLARED_RATIO)
    for way, (keys, most) in ways.items():
        if bench.arguments.stops not in (None, way):
            continue
        try:
            fleet = parse_fleet(bench.fleet.name, table | keys)
            rows = standing_updates(fleet, bench.model(f"{name}-{way}", fleet, history), live)
        except InputError as error:
            yield f"{name}, {way}", f"| | | | | | | **{error}**"
        else:
            yield f"{name}, {way}", compared(rows, bench.clean, most, LEAST_COVERAGE, note)


def known_use_error(bench: Bench, live: pl.DataFrame) -> float:
    """What the clean predictions would score, stretched by each asset's true share of running time."""
    stretch = (pl.col("true_rul").first() / pl.col("true_rul_running").first()).over("asset")
    joined = live.join(bench.clean.select("reading", "p10", "p50", "p90"), "reading", maintain_order="left")
    return scores(joined.with_columns(pl.col("p10", "p50", "p90") * stretch))[0]


def results(bench: Bench, name: str) -> Iterator[tuple[str, str]]:
    if name in STOPS:
        yield from stops(bench, name)
    elif name == "clean":
        yield name, clean(bench)
    else:
        run = event if name in EVENTS else second_lives if name in SECOND_LIVES else bad_readings
        yield name, run(bench, name)


def main() -> None:
    cases = [*CASES, *PUBLIC_SETS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"from {', '.join(cases)}")
    parser.add_argument("--only", nargs="+", choices=[*GROUPS, *BEHAVIOURS], default=BEHAVIOURS)
    parser.add_argument("--stops", choices=["declared", "undeclared"], help="by default both")
    parser.add_argument("--models", type=Path, help="keep the fits here; delete them when `fit` changes")
    parser.add_argument("--lives", type=int, default=50, help="live assets of each case, at most")
    parser.add_argument("--cold", action="store_true", help="fit nothing")
    parser.add_argument("--bad-history", action="store_true", help="put the bad readings in the history too")
    parser.add_argument("--data", type=Path, default=os.environ.get("STREAMRUL_DATA", "../shared/data"))
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(cases):
        parser.error(f"no case {unknown.pop()!r}")
    if arguments.lives < 2:
        parser.error("--lives must be at least 2")
    print(HEADER)
    for case in arguments.cases or cases:
        if case in PUBLIC_SETS and not (arguments.data / case).is_dir():
            print(f"| {case} | skipped: there is no folder {arguments.data / case} |")
            continue
        bench = load_case(case, arguments)
        for name in (name for chosen in arguments.only for name in GROUPS.get(chosen, [chosen])):
            for label, cells in results(bench, name):
                print(f"| {case} | {label} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
