"""Accuracy of the default settings: `python -m benchmarks.accuracy [--data DIR] [--seed N] [CASE...]`.

Prints Markdown tables. The public sets are skipped where their folder is absent.
"""

import argparse
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import polars as pl

from streamrul.arrays import Array
from streamrul.cli.options import worker_count
from streamrul.config.fleet import Fleet
from streamrul.config.load import load_config, parse_fleet
from streamrul.engine.model import FleetModel
from streamrul.evaluation.backtest import PredictedLife, coverage_of, error_of, predict
from streamrul.formats.files.reader import read_files
from streamrul.records import P10, P50, P90
from streamrul.training.fit import fit_fleet
from streamrul.training.score import life_coverage, life_error, scored
from streamrul_simulators import simulate

# case -> (error of age alone, error of boosted trees on causal features)
REFERENCES = {
    "fuel-cell": (0.309, 0.179),
    "capacitor": (0.477, 0.071),
    "crack": (0.412, 0.308),
    "filter": (1.007, 0.195),
    "indicator": (0.156, 0.054),
    "air-filters": (0.896, 0.128),
    "virkler-cracks": (0.227, 0.096),
    "hust-batteries": (0.511, 0.092),
    "turbofans-fd001": (0.283, 0.187),
    "turbofans-fd002": (0.320, 0.199),
}
HISTORIES = {
    "fuel-cell": (50, {}),
    "capacitor": (125, {"complete": 45}),
    "crack": (50, {}),
    "filter": (50, {}),
}
PUBLIC_SETS = list(REFERENCES)[5:]
FRESH_LIVES, RMSE_CAP = 100, 125
HEADER = "| Case | Age alone | Trees | Error | Coverage | Members |\n|---|---|---|---|---|---|"


def row(case: str, error: float, coverage: float, members: str) -> str:
    age_alone, trees = REFERENCES[case]
    return f"| {case} | {age_alone:.3f} | {trees:.3f} | **{error:.3f}** | **{coverage:.0%}** | {members} |"


def simulated(case: str, seed: int, lives: int, options: dict[str, int]) -> tuple[tuple[float, float], str]:
    fleet = parse_fleet("fleet", {"preset": case})
    model = fit_fleet(
        fleet, [simulate(case, lives, 2 * seed, **options).readings(fleet)], workers=worker_count(0)
    )
    fresh = simulate(case, FRESH_LIVES, 2 * seed + 1, events=False)
    found = predict(fleet, model, [fresh.readings(fleet)], worker_count(0), fresh.true_rul)
    return (error_of(found), coverage_of(found)), ", ".join(model.members)


def presets(cases: Sequence[str], seed: int, histories: int) -> Iterator[str]:
    for case in cases:
        count = 10 if case == "indicator" else histories
        runs = [simulated(case, 100 * seed + at, *HISTORIES.get(case, (1, {}))) for at in range(count)]
        scores = np.array([scores for scores, _ in runs])
        (lowest, narrowest), (highest, widest) = scores.min(0), scores.max(0)
        spread = f"error {lowest:.3f}-{highest:.3f}, coverage {100 * narrowest:.0f}-{widest:.0%}"
        yield row(case, *np.median(scores, 0), runs[0][1] + (f"; {spread}" if count > 1 else ""))


def live_lives(folder: Path, fleet: Fleet, model: FleetModel | None) -> list[PredictedLife]:
    failure = dict(pl.read_csv(folder / "truth.csv", schema_overrides={"asset": pl.String}).iter_rows())

    def true_rul(assets: Sequence[str], times: Array) -> Array:
        return np.array([failure.get(asset, np.nan) for asset in assets]) - times

    return predict(fleet, model, list(read_files([folder / "live.csv.gz"], fleet)), worker_count(0), true_rul)


def public_sets(cases: Sequence[str], data: Path, notes: list[str]) -> Iterator[str]:
    for case in cases:
        fleet = load_config(data / case / "fleet.toml").fleet()
        model = fit_fleet(
            fleet, list(read_files([data / case / "history.csv.gz"], fleet)), workers=worker_count(0)
        )
        lives = live_lives(data / case, fleet, model)
        scores = (error_of(lives), coverage_of(lives))
        yield row(case, *scores, ", ".join(model.members))
        if case.startswith("turbofans"):
            last = np.minimum([(life.median[-1], life.true_rul[-1]) for life in lives], RMSE_CAP)
            notes.append(f"- {case}: last-cycle RMSE **{np.sqrt(np.mean(np.diff(last) ** 2)):.1f}**")


def cold_start(folder: Path) -> str:
    scores = []
    for life in live_lives(folder, load_config(folder / "fleet.toml").fleet(), None):
        late = scored(life.age, life.duration) & (life.age >= life.duration / 2)
        band, truth = life.quantiles[late], life.true_rul[late]
        scores.append((life_error(band[:, P50], truth), life_coverage(band[:, P10], band[:, P90], truth)))
    error, coverage = np.nanmean(scores, 0)
    figures = f"error **{error:.3f}**, coverage **{coverage:.0%}**"
    return f"- {folder.name} with no history, second half of life: {figures}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"from {', '.join(REFERENCES)}, cold")
    parser.add_argument("--data", type=Path, default=os.environ.get("STREAMRUL_DATA", "../shared/data"))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--histories", type=int, default=5, help="report each preset's median over this many")
    arguments = parser.parse_args()
    cases, notes = arguments.cases or [*REFERENCES, "cold"], []
    if unknown := set(cases) - {*REFERENCES, "cold"}:
        parser.error(f"no case {unknown.pop()!r}")
    print(HEADER)
    for line in presets(
        [case for case in cases if case in (*HISTORIES, "indicator")], arguments.seed, arguments.histories
    ):
        print(line, flush=True)
    if not arguments.data.is_dir():
        print(f"\nThe public sets were skipped: there is no folder {arguments.data}.")
        return
    for line in public_sets([case for case in cases if case in PUBLIC_SETS], arguments.data, notes):
        print(line, flush=True)
    if "cold" in cases:
        notes.append(cold_start(arguments.data / "virkler-cracks"))
        notes.append(cold_start(arguments.data / "nasa-capacitors"))
    print("", *notes, sep="\n")


if __name__ == "__main__":
    main()
