"""Chooses members and the weighting rule from out-of-fold predictions."""

from collections.abc import Sequence

import numpy as np

from streamrul.arrays import Array
from streamrul.config.fleet import Fusion
from streamrul.distributions import HIGH, LEVELS, LOW, MEDIAN
from streamrul.fusion.pooling import POOLS, pool
from streamrul.fusion.rules import RULES
from streamrul.fusion.samples import Samples
from streamrul.fusion.similar_stages import apply_grid, learn_grid
from streamrul.training.score import scored

_FEWEST_MEMBERS, _MOST_MEMBERS = 2, 4
# A change must lower the error by this share: less is chance, and each member costs time at every tick.
_WORTHWHILE = 0.01
_CLOSE = 0.5  # about the standard error of a mean over lives, as a share of it, times √lives
_ENOUGH_TO_TUNE = 10  # lives


def cross_fuse(samples: Samples, fold: Array, fusion: Fusion, horizon: float) -> Array:
    """The fused quantiles of each sample, with weights learned on the other folds."""
    fused: Array = np.empty((len(samples.age), len(LEVELS)))
    for number in np.unique(fold[samples.life]):
        held_out = fold[samples.life] == number
        part = samples.take(held_out)
        weights, bias = np.ones(part.quantiles.shape[:2]), np.zeros(part.quantiles.shape[:2])
        if not held_out.all():
            grid = learn_grid(samples.take(~held_out), fusion.rule, fusion.bias)
            apply_grid(grid, part.age, part.quantiles, weights, bias)
        fused[held_out] = pool(
            POOLS.index(fusion.pool), part.quantiles, weights, bias, np.full(len(weights), horizon)
        )
    return fused


def error_of(samples: Samples, fused: Array) -> float:
    return _scored_mean(samples, np.nan_to_num(np.abs(fused[:, MEDIAN] / samples.rul - 1.0), nan=1.0))


def coverage_of(samples: Samples, fused: Array) -> float:
    return _scored_mean(samples, (fused[:, LOW] <= samples.rul) & (samples.rul <= fused[:, HIGH]))


def _scored_mean(samples: Samples, values: Array) -> float:
    weight = samples.weight * scored(samples.age, samples.age + samples.rul) + 1e-12
    return float(np.average(values, weights=weight))


def of_members(samples: Samples, members: Sequence[int]) -> Samples:
    return samples._replace(quantiles=np.ascontiguousarray(samples.quantiles[:, members]))


def settle(fusion: Fusion) -> Fusion:
    """The defaults in place of "auto"."""
    method = "similar_stages" if fusion.method == "auto" else fusion.method
    defaults = {"rule": "stacking", "pool": "geometric"} if method == "similar_stages" else {"pool": "linear"}
    chosen = {key: value for key, value in defaults.items() if getattr(fusion, key) == "auto"}
    return fusion.model_copy(update=chosen | {"method": method})


def choose_members(samples: Samples, fold: Array, horizon: float) -> list[int]:
    """Forward selection, from the best member and those too close to it for the history to tell apart."""
    fusion = settle(Fusion(bias=False))

    def error(members: list[int]) -> float:
        subset = of_members(samples, members)
        return error_of(subset, cross_fuse(subset, fold, fusion, horizon))

    count = samples.quantiles.shape[1]
    alone = [error_of(samples, samples.quantiles[:, member]) for member in range(count)]
    close = min(alone) * (1.0 + _CLOSE / np.sqrt(len(np.unique(samples.life))))
    chosen = [
        int(member)
        for member in np.argsort(alone, kind="stable")[: _MOST_MEMBERS - 1]
        if alone[member] <= close
    ]
    least = error(chosen)
    while len(chosen) < min(_MOST_MEMBERS, count):
        found, best = min(
            (error([*chosen, member]), member) for member in range(count) if member not in chosen
        )
        if len(chosen) >= _FEWEST_MEMBERS and found > least * (1.0 - _WORTHWHILE):
            break
        chosen, least = [*chosen, best], found
    return chosen


def choose_fusion(samples: Samples, fold: Array, asked: Fusion, horizon: float) -> Fusion:
    """The default, changed one setting at a time where the user left it open and the change clearly helps."""
    best = settle(asked)
    if best.method != "similar_stages" or len(np.unique(samples.life)) < _ENOUGH_TO_TUNE:
        return best
    changes = [{"rule": rule} for rule in RULES if asked.rule == "auto"]
    changes += [{"pool": "linear"}] if asked.pool == "auto" else []
    least = error_of(samples, cross_fuse(samples, fold, best, horizon))
    for change in changes:
        tried = best.model_copy(update=change)
        found = error_of(samples, cross_fuse(samples, fold, tried, horizon))
        if found < least * (1.0 - 2.0 * _WORTHWHILE):
            best, least = tried, found
    return best
