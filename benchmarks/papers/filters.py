"""Plant filters: trajectory similarity against Bayesian updating with each prior, by α-λ against RUL."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from benchmarks.papers.tables import over_seeds, table, verdict
from streamrul.arrays import Array
from streamrul.conditioning.scaling import context_of, unfitted_scaling
from streamrul.config.load import parse_fleet
from streamrul.distributions import LEVELS, MEDIAN
from streamrul.evaluation.metrics import alpha_lambda, alpha_lambda_probability
from streamrul.history import History, Life
from streamrul.members.base import predict_lives
from streamrul.members.registry import resolve
from streamrul.training.history import segment
from streamrul_simulators import simulate

_FLEET = parse_fleet("filters", {"preset": "filter", "recipe": "paper"})
_FOLDS, _RUNS_PER_FOLD = 5, 10
_BANDS = list(pairwise((0, 48, 100, 150, 200)))  # hours of true RUL
_SCORED_EVERY = 10  # ticks
_SLOWER = 1.5  # the simulator's runs end by 160 h; so stretched, they last 60-240 h and span the last band
_SIMILARITY, _BAYESIAN = "trajectory_similarity", "bayesian_exponential"
_RECIPE_SIMILARITY, _RECIPE_BAYESIAN = "Similarity: exp1, Euclidean, k = 3", "Bayesian: similar runs"
_OTHER_PRIORS = {
    f"Bayesian: {prior}": (_BAYESIAN, {"prior": prior}) for prior in ("none", "all", "average", "extremes")
}
_VARIANTS: dict[str, tuple[str, dict[str, Any]]] = {
    _RECIPE_SIMILARITY: (_SIMILARITY, {}),
    **{f"Similarity: {curve}": (_SIMILARITY, {"curve": curve}) for curve in ("poly2", "poly3", "exp2")},
    "Similarity: Manhattan": (_SIMILARITY, {"distance": "manhattan"}),
    "Similarity: k = 1": (_SIMILARITY, {"neighbours": 1}),
    "Similarity: read at the level (ours)": (_SIMILARITY, {"read_at": "level"}),
    **_OTHER_PRIORS,
    _RECIPE_BAYESIAN: (_BAYESIAN, {}),
    "Bayesian: similar runs, `correlated = false`": (_BAYESIAN, {"correlated": False}),
}
_PAPER = {_RECIPE_SIMILARITY: "best under 48 h", _RECIPE_BAYESIAN: "best at 150-200 h"}


def run(seeds: Sequence[int]) -> str:
    folds = [_folds(seed) for seed in seeds]
    scores = {  # [seed, (probability, median), band]
        name: np.array([_cross_validate(kind, changes, lives) for lives in folds])
        for name, (kind, changes) in _VARIANTS.items()
    }
    lengths = [np.nanmax(life.ticks.since_onset) for seed in folds for fold in seed for life in fold]
    parts = [
        f"{sum(length > _BANDS[-1][0] for length in lengths)} of {len(lengths)} runs reach the last band."
    ]
    for measure, title in enumerate(("Probability within ±20%", "Medians within ±20%")):
        parts.append(_report(title, {name: score[:, measure] for name, score in scores.items()}))
    return "\n\n".join(parts)


def _report(title: str, scores: Mapping[str, Array]) -> str:
    def reached(name: str, band: int) -> Array:
        return scores[name][np.isfinite(scores[name][:, band]), band]

    def claim(text: str, winner: str, rivals: Sequence[str], band: int) -> str:
        if not len(reached(winner, band)):
            return f"- {text}: no run is that long."
        rival = max(rivals, key=lambda name: reached(name, band).mean())
        return verdict(text, reached(winner, band), reached(rival, band), lower_is_better=False)

    header = (title, *(f"RUL {low}-{high} h" for low, high in _BANDS), "Paper")
    rows = [
        (
            name,
            *(over_seeds(seen) if len(seen := reached(name, band)) else "" for band in range(len(_BANDS))),
            _PAPER.get(name, ""),
        )
        for name in scores
    ]
    claims = [
        claim("Similarity wins under 48 h", _RECIPE_SIMILARITY, [*_OTHER_PRIORS, _RECIPE_BAYESIAN], 0),
        claim("Similar priors win at 150-200 h", _RECIPE_BAYESIAN, [*_OTHER_PRIORS, _RECIPE_SIMILARITY], -1),
    ]
    return "\n".join([table(header, rows), "", *claims])


def _folds(seed: int) -> list[list[Life]]:
    """A sawtooth with no events for each fold. Its last run is left out, as no replacement ends it."""
    readings = simulate("filter", _FOLDS, seed, lives=_RUNS_PER_FOLD + 1).readings(_FLEET)
    readings.time = readings.time * _SLOWER
    by_asset: dict[str, list[Life]] = {}
    for life in segment(_FLEET, [readings]).lives:
        by_asset.setdefault(life.asset, []).append(life)
    return [[life for life in lives[:-1] if life.failed] for lives in by_asset.values()]


def _cross_validate(name: str, changes: Mapping[str, Any], folds: Sequence[Sequence[Life]]) -> Array:
    """Both measures in each band, over the ticks after the onset. NaN for a band that no run reaches."""
    context = context_of(_FLEET, unfitted_scaling(_FLEET))
    kind, settings = resolve(name, {**_FLEET.members[name], **changes})
    answers, truths = [], []
    for held_out in folds:
        rest = History(tuple(life for fold in folds if fold is not held_out for life in fold))
        member = kind(context, settings, kind.learn(context, settings, rest))
        for life, said in zip(held_out, predict_lives(member, held_out), strict=True):
            scored = np.flatnonzero((life.ticks.since_onset >= 0) & (life.rul > 0))[::_SCORED_EVERY]
            answers.append(np.minimum(said[scored], 10.0 * _BANDS[-1][1]))
            truths.append(life.rul[scored])
    quantiles, truth = np.concatenate(answers), np.concatenate(truths)
    bands = [(low < truth) & (truth <= high) for low, high in _BANDS]
    return np.array(
        [
            [alpha_lambda_probability(quantiles[band], truth[band], levels=LEVELS) for band in bands],
            [alpha_lambda(quantiles[band, MEDIAN], truth[band]) for band in bands],
        ]
    )
