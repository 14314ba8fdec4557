"""Accuracy of the default settings: `python -m benchmarks.accuracy [--data DIR] [--seed N] [CASE...]`.

Prints Markdown tables. The public sets are skipped where their folder is absent.
"""

import argparse
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from benchmarks.papers.tables import table
from streamrul.arrays import Array
from streamrul.cli.options import worker_count
from streamrul.config.fleet import Fleet
from streamrul.config.load import load_config, parse_fleet
from streamrul.engine.model import FleetModel
from streamrul.evaluation import metrics
from streamrul.evaluation.backtest import PredictedLife, TrueRul, coverage_of, error_of, predict
from streamrul.evaluation.risk import outcomes_of, score_risk
from streamrul.formats.files.reader import read_files
from streamrul.records import P10, P50, P90, Readings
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
    "xjtu-cells": (1.90, 0.137),
    "milling-tools": (4.08, 0.574),
    "femto-bearings": (4.14, 1.83),
}
# case -> predicted over observed failures, AUC and Brier skill of boosted trees that classify the outcome
RISK_REFERENCES = {"backblaze-drives": (0.75, 0.858, 0.235), "azure-machines": (0.98, 0.943, 0.372)}
HISTORIES: dict[str, tuple[int, dict[str, int]]] = {
    "fuel-cell": (50, {}),
    "capacitor": (125, {"complete": 45}),
    "crack": (50, {}),
    "filter": (50, {}),
    "indicator": (1, {}),
}
PUBLIC_SETS = list(REFERENCES)[5:10]  # those with one split, and many lives that fail
POOLED = ("milling-tools", "femto-bearings")  # too few lives for one split
CASES = [*REFERENCES, *RISK_REFERENCES, "drift", "cold"]
FRESH_LIVES, RMSE_CAP = 100, 125
HORIZONS = (0.02, 0.05, 0.1, 0.25)  # in typical lives, where the fleet names none
BANDS = ((0.0005, 0.002), (0.005, 0.02), (0.05, 0.15), (0.4, 0.6))  # of p_fail
DRIFTS = (-0.4, -0.2, 0.0, 0.1, 0.2, 0.4)  # volts per 1,000 h; wear takes 0.9 V off over a life
WORKERS = worker_count(0)


class Trial(NamedTuple):
    fleet: Fleet
    model: FleetModel
    lives: list[PredictedLife]  # the censored ones too

    @property
    def failures(self) -> list[PredictedLife]:
        return [life for life in self.lives if life.failed]


def trial(
    fleet: Fleet, history: Sequence[Readings], live: Sequence[Readings], truth: TrueRul | None
) -> Trial:
    model = fit_fleet(fleet, history, workers=WORKERS)
    horizons = tuple(share * float(model.arrays["running/typical_life"][0]) for share in HORIZONS)
    fleet = fleet.model_copy(update={"horizons": fleet.horizons or horizons})
    return Trial(fleet, model, predict(fleet, model, live, WORKERS, truth, censored=True))


def simulated(case: str, seed: int) -> Trial:
    fleet, (lives, options) = parse_fleet("fleet", {"preset": case}), HISTORIES[case]
    history = simulate(case, lives, 2 * seed, **options)
    fresh = simulate(case, FRESH_LIVES, 2 * seed + 1, events=False)
    return trial(fleet, [history.readings(fleet)], [fresh.readings(fleet)], fresh.true_rul)


def read(folder: Path, name: str) -> tuple[Fleet, list[Readings]]:
    fleet = load_config(folder / "fleet.toml").fleet()
    return fleet, list(read_files([folder / f"{name}.csv.gz"], fleet))


def failure_times(folder: Path) -> dict[str, float]:
    return dict(pl.read_csv(folder / "truth.csv", schema_overrides={"asset": pl.String}).iter_rows())


def truth_of(folder: Path) -> TrueRul:
    failure = failure_times(folder)
    return lambda assets, times: np.array([failure.get(asset, np.nan) for asset in assets]) - times


