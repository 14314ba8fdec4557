"""One noisy indicator and one past life: the nearest reference profile against a fixed one."""

from collections.abc import Sequence

import numpy as np

from benchmarks.papers.tables import over_seeds, table, verdict
from streamrul.arrays import Array, Arrays, section
from streamrul.config.load import parse_fleet
from streamrul.evaluation.backtest import predict
from streamrul.evaluation.metrics import alpha_lambda, rmse
from streamrul.members.similarity.brownian_reference import nearest_reference, time_to_threshold
from streamrul.members.similarity.percentile import PROFILE_LEVELS, profiles
from streamrul.members.similarity.reference_profiles import TOP, filter_drift, mirrored
from streamrul.records import P50
from streamrul.training.fit import fit_fleet
from streamrul_simulators import simulate

_REFERENCES = ("nearest", "fixed")
_MEMBERS = {name: {"kind": "brownian_reference", "reference": name, "points": 51} for name in _REFERENCES}
_FLEET = parse_fleet("machines", {"preset": "indicator", "recipe": "paper", "members": _MEMBERS})
_TEST_LIVES = 20
_FIRST_PREDICTION = {"reference": 500, "slow-fast": 600}  # the paper's T_init
_TITLES = {"reference": "Same trend", "slow-fast": "Slower, then faster"}
_MEASURES = ("RMSE", "RMSE, last 200 steps", "% within ±20%")
_PAPER = {  # nearest / fixed, for each measure
    "reference": ("121.85 / 141.22", "22.76 / 37.20", "70 / 53"),
    "slow-fast": ("102.29 / 104.23", "19.59 / 48.67", "nearest 29 more"),
}
_MODES = ("Online", "With hindsight, as in the paper")


def run(seeds: Sequence[int]) -> str:
    results, parts = [_one_seed(seed) for seed in seeds], []
    for mode, heading in enumerate(_MODES):
        rows, claims = [], []
        for scenario, title in _TITLES.items():
            for at, measure in enumerate(_MEASURES):
                nearest, fixed = np.array([result[scenario][mode, :, at] for result in results]).T
                name, is_error = f"{title}: {measure}", measure.startswith("RMSE")
                rows.append((name, over_seeds(nearest, 1), over_seeds(fixed, 1), _PAPER[scenario][at]))
                claims.append(verdict(f"{name}, nearest beats fixed", nearest, fixed, is_error))
        header = (heading, "Nearest", "Fixed", "Paper: nearest / fixed")
        parts.append("\n".join([table(header, rows), "", *claims]))
    return "\n\n".join(parts)


def _one_seed(seed: int) -> dict[str, Array]:
    """For each scenario, [mode, reference, measure] as the mean over the test lives."""
    model = fit_fleet(_FLEET, [simulate("indicator", 1, 3 * seed, scenario="reference").readings(_FLEET)])
    learned, results = [section(f"member/{name}", model.arrays) for name in _REFERENCES], {}
    for offset, (scenario, first) in enumerate(_FIRST_PREDICTION.items(), 1):
        test, scores = simulate("indicator", _TEST_LIVES, 3 * seed + offset, scenario=scenario), []
        for life in predict(_FLEET, model, [test.readings(_FLEET)], true_rul=test.true_rul):
            ages, values = test.frame.filter(asset=life.asset).select("time", "hi").to_numpy().T
            online = [life.quantiles_of(name)[:, P50] for name in _REFERENCES]
            hindsight = [_with_hindsight(arrays, ages, values, life.age) for arrays in learned]
            scored = life.age >= first
            scores.append(
                [
                    [_measure(rul[scored], life.true_rul[scored]) for rul in mode]
                    for mode in (online, hindsight)
                ]
            )
        results[scenario] = np.mean(scores, 0)
    return results


def _with_hindsight(learned: Arrays, ages: Array, values: Array, asked: Array) -> Array:
    """The same method on a median profile filtered from the whole life, which no live system can have."""
    signal = _FLEET.signals["hi"]
    heights = TOP * (values - signal.normal_below) / (signal.fails_above - signal.normal_below)
    profile = profiles(*mirrored(ages, heights, ages[-1]), np.array([50.0]))[0]
    drifts, tips, ends = np.empty(PROFILE_LEVELS), np.flatnonzero(np.isfinite(profile)), []
    filter_drift(profile, PROFILE_LEVELS, learned["kalman"], drifts)
    for tip in tips:
        chosen = nearest_reference(learned["times"], profile, tip, _MEMBERS["nearest"]["points"], 1.0)
        reference = learned["times"][chosen], learned["drifts"][chosen]
        ends.append(profile[tip] + time_to_threshold(*reference, tip, profile[tip], drifts[tip]))
    latest = np.maximum(np.searchsorted(profile[tips], asked, "right") - 1, 0)
    return np.maximum(np.array(ends)[latest] - asked, 0.0)


def _measure(predicted: Array, truth: Array) -> tuple[float, float, float]:
    return rmse(predicted, truth), rmse(predicted[-200:], truth[-200:]), 100 * alpha_lambda(predicted, truth)
