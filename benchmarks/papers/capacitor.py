"""Capacitors: two members, their local fusion by each rule, and the switching ensemble, by accuracy index."""

from collections.abc import Sequence

import numpy as np

from benchmarks.papers.tables import over_seeds, table, verdict
from streamrul.arrays import prefixed
from streamrul.conditioning.scaling import context_of
from streamrul.config.load import parse_fleet
from streamrul.engine.model import FleetModel, definition_of
from streamrul.evaluation.backtest import PredictedLife, error_of, predict
from streamrul.evaluation.metrics import accuracy_index
from streamrul.fusion.registry import resolve_method
from streamrul.history import History
from streamrul.members.base import predict_lives
from streamrul.members.registry import resolve
from streamrul.records import P50
from streamrul.training.history import segment
from streamrul.training.scaling import learn_scaling
from streamrul_simulators import simulate

_FLEET = parse_fleet("capacitors", {"preset": "capacitor", "recipe": "paper"})
_MEMBERS = {"Semi-Markov": "semi_markov", "Fuzzy similarity": "fuzzy_similarity"}
_RULES = {
    "Fused, inverse error": "inverse_error",
    "Fused, log inverse error": "log_inverse_error",
    "Fused, Borda count": "borda",
}
_BEST, _SWITCHING = "Fused, log inverse error", "Switching"
_FUSIONS = {name: {"rule": rule} for name, rule in _RULES.items()} | {
    _SWITCHING: {"method": "switching"},
    "Fused, log inverse error, no bias": {"bias": False},
}
_PAPER = dict(zip([*_MEMBERS, *_RULES, _SWITCHING], (1.24, 0.64, 0.42, 0.37, 0.47, 0.51), strict=True))


def run(seeds: Sequence[int]) -> str:
    results = [_one_seed(seed) for seed in seeds]
    index = {name: np.array([result[name][0] for result in results]) for name in results[0]}
    rows = [
        (
            name,
            over_seeds(figures),
            _PAPER.get(name, ""),
            over_seeds([result[name][1] for result in results], 3),
        )
        for name, figures in index.items()
    ]
    members, rules = (np.array([index[name] for name in names]) for names in (_MEMBERS, _RULES))
    other_rules = np.array([index[name] for name in _RULES if name != _BEST])
    claims = [
        verdict("Fuzzy similarity beats semi-Markov", index["Fuzzy similarity"], index["Semi-Markov"]),
        verdict("Fusion by every rule beats both members", rules.max(0), members.min(0)),
        verdict(
            "Log inverse error is the best rule", index[_BEST], other_rules[other_rules.mean(1).argmin()]
        ),
        verdict("Fusion by log inverse error beats switching", index[_BEST], index[_SWITCHING]),
    ]
    header = ("Lower is better", "Accuracy index", "Paper", "Error, 10-95% of life")
    return "\n".join([table(header, rows), "", *claims])


def _one_seed(seed: int) -> dict[str, tuple[float, float]]:
    """The paper's split: members learn from 100 lives (20 complete), the fusion from 25 others."""
    training = [simulate("capacitor", 100, 3 * seed, complete=20).readings(_FLEET)]
    validation = [simulate("capacitor", 25, 3 * seed + 1).readings(_FLEET)]
    test = simulate("capacitor", 25, 3 * seed + 2)
    scaling = learn_scaling(_FLEET, segment(_FLEET, training))
    context = context_of(_FLEET, scaling)
    past, held_out = (History(tuple(segment(_FLEET, part, scaling).lives)) for part in (training, validation))

    arrays, answers = prefixed("scaling", scaling._asdict()), []
    for name, entry in _FLEET.members.items():
        kind, settings = resolve(name, entry)
        learned = kind.learn(context, settings, past)
        arrays |= prefixed(f"member/{name}", learned)
        answers.append(predict_lives(kind(context, settings, learned), held_out.lives))
    predictions = [np.stack(life, axis=1) for life in zip(*answers, strict=True)]
    horizon = 3.0 * max(life.duration for life in held_out.lives)

    fused = {}
    for name, changes in _FUSIONS.items():
        fusion = _FLEET.fusion.model_copy(update=changes)
        learned = prefixed(
            "fusion", resolve_method(fusion.method).learn(context, fusion, held_out, predictions)
        )
        model = FleetModel(
            definition_of(_FLEET), _FLEET.members, fusion.model_dump(), horizon, arrays | learned
        )
        fused[name] = predict(_FLEET, model, [test.readings(_FLEET)], true_rul=test.true_rul)
    alone = {name: _scores(fused[_BEST], member) for name, member in _MEMBERS.items()}
    return alone | {name: _scores(lives) for name, lives in fused.items()}


def _scores(lives: Sequence[PredictedLife], member: str | None = None) -> tuple[float, float]:
    """The accuracy index and our own error."""
    indices = []
    for life in lives:
        # Once the engine calls an asset failed the fusion says 0. The members get the same favour.
        median = np.where(life.quantiles[:, -1] == 0, 0.0, life.quantiles_of(member)[:, P50])
        indices.append(accuracy_index(median, life.true_rul))
    return float(np.mean(indices)), error_of(lives, member)