def public(folder: Path) -> Iterator[Trial]:
    (fleet, history), (_, live) = read(folder, "history"), read(folder, "live")
    if folder.name not in POOLED:
        yield trial(fleet, history, live, truth_of(folder))
        return
    assets, times = zip(*failure_times(folder).items(), strict=True)
    ends = Readings.of(assets, times, np.full((len(assets), len(fleet.signals)), np.nan), [1] * len(assets))
    batches = [*history, *live, ends]
    names = sorted({asset for batch in batches for asset in batch.assets})
    for third in range(3):
        held_out = [np.isin(batch.assets, names[third::3]) for batch in batches]
        rest = [batch.take(~own) for batch, own in zip(batches, held_out, strict=True)]
        yield trial(
            fleet, rest, [batch.take(own) for batch, own in zip(batches, held_out, strict=True)], None
        )


def accuracy(trials: Sequence[Trial]) -> list[float]:
    """Coverage, and the error of the fusion, of the member that `fit` found best and of an equal pool."""
    lives = [life for each in trials for life in each.failures]
    best = [
        metrics.error(life.age, life.quantiles_of(name)[:, P50], life.duration)
        for each in trials
        for name in [each.model.summary.get("best_member", next(iter(each.model.members)))]
        for life in each.failures
    ]
    equal = [replace(life, quantiles=life.equal_pool) for life in lives]
    return [coverage_of(lives), error_of(lives), metrics.mean_of(np.array(best)), error_of(equal)]


def accuracy_row(case: str, scores: Array, members: Sequence[str]) -> list[str]:
    """`scores` has a row of `accuracy` for each history."""
    coverage, error, best, equal = np.median(scores, 0)
    (narrowest, lowest), (widest, highest) = scores[:, :2].min(0), scores[:, :2].max(0)
    spread = f"; error {lowest:.3f}-{highest:.3f}, coverage {100 * narrowest:.0f}-{widest:.0%}"
    return [
        case,
        *(f"{figure:.3f}" for figure in (*REFERENCES[case], best, equal)),
        f"**{error:.3f}**",
        f"**{coverage:.0%}**",
        ", ".join(members) + (spread if len(scores) > 1 else ""),
    ]


def risk_row(case: str, found: Trial) -> list[str]:
    scores = score_risk(outcomes_of(found.lives, 0, found.fleet.horizons[0]))
    ours = (scores[key] for key in ("ratio", "auc", "brier_skill"))
    cells = (f"**{own:.3f}** ({trees})" for own, trees in zip(ours, RISK_REFERENCES[case], strict=True))
    return [f"{case}, {found.fleet.horizons[0]:g} {found.fleet.time_unit}", *cells]


def tally(found: Trial) -> Array:
    """[life, band, (updates, predicted, observed)], in units of the fleet's mean updates per life."""
    sums = np.zeros((len(found.lives), len(BANDS), 3))
    for column, horizon in enumerate(found.fleet.horizons):
        p_fail, failed, life = outcomes_of(found.lives, column, horizon)
        for band, (low, high) in enumerate(BANDS):
            inside = (low <= p_fail) & (p_fail < high)
            for at, values in enumerate((inside, inside * p_fail, inside * failed)):
                sums[:, band, at] += np.bincount(life, values, len(sums))
    return sums / np.mean([len(life.age) for life in found.lives])


def reliability_rows(tallies: Array) -> Iterator[list[str]]:
    draws = np.random.default_rng(0).poisson(1.0, (1000, len(tallies)))  # a bootstrap over lives
    for band, (low, high) in enumerate(BANDS):
        updates, predicted, observed = tallies[:, band].T
        least, most = np.quantile(draws @ observed / (draws @ updates), [0.025, 0.975])
        shares = (f"{each.sum() / updates.sum():.2%}" for each in (predicted, observed))
        yield [f"{100 * low:g}-{100 * high:g}%", *shares, f"{least:.2%} to {most:.2%}"]


