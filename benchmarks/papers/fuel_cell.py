"""Zhang et al.: two particle filters and their local fusion, on 50 training and 50 test stacks."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks.papers.tables import over_seeds, table, verdict
from streamrul.arrays import Array
from streamrul.config.fleet import Fleet
from streamrul.config.load import parse_fleet
from streamrul.evaluation import metrics
from streamrul.evaluation.backtest import PredictedLife, predict
from streamrul.records import P10, P50, P90
from streamrul.training.fit import fit_fleet
from streamrul_simulators import simulate
from streamrul_simulators.fuel_cell import MAX_RHO

STACKS, INTERVAL = 50, 10  # the paper reads the voltage, and predicts, every ten hours
FIRST_HOUR, LAST_SHARE = 100, 0.95  # a relative error has no bound in the last hours
VARIANCES = ("low", "medium", "high")
DEPENDENCES = (0, 0.5, 1)  # shares of the greatest ρ
METRICS = ("Acc", "αAc", "Std", "Rsk", "Prc", "Cvg")
ACC, ALPHA_AC, STD, RSK, PRC, CVG = range(6)
CLAIMED = {ACC: 1, ALPHA_AC: 1, STD: -1, CVG: 1}  # where the fusion is said to win, and which way is up
PREDICTORS = ("SOH", "Voltage", "Fused")
SOH, VOLTAGE, FUSED = range(3)
FORMS = ("points", "distributions")
POINTS, DISTRIBUTIONS = range(2)
CLAIMS = [(POINTS, ACC), (POINTS, ALPHA_AC), (POINTS, STD), *((DISTRIBUTIONS, metric) for metric in CLAIMED)]
# SOH, voltage, fused point and fused distribution. The paper does not say in which form members are scored.
TABLE_1 = (
    ("0.52", "0.12", "0.55", "0.56"),
    ("0.31", "0.24", "0.54", "0.49"),
    ("0.16", "0.14", "0.07", "0.07"),
    ("0.34", "0.49", "0.44", "0.36"),
    ("0.25", "0.27", "-", "0.32"),
    ("0.48", "0.37", "-", "0.74"),
)


def recipe(**changes: Any) -> Fleet:
    return parse_fleet("stacks", {"preset": "fuel-cell", "recipe": "paper", **changes})


def score_life(life: PredictedLife, member: str | None, as_point: bool) -> list[float]:
    counted = (life.age >= FIRST_HOUR) & (life.age <= LAST_SHARE * life.duration)
    quantiles, age, truth = life.quantiles_of(member)[counted], life.age[counted], life.true_rul[counted]
    low, median, high = quantiles[:, [P10, P50, P90]].T
    accuracy, steadiness = (
        metrics.accuracy(median, truth),
        metrics.steadiness(age, median, life.duration, 100),
    )
    if as_point:
        within, risk = metrics.alpha_lambda(median, truth), metrics.risk(median, truth)
        return [accuracy, within, steadiness, risk, np.nan, np.nan]
    within, risk = (
        metrics.alpha_lambda_probability(quantiles, truth),
        metrics.risk_probability(quantiles, truth),
    )
    covered = float(np.mean((low <= truth) & (truth <= high)))
    return [accuracy, within, steadiness, risk, metrics.precision(low, high, truth), covered]


def experiment(fleet: Fleet, seeds: Sequence[int], **options: Any) -> Array:
    """[seed, form, predictor, metric]"""
    results = []
    for seed in seeds:
        past, new = (
            simulate("fuel-cell", STACKS, 2 * seed + at, interval=INTERVAL, **options) for at in (0, 1)
        )
        model, readings = fit_fleet(fleet, [past.readings(fleet)]), [new.readings(fleet)]
        pooled = predict(fleet, model, readings, true_rul=new.true_rul)
        # Averaging quantiles gives Eq. 13's point as the median.
        averaging = replace(model, fusion=model.fusion | {"pool": "average"})
        averaged = predict(fleet, averaging, readings, true_rul=new.true_rul)
        results.append(
            [
                [
                    np.mean([score_life(life, member, lives is averaged) for life in lives], axis=0)
                    for member in ("soh_particles", "voltage_particles", None)
                ]
                for lives in (averaged, pooled)
            ]
        )
    return np.array(results)


def best_member(results: Array, form: int, metric: int) -> Array:
    """Each seed's figure for the member that is better on the mean."""
    members = results[:, form, [SOH, VOLTAGE], metric]
    return members[:, np.argmax(CLAIMED[metric] * members.mean(axis=0))]


