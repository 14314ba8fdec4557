"""What the advice costs: `python -m benchmarks.decisions [--data DIR] [PART...]`.

A part is a fleet's name, `plan` or `speed`. Prints Markdown tables. The public sets are skipped where their
folder is absent.
"""

import argparse
import os
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from streamrul.advice.plan import Count, make_plan
from streamrul.arrays import Array
from streamrul.cli.options import worker_count
from streamrul.config.fleet import Fleet
from streamrul.config.load import load_config, parse_fleet
from streamrul.config.maintenance import Maintenance
from streamrul.engine.engine import Engine
from streamrul.evaluation.backtest import predict
from streamrul.evaluation.decisions import Trial, at_ratio, outcomes, resampled_rates
from streamrul.evaluation.folds import trial_of
from streamrul.formats.files.reader import read_files
from streamrul.formats.output.json_lines import encode_lines
from streamrul.formats.output.notices import notices_of
from streamrul.records import Readings
from streamrul.training.fit import fit_fleet
from streamrul_simulators import simulate

# fleet -> `every`. The first four are the literature's; the rest are about a twentieth of a life.
PUBLIC = {
    "turbofans-fd001": 10,
    "turbofans-fd002": 10,
    "hust-batteries": 50,
    "air-filters": 4,
    "virkler-cracks": 10_000,
    "xjtu-cells": 10,
    "azure-machines": 1,
    "backblaze-drives": 7,
}
SIMULATED = {"fuel-cell": 48, "capacitor": 720, "crack": 7, "filter": 6}
COARSE = {"fuel-cell": {"interval": 5}, "filter": {"interval": 0.5}}
RATIOS, THIRDS, PAST_LIVES = (3, 10, 100), 3, 50
FRESH_LIVES, PLANNED_ASSETS, PLANS = 400, 60, 100
HEADER = (
    "| Fleet (`every`, failures) | Ratio | Advice | Failures | Distribution alone | Best age | Best limit "
    "| Advice less the better of those two, 90% interval |\n|---|---|---|---|---|---|---|---|"
)


def with_terms(fleet: Fleet, every: float) -> Fleet:
    return fleet.model_copy(update={"maintenance": Maintenance(planned_cost=1, failure_cost=10, every=every)})


def history_of(name: str, data: Path) -> tuple[Fleet, list[Readings]]:
    if name in PUBLIC:
        fleet = with_terms(load_config(data / name / "fleet.toml").fleet(), PUBLIC[name])
        return fleet, list(read_files([data / name / "history.csv.gz"], fleet))
    fleet = with_terms(parse_fleet("fleet", {"preset": name}), SIMULATED[name])
    return fleet, [simulate(name, PAST_LIVES, 1, **COARSE.get(name, {})).readings(fleet)]


def pooled(fleet: Fleet, batches: Sequence[Readings]) -> list[Trial]:
    """The assets are dealt in order of name into three, and each third is advised by the other two."""
    names = sorted({asset for batch in batches for asset in batch.assets})
    third = {name: at % THIRDS for at, name in enumerate(names)}
    thirds, trials = [np.array([third[asset] for asset in batch.assets]) for batch in batches], []
    for number in range(THIRDS):
        training = [batch.take(own != number) for batch, own in zip(batches, thirds, strict=True)]
        test = [batch.take(own == number) for batch, own in zip(batches, thirds, strict=True)]
        model = fit_fleet(fleet, training, workers=worker_count(0))
        trials.append(trial_of(fleet, model, training, predict(fleet, model, test, censored=True)))
    return trials


def cost_rows(name: str, fleet: Fleet, trials: Sequence[Trial]) -> Iterator[str]:
    failures = sum(life.failed for trial in trials for life in trial.held_out)
    for ratio in RATIOS:
        terms = at_ratio(fleet.maintenance, ratio)
        found = outcomes(trials, terms)
        found["cold"] = outcomes([replace(trial, rehearsal={}) for trial in trials], terms)["advice"]
        perfect = found["perfect"].rate
        excess = {policy: f"{outcome.rate / perfect - 1:.1%}" for policy, outcome in found.items()}
        rival = min(
            (found[key] for key in ("fixed_age", "fixed_limit") if key in found), key=lambda it: it.rate
        )
        low, high = (
            np.quantile(resampled_rates(found["advice"]) - resampled_rates(rival), [0.05, 0.95]) / perfect
        )
        title = f"{name} ({terms.every:,g}, {failures})" if ratio == RATIOS[0] else ""
        yield (
            f"| {title} | {ratio} | **{excess['advice']}** | {found['advice'].failed.sum()} "
            f"| {excess['cold']} | {excess['fixed_age']} | {excess.get('fixed_limit', '–')} "
            f"| {100 * low:.0f} to {100 * high:.0f} |"
        )