def drift_rows(seed: int) -> Iterator[list[str]]:
    """Fuel cells whose voltage sensor drifts from the start, while their SOH stays true."""
    fleet = parse_fleet("fleet", {"preset": "fuel-cell"})
    history = simulate("fuel-cell", HISTORIES["fuel-cell"][0], 2 * seed).readings(fleet)
    fresh, voltage = simulate("fuel-cell", FRESH_LIVES, 2 * seed + 1, events=False), 0

    def drifted(readings: Readings, drift: float) -> list[Readings]:
        values = readings.values.copy()
        values[:, voltage] += drift * readings.time / 1000
        return [replace(readings, values=values)]

    live = fresh.readings(fleet)
    blind = error_of(trial(fleet, drifted(history, np.nan), drifted(live, np.nan), fresh.true_rul).lives)
    model = fit_fleet(fleet, [history], workers=WORKERS)
    for drift in DRIFTS:
        lives = predict(fleet, model, drifted(live, drift), WORKERS, fresh.true_rul)
        error = error_of(lives)
        yield [f"{drift:+g}", f"{error:.3f}", f"{error / blind:.2f}", f"{coverage_of(lives):.0%}"]


def cold_start(folder: Path) -> str:
    scores, (fleet, live) = [], read(folder, "live")
    for life in predict(fleet, None, live, WORKERS, truth_of(folder)):
        late = scored(life.age, life.duration) & (life.age >= life.duration / 2)
        band, truth = life.quantiles[late], life.true_rul[late]
        scores.append((life_error(band[:, P50], truth), life_coverage(band[:, P10], band[:, P90], truth)))
    error, coverage = np.nanmean(scores, 0)
    figures = f"error **{error:.3f}**, coverage **{coverage:.0%}**"
    return f"- {folder.name} with no history, second half of life: {figures}"


def report(cases: Sequence[str], data: Path, seed: int, histories: int) -> Iterator[str]:
    rows, risks, notes, tallies = [], [], [], []
    for case in (case for case in cases if case in HISTORIES):
        scores, members = [], []
        for at in range(10 if case == "indicator" else histories):
            found = simulated(case, 100 * seed + at)
            scores.append(accuracy([found]))
            if not at:
                members, tallies = list(found.model.members), [*tallies, tally(found)]
        rows.append(accuracy_row(case, np.array(scores), members))
    for case in (case for case in cases if case not in HISTORIES and (data / case).is_dir()):
        trials = list(public(data / case))
        tallies += map(tally, trials)
        if case in RISK_REFERENCES:
            risks.append(risk_row(case, trials[0]))
            continue
        rows.append(accuracy_row(case, np.array([accuracy(trials)]), list(trials[0].model.members)))
        if case.startswith("turbofans"):
            last = np.minimum([(life.median[-1], life.true_rul[-1]) for life in trials[0].lives], RMSE_CAP)
            notes.append(f"- {case}: last-cycle RMSE **{np.sqrt(np.mean(np.diff(last) ** 2)):.1f}**")
    if "cold" in cases and data.is_dir():
        notes += [cold_start(data / name) for name in ("virkler-cracks", "nasa-capacitors")]
    yield table(
        ["Case", "Age alone", "Trees", "Best member", "Equal pool", "Error", "Coverage", "Members"], rows
    )
    yield "\n".join(notes)
    yield table(["Fleet, horizon", "Predicted over observed", "AUC", "Brier skill"], risks)
    if tallies:
        header = ["`p_fail`", "Mean", "Came true", "95% interval over lives"]
        yield table(header, reliability_rows(np.concatenate(tallies)))
    if "drift" in cases:
        yield table(
            ["V per 1,000 h", "Error", "Over that with no voltage", "Coverage"], drift_rows(100 * seed)
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"from {', '.join(CASES)}")
    parser.add_argument("--data", type=Path, default=os.environ.get("STREAMRUL_DATA", "../shared/data"))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--histories", type=int, default=5, help="report each preset's median over this many")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"no case {unknown.pop()!r}")
    for part in report(arguments.cases or CASES, arguments.data, arguments.seed, arguments.histories):
        print(part, end="\n\n", flush=True)
    if not arguments.data.is_dir():
        print(f"The public sets were skipped: there is no folder {arguments.data}.")


if __name__ == "__main__":
    main()
