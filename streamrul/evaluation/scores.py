"""An evaluation in numbers: every metric, for the fusion, each member and age alone."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from streamrul.arrays import Array
from streamrul.evaluation import metrics
from streamrul.evaluation.decisions import Decisions, compare
from streamrul.evaluation.folds import Evaluation, HeldOutLife
from streamrul.evaluation.risk import outcomes_of, score_risk
from streamrul.records import P10, P50, P90

_STEADINESS_WINDOW = 0.1  # of the life


class Metric(NamedTuple):
    key: str
    title: str
    meaning: str
    is_share: bool = False


METRICS = (
    Metric("error", "Error", "|median − truth| / truth, from 10% to 95% of a life."),
    Metric("coverage", "Coverage", "How often the truth lay in p10–p90 in that span. Aim: 80%.", True),
    Metric("ai", "AI", "The error over the whole life; its last moments weigh heavily."),
    Metric("acc", "Acc", "1 − AI."),
    Metric("alpha_lambda", "α-λ", "How often the median lay within ±20% of the truth.", True),
    Metric("steadiness", "Steadiness", "Spread of the predicted end over a tenth of the life, per life."),
    Metric("risk", "Risk", "How often the median promised more life than was left.", True),
    Metric("precision", "Precision", "The width of p10–p90, as a multiple of the truth."),
    Metric("rmse", "RMSE", "Root mean square error of the median, in the fleet's time unit."),
    Metric("score_s", "Score s", "A penalty that is steeper for late predictions, on errors in % of life."),
    Metric("crps", "CRPS", "The absolute error of the whole distribution, in the fleet's time unit."),
    Metric(
        "prognostic_horizon",
        "Horizon",
        "How long before the failure the median came within ±10% of the life's length, and stayed.",
    ),
)


RISK_COLUMNS = {
    "predicted": "Predicted",
    "observed": "Observed",
    "ratio": "Ratio",
    "auc": "AUC",
    "brier_skill": "Brier skill",
}


@dataclass(frozen=True)
class Scores:
    """Each metric's key -> its mean over lives, and `lives` -> how many there were."""

    fused: dict[str, float]
    members: dict[str, dict[str, float]]
    age_only: dict[str, float]
    by_life: list[dict[str, float]]  # the fusion's, in the order of `Evaluation.lives`
    equal_pool: dict[str, float]
    best_member: dict[str, float]
    risks: list[dict[str, Any]]  # for each horizon: `horizon`, and the scores of `fused` and `age_only`
    decisions: Decisions | None

    def rows(self) -> list[tuple[str, dict[str, float]]]:
        members = sorted(self.members.items(), key=lambda member: member[1]["error"])
        rivals = [("Equal pool", self.equal_pool), ("Best member", self.best_member)]
        return [("Fusion", self.fused), *rivals, *members, ("Age alone", self.age_only)]

    def risk_rows(self) -> list[list[str]]:
        """The cells under RISK_COLUMNS."""
        return [
            [f"{name}, within {risk['horizon']:g}", *(figure(risk[key][score]) for score in RISK_COLUMNS)]
            for risk in self.risks
            for key, name in (("fused", "Fusion"), ("age_only", "Age alone"))
        ]


def score_life(age: Array, quantiles: Array, duration: float) -> dict[str, float]:
    low, median, high, truth = quantiles[:, P10], quantiles[:, P50], quantiles[:, P90], duration - age
    # s has constants in the papers' time steps; in hundredths of a life it suits any unit.
    percent = 100 / duration
    return {
        "error": metrics.error(age, median, duration),
        "coverage": metrics.coverage(age, low, high, duration),
        "ai": metrics.accuracy_index(median, truth),
        "acc": metrics.accuracy(median, truth),
        "alpha_lambda": metrics.alpha_lambda(median, truth),
        "steadiness": metrics.steadiness(age, median, duration, _STEADINESS_WINDOW * duration),
        "risk": metrics.risk(median, truth),
        "precision": metrics.precision(low, high, truth),
        "rmse": metrics.rmse(median, truth),
        "score_s": metrics.score_s(median * percent, truth * percent) / len(age),
        "crps": metrics.crps(quantiles, truth),
        "prognostic_horizon": metrics.prognostic_horizon(age, median, duration),
    }


def score(evaluation: Evaluation) -> Scores:
    lives = [life.predicted for life in evaluation.lives]
    fused = [score_life(life.age, life.quantiles, life.duration) for life in lives]
    members = {
        name: _average(
            [
                score_life(life.age, life.quantiles_of(name), life.duration)
                for life in lives
                if name in life.member_names
            ]
        )
        for name in evaluation.member_names
    }

    def rival(quantiles_of: Callable[[HeldOutLife], Array]) -> dict[str, float]:
        return _average(
            [
                score_life(life.predicted.age, quantiles_of(life), life.predicted.duration)
                for life in evaluation.lives
            ]
        )

    terms = evaluation.fleet.maintenance
    return Scores(
        _average(fused),
        members,
        rival(lambda life: life.age_only),
        fused,
        rival(lambda life: life.predicted.equal_pool),
        rival(lambda life: life.predicted.quantiles_of(life.best_member)),
        _risks(evaluation),
        compare(evaluation.trials, terms, evaluation.assumes_costs) if terms else None,
    )


def _risks(evaluation: Evaluation) -> list[dict[str, Any]]:
    lives = [*evaluation.lives, *evaluation.survivors]
    sources = {"fused": [life.predicted for life in lives], "age_only": [life.by_age for life in lives]}
    return [
        {"horizon": horizon}
        | {key: score_risk(outcomes_of(own, at, horizon)) for key, own in sources.items()}
        for at, horizon in enumerate(evaluation.fleet.horizons)
    ]


def document(evaluation: Evaluation, scores: Scores) -> dict[str, Any]:
    """What `evaluate --json` writes."""
    return {
        "schema": 1,
        "fleet": evaluation.fleet.name,
        "unit": evaluation.fleet.time_unit,
        "folds": evaluation.folds,
        "assets": evaluation.assets,
        "censored": evaluation.censored,
        "decisions": scores.decisions and scores.decisions.document(),
        "fused": scores.fused,
        "members": scores.members,
        "age_only": scores.age_only,
        "equal_pool": scores.equal_pool,
        "best_member": scores.best_member,
        "risks": scores.risks,
        "lives": [
            {
                "asset": life.predicted.asset,
                "life": life.predicted.life,
                "fold": life.fold,
                "duration": life.predicted.duration,
                "error": own["error"],
                "coverage": own["coverage"],
            }
            for life, own in zip(evaluation.lives, scores.by_life, strict=True)
        ],
    }


def figure(value: float, is_share: bool = False) -> str:
    """A score in few characters."""
    if np.isnan(value):
        return "–"
    if isinstance(value, int):
        return f"{value:,}"
    if is_share:
        return f"{value:.0%}"
    if abs(value) >= 1e6:
        return f"{value:.0e}".replace("e+", "e")
    return f"{value:,.{3 if abs(value) < 1 else 2 if abs(value) < 10 else 1 if abs(value) < 100 else 0}f}"


def _average(lives: Sequence[dict[str, float]]) -> dict[str, float]:
    means = {
        metric.key: metrics.mean_of(np.array([life[metric.key] for life in lives])) for metric in METRICS
    }
    return means | {"lives": len(lives)}