def survivors_note(name: str, fleet: Fleet, trials: Sequence[Trial]) -> str:
    survived = np.array([not life.failed for trial in trials for life in trial.held_out])
    shares = [
        outcomes(trials, at_ratio(fleet.maintenance, r))["advice"].replaced[survived].mean() for r in RATIOS
    ]
    told = ", ".join(
        f"{share:.1%} at a ratio of {ratio}" for share, ratio in zip(shares, RATIOS, strict=True)
    )
    # Foresight pays nothing for a censored life, even one that was about to fail.
    failures = [replace(trial, held_out=[life for life in trial.held_out if life.failed]) for trial in trials]
    found = outcomes(failures, fleet.maintenance)
    return (
        f"- {name}: of {survived.sum():,} lives that were not seen to fail, it replaces {told}. "
        f"On the others alone, the excess at 10 is {found['advice'].rate / found['perfect'].rate - 1:.1%}"
    )


def plan_row(case: str) -> str:
    """Plans for fleets of new assets at random ages, each against what those assets then did."""
    fleet, past = history_of(case, Path())
    model, random, held = fit_fleet(fleet, past, workers=worker_count(0)), np.random.default_rng(0), []
    fresh = simulate(case, FRESH_LIVES, 2, events=False, **COARSE.get(case, {}))
    updates = Engine(fleet, model).step(fresh.readings(fleet))
    left, owner = (
        fresh.true_rul(updates.assets, updates.time),
        np.unique(updates.assets, return_inverse=True)[1],
    )
    turns = np.full(FRESH_LIVES, np.inf)
    np.minimum.at(turns, owner, np.where(updates.outlook["replace"], updates.time, updates.time + left))
    usable = np.flatnonzero((left > 0) & ~np.isnan(updates.mean))
    for _ in range(PLANS):
        drawn = random.choice(usable, 5 * PLANNED_ASSETS)
        now = drawn[np.sort(np.unique(owner[drawn], return_index=True)[1])[:PLANNED_ASSETS]]
        due = np.maximum(turns[owner[now]] - updates.time[now], 1e-9)
        plan = make_plan(updates.outlook[now], np.zeros(len(now)), 2 * SIMULATED[case], PAST_LIVES)
        held += [
            (
                holds(span.failures, (span.start < left[now]) & (left[now] <= span.end)),
                holds(span.replacements, (span.start < due) & (due <= span.end)),
                holds(span.spares, due <= span.end),
            )
            for span in plan.periods
        ]
    return f"| {case} | {' | '.join(f'{share:.0%}' for share in np.mean(held, 0))} |"


def holds(count: Count, happened: Array) -> bool:
    return count.low <= np.count_nonzero(happened) <= count.high


def speed_row(case: str, fitted: bool) -> str:
    """CPU time of the engine and the JSON, with and without `maintenance`: the least of many turns each."""
    plain = parse_fleet("fleet", {"preset": case})
    past, live = (
        simulate(case, count, seed, **COARSE.get(case, {})).readings(plain)
        for count, seed in ((20, 1), (100, 2))
    )
    model, least = fit_fleet(plain, [past]) if fitted else None, [np.inf] * 3
    for _ in range(7):
        for at, fleet in enumerate((plain, with_terms(plain, SIMULATED[case]))):
            engine, began = Engine(fleet, model), time.process_time()
            updates = engine.step(live)
            encode_lines(updates)
            least[at] = min(least[at], time.process_time() - began)
    for _ in range(2):
        began = time.process_time()
        notices = notices_of(updates, engine.explain)
        least[2] = min(least[2], (time.process_time() - began) / sum(bool(it["reasons"]) for it in notices))
    start = "fitted" if fitted else "cold"
    without, advised, notice = least
    figures = f"{1e6 * without / len(updates):.1f} µs | {advised / without - 1:+.0%} | {1e3 * notice:.1f} ms"
    return f"| {case}, {start} | {figures} |"


def main() -> None:
    parts = [*PUBLIC, *SIMULATED, "plan", "speed"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"from {', '.join(parts)}")
    parser.add_argument("--data", type=Path, default=os.environ.get("STREAMRUL_DATA", "../shared/data"))
    arguments = parser.parse_args()
    chosen, notes = arguments.parts or parts, []
    if unknown := set(chosen) - set(parts):
        parser.error(f"no part {unknown.pop()!r}")
    print(HEADER)
    for name in (name for name in chosen if name in PUBLIC | SIMULATED):
        if name in PUBLIC and not arguments.data.is_dir():
            notes.append(f"- {name} was skipped: there is no folder {arguments.data}")
            continue
        fleet, batches = history_of(name, arguments.data)
        trials = pooled(fleet, batches)
        print(*cost_rows(name, fleet, trials), sep="\n", flush=True)
        if not all(life.failed for trial in trials for life in trial.held_out):
            notes.append(survivors_note(name, fleet, trials))
    print("", *notes, sep="\n")
    if "plan" in chosen:
        print("| The 80% interval held | Failures | Replacements | Spares |\n|---|---|---|---|")
        for case in SIMULATED:
            print(plan_row(case), flush=True)
    if "speed" in chosen:
        print("\n| Fleet | An update | Advice adds | A notice with reasons |\n|---|---|---|---|")
        for case, fitted in (("capacitor", True), ("crack", True), ("filter", False)):
            print(speed_row(case, fitted), flush=True)


if __name__ == "__main__":
    main()
