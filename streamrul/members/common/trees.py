"""Shallow trees for boosting: each takes one Newton step on any loss, from binned features."""

from typing import NamedTuple

import numpy as np

from streamrul.arrays import Array
from streamrul.compiled import kernel, stage

DEPTH = 4
_FORKS = 2**DEPTH - 1  # fork n leads to 2n + 1 and 2n + 2; the leaves follow the forks
_BINS = 32


class Trees(NamedTuple):
    features: Array  # [tree, fork]
    cuts: Array  # [tree, fork]: a greater value goes right
    leaves: Array  # [tree, leaf]


class Grower:
    """Grows trees on one table of features [example, feature], each tree from a random part of them."""

    def __init__(self, features: Array, share: float, ridge: float, least_gain: float) -> None:
        thinned = features[:: len(features) // 20_000 + 1]
        self._cuts = np.array([_cuts_of(column) for column in thinned.T], np.float32)
        self._binned = np.array(
            [np.searchsorted(cuts, column) for cuts, column in zip(self._cuts, features.T, strict=True)],
            np.uint8,
        )
        self._tried = max(round(share * features.shape[1]), 1)
        self._ridge, self._least_gain = ridge, least_gain
        self._random = np.random.default_rng(0)
        self._grown: list[tuple[Array, Array, Array]] = []

    def grow(self, pull: Array, curvature: Array, rate: float, longest_step: float) -> tuple[Array, Array]:
        """Add a tree that follows the loss's negative gradient. Returns its leaves and each example's."""
        tried = self._random.permutation(len(self._binned))[: self._tried]
        features, bins, steps, leaf = _grow(
            self._binned, tried, pull, curvature, self._ridge, self._least_gain
        )
        leaves = rate * np.clip(steps, -longest_step, longest_step)
        self._grown.append((features, self._cuts[features, bins], leaves.astype(np.float32)))
        return leaves, leaf

    def trees(self) -> Trees:
        return Trees(*map(np.array, zip(*self._grown, strict=True)))


def _cuts_of(values: Array) -> Array:
    """Quantiles of the values and of the distinct ones, so that a mostly zero count is also told apart."""
    levels = np.linspace(0.0, 1.0, _BINS // 2 + 1)[1:-1]
    levels = 0.5 - 0.5 * np.cos(np.pi * levels)  # closer together in the tails, where failures are announced
    distinct = np.unique(values)
    chosen = np.r_[
        np.quantile(values, levels, method="lower"), np.quantile(distinct, levels[1:] - 0.01, method="lower")
    ]
    at = np.unique(np.r_[0, np.searchsorted(distinct, chosen)])
    at = at[at < len(distinct) - 1]
    return np.r_[0.5 * (distinct[at] + distinct[at + 1]), np.full(_BINS - len(at), np.inf)]


@kernel
def _grow(
    binned: Array, tried: Array, pull: Array, curvature: Array, ridge: float, least_gain: float
) -> tuple[Array, Array, Array, Array]:
    """Level by level. A fork that gains too little sends everything left."""
    features, bins = np.zeros(_FORKS, np.int32), np.full(_FORKS, _BINS - 1)
    place = np.zeros(len(pull), np.uint8)  # within the level
    sums = np.empty((2**DEPTH, _BINS, 2))
    for level in range(DEPTH):
        first, gains = 2**level - 1, np.full(2**level, least_gain)
        for feature in tried:
            sums[: len(gains)] = 0.0
            column = binned[feature]
            for at in range(len(pull)):
                sums[place[at], column[at], 0] += pull[at]
                sums[place[at], column[at], 1] += curvature[at]
            for fork in range(len(gains)):
                gain, cut = _best_cut(sums[fork], ridge)
                if gain > gains[fork]:
                    gains[fork], features[first + fork], bins[first + fork] = gain, feature, cut
        for at in range(len(pull)):
            fork = first + place[at]
            place[at] = 2 * place[at] + (binned[features[fork], at] > bins[fork])
    pulls, curvatures = np.zeros(2**DEPTH), np.full(2**DEPTH, ridge)
    for at in range(len(pull)):
        pulls[place[at]] += pull[at]
        curvatures[place[at]] += curvature[at]
    return features, bins, pulls / curvatures, place


@stage
def _best_cut(sums: Array, ridge: float) -> tuple[float, int]:
    pull = curvature = left_pull = left_curvature = 0.0
    for cut in range(_BINS):
        pull, curvature = pull + sums[cut, 0], curvature + sums[cut, 1]
    best, best_cut = 0.0, 0
    for cut in range(_BINS - 1):
        left_pull, left_curvature = left_pull + sums[cut, 0], left_curvature + sums[cut, 1]
        gain = left_pull**2 / (left_curvature + ridge)
        gain += (pull - left_pull) ** 2 / (curvature - left_curvature + ridge)
        if gain > best:
            best, best_cut = gain, cut
    return best - pull**2 / (curvature + ridge), best_cut


@stage
def leaf_of(trees: Trees, tree: int, features: Array) -> float:
    fork = 0
    for _ in range(DEPTH):
        fork = 2 * fork + 1 + (features[trees.features[tree, fork]] > trees.cuts[tree, fork])
    return float(trees.leaves[tree, fork - _FORKS])