def gain(results: Array, form: int, metric: int) -> float:
    """Eq. 20."""
    best = best_member(results, form, metric).mean()
    return float(CLAIMED[metric] * (results[:, form, FUSED, metric].mean() - best) / abs(best))


def comparison(label: str, cases: dict[str, Array]) -> str:
    shown = [(POINTS, ALPHA_AC), *((DISTRIBUTIONS, metric) for metric in CLAIMED)]
    gains = [f"{METRICS[metric]} gain{', points' if form == POINTS else ''}" for form, metric in shown]
    rows = [
        [
            name,
            *(f"{figure:.2f}" for figure in results[:, DISTRIBUTIONS, :, ACC].mean(0)),
            *(f"{gain(results, *claim):+.0%}" for claim in shown),
        ]
        for name, results in cases.items()
    ]
    return table([label, "Acc SOH", "Acc voltage", "Acc fused", *gains], rows)


def run(seeds: Sequence[int]) -> str:
    first = {variance: experiment(recipe(), seeds, variance=variance) for variance in VARIANCES}
    second = {
        f"{variance}, {share:.0%}": experiment(
            recipe(), seeds, variance=variance, approach=2, rho=share * MAX_RHO
        )
        for variance in VARIANCES
        for share in DEPENDENCES
    }
    informed = {name: {"rate_spread": None} for name in recipe().members}
    variants = {
        "The paper's": first["medium"],
        "No bias correction": experiment(recipe(fusion={"bias": False}), seeds),
        "25 neighbours": experiment(recipe(fusion={"neighbours": 25}), seeds),
        "Rates learned from history": experiment(recipe(members=informed), seeds),
        "Rates learned, no bias correction": experiment(
            recipe(members=informed, fusion={"bias": False}), seeds
        ),
    }
    medium = first["medium"]
    rows = [
        [
            f"{name}, {FORMS[form]}",
            *(
                f"{over_seeds(medium[:, form, at, metric])} ({TABLE_1[metric][at + form * (at == FUSED)]})"
                for at in range(len(PREDICTORS))
            ),
        ]
        for metric, name in enumerate(METRICS)
        for form in ((POINTS, DISTRIBUTIONS) if metric < PRC else (DISTRIBUTIONS,))
    ]
    verdicts = [
        verdict(
            f"Fusion beats the better member on {METRICS[metric]}, as {FORMS[form]} (approach 1)",
            medium[:, form, FUSED, metric],
            best_member(medium, form, metric),
            lower_is_better=CLAIMED[metric] < 0,
        )
        for form, metric in CLAIMS
    ]
    for form, metric in CLAIMS:
        wins = sum(gain(results, form, metric) > 0 for results in second.values())
        outcome = "holds" if wins == len(second) else "does not hold"
        verdicts.append(
            f"- Fusion gains on {METRICS[metric]}, as {FORMS[form]}, at every variance and dependence "
            f"(approach 2): **{outcome}** ({wins} of {len(second)} settings)."
        )
    by_variance = [
        np.mean([gain(results, POINTS, ACC) for name, results in second.items() if name.startswith(variance)])
        for variance in VARIANCES
    ]
    outcome = "holds" if (np.diff(by_variance) > 0).all() else "does not hold"
    figures = ", ".join(f"{figure:+.0%}" for figure in by_variance)
    verdicts.append(f"- The gain on Acc grows with the variance (approach 2): **{outcome}** ({figures}).")
    return "\n\n".join(
        [
            f"Approach 1, medium variance: {len(seeds)} seeds, the paper's figure in brackets.",
            table(["Metric", *PREDICTORS], rows),
            "Approach 1. A gain is over the better member, both as distributions or both as points.",
            comparison("Variance", first),
            "Approach 2.",
            comparison("Variance, share of the greatest ρ", second),
            "Changes to the recipe: approach 1, medium variance.",
            comparison("Recipe", variants),
            "\n".join(verdicts),
        ]
    )
