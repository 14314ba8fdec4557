"""Weights and bias from how each member did on past lives of a similar length, at a similar stage.

Stage is age / (age + RUL) and length is age + RUL, both by the members' consensus. `fit` works the answers
out on a grid of the two, so a tick costs the same however many past lives there are. Errors are log ratios.
"""

import math
from collections.abc import Sequence

import numpy as np

from streamrul.arrays import Array, Arrays
from streamrul.channels import Context
from streamrul.compiled import stage
from streamrul.config.fleet import Fusion
from streamrul.distributions import MEDIAN
from streamrul.fusion.base import Weigher
from streamrul.fusion.rules import RULES, weigh
from streamrul.fusion.samples import Samples, effective_lives, sample, weighted_quantile
from streamrul.history import History
from streamrul.ticks import Ticks

_STAGES, _LENGTHS = 8, 3
_STAGE_WIDTH, _LENGTH_WIDTH = 0.1, 1.0  # of the kernel; the second in deviations of log length
_PRIOR_LIVES = 10.0  # local weights lean on the overall ones as if these rested on so many lives
_WORST_LOG_ERROR = 3.0


class SimilarStages(Weigher):
    @classmethod
    def learn(
        cls, context: Context, settings: Fusion, history: History, predictions: Sequence[Array]
    ) -> Arrays:
        return learn_grid(sample(history.lives, predictions), settings.rule, settings.bias)

    def step(self, state: Arrays, ticks: Ticks, quantiles: Array, weights: Array, bias: Array) -> None:
        apply_grid(self.learned, ticks.age, quantiles, weights, bias)


def apply_grid(grid: Arrays, age: Array, quantiles: Array, weights: Array, bias: Array) -> None:
    _interpolate(
        grid["overall"], grid["lengths"], grid["weights"], grid["bias"], age, quantiles, weights, bias
    )


def log_errors(samples: Samples) -> Array:
    """[sample, member]. A silent member is given the others' mean error: pooling leaves it out."""
    ratios = np.minimum(samples.quantiles[:, :, MEDIAN], samples.limit[:, None]) / samples.rul[:, None]
    errors = np.log(np.clip(ratios, math.exp(-_WORST_LOG_ERROR), math.exp(_WORST_LOG_ERROR)))
    spoke = np.isfinite(errors)
    others = np.nansum(errors, 1, keepdims=True) / np.maximum(spoke.sum(1, keepdims=True), 1)
    return np.where(spoke, errors, others)


def learn_grid(samples: Samples, rule: str, with_bias: bool) -> Arrays:
    errors = log_errors(samples)
    members = errors.shape[1]
    # The end of life, where log errors are largest, would otherwise decide the consensus.
    overall = _weights("stacking", errors, samples.weight * (samples.rul > 0.05 * samples.age))
    lives = effective_lives(samples.life, samples.weight)
    overall = (lives * overall + 1.0 / members) / (lives + 1.0)
    medians = samples.quantiles[:, :, MEDIAN]
    consensus = np.exp(np.log(np.where(medians > 0, medians, samples.rul[:, None])) @ overall)
    stage, length = samples.age / (samples.age + consensus), np.log(samples.age + consensus)
    lengths = np.array([length.mean(), max(length.std(), 1e-3)])
    score = (length - lengths[0]) / lengths[1]
    weights, bias = np.empty((_STAGES, _LENGTHS, members)), np.zeros((_STAGES, _LENGTHS, members))
    for row, column in np.ndindex(_STAGES, _LENGTHS):
        distance = ((stage - row / (_STAGES - 1)) / _STAGE_WIDTH) ** 2
        distance += ((score - (column - _LENGTHS // 2)) / _LENGTH_WIDTH) ** 2
        near = distance <= distance.min() + 9.0
        local, nearness = errors[near], samples.weight[near] * np.exp(0.5 * (distance.min() - distance[near]))
        lives = effective_lives(samples.life[near], nearness)
        if with_bias:
            bias[row, column] = [_shrunk_bias(member, nearness, lives) for member in local.T]
        own = _weights(rule, local - bias[row, column], nearness)
        prior = _PRIOR_LIVES if rule in ("auto", "stacking") else 0.0
        weights[row, column] = (lives * own + prior * overall) / (lives + prior)
    return {"overall": overall, "lengths": lengths, "weights": weights, "bias": bias}


def _shrunk_bias(errors: Array, nearness: Array, lives: float) -> float:
    """The median error, less the part that chance would explain."""
    median = weighted_quantile(errors, nearness, 0.5)
    chance = 2.5 * np.average(np.abs(errors - median), weights=nearness) ** 2 / max(lives - 1.0, 1e-3)
    return float(median * median**2 / (median**2 + 2.0 * chance + 1e-12) * lives / (lives + 3.0))


def _weights(rule: str, errors: Array, nearness: Array) -> Array:
    from scipy.optimize import nnls

    members = errors.shape[1]
    nearness = (nearness + 1e-12) / (nearness + 1e-12).sum()
    weights = np.full(members, 1.0 / members)
    if rule in RULES:
        weigh(RULES.index(rule), nearness @ np.abs(errors), np.abs(errors).max(), weights)
        return weights / weights.sum()
    # Stacking: the convex combination with the least absolute error, by reweighted least squares.
    for _ in range(4):
        misses = np.abs(errors @ weights)
        emphasis = nearness / (misses + 0.3 * (nearness @ misses) + 1e-9)
        gram = errors.T @ (errors * emphasis[:, None])
        gram += np.diag(0.02 * np.diag(gram) + 1e-12)  # shares weight among members that are much alike
        root = np.linalg.cholesky(gram / gram.max())
        weights = nnls(np.vstack([root.T, np.ones(members)]), np.r_[np.zeros(members), 1.0])[0]
        weights /= weights.sum()
    return weights


@stage
def _interpolate(
    overall: Array,
    lengths: Array,
    grid_weights: Array,
    grid_bias: Array,
    age: Array,
    quantiles: Array,
    weights: Array,
    bias: Array,
) -> None:
    stages, columns, members = grid_weights.shape
    for tick in range(len(age)):
        total = logs = 0.0
        for member in range(members):
            if not math.isnan(quantiles[tick, member, MEDIAN]):
                total += overall[member]
                logs += overall[member] * math.log(
                    quantiles[tick, member, MEDIAN] + 1e-3 * age[tick] + 1e-300
                )
        if total == 0.0:
            continue
        length = age[tick] + math.exp(logs / total)
        down = age[tick] / length * (stages - 1)
        across = min(max((math.log(length) - lengths[0]) / lengths[1] + columns // 2, 0.0), columns - 1.0)
        row, column = min(int(down), stages - 2), min(int(across), columns - 2)
        down, across = down - row, across - column
        for member in range(members):
            weight = log_bias = 0.0
            for corner in range(4):
                lower, right = corner // 2, corner % 2
                share = (down if lower else 1.0 - down) * (across if right else 1.0 - across)
                weight += share * grid_weights[row + lower, column + right, member]
                log_bias += share * grid_bias[row + lower, column + right, member]
            weights[tick, member] = weight
            bias[tick, member] = -quantiles[tick, member, MEDIAN] * math.expm1(-log_bias)
