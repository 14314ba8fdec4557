"""Degradation states by consensus between a clustering of behaviour and one of operating conditions."""

from typing import NamedTuple

import numpy as np

from streamrul.arrays import Array

_MOST_POINTS = 1000
# (the share of variance that a base clustering must explain, its most clusters, its say in the consensus)
_BEHAVIOUR, _CONDITIONS = (0.97, 8, 2.0), (0.8, 4, 1.0)


class Clusters(NamedTuple):
    behaviour: Array  # [cluster, signal]: centres, 0 on the other group's signals
    conditions: Array
    states: Array  # [behaviour cluster, condition cluster]: numbered from early to late in life


def find_states(points: Array, is_condition: Array, ages: Array, rng: np.random.Generator) -> Clusters:
    """`points` is [segment, signal], standardised."""
    sample = rng.permutation(len(points))[:_MOST_POINTS]
    points, ages = points[sample], ages[sample]
    behaviour, by_behaviour = _base_clustering(points * ~is_condition, *_BEHAVIOUR[:2], rng)
    conditions, by_condition = _base_clustering(points * is_condition, *_CONDITIONS[:2], rng)

    # Segments in one cell have equal rows in the co-association matrix, so the cells stand for them.
    cell = by_behaviour * len(conditions) + by_condition
    rows, columns = np.divmod(np.arange(len(behaviour) * len(conditions)), len(conditions))
    agreement = _BEHAVIOUR[2] * (rows[:, None] == rows) + _CONDITIONS[2] * (columns[:, None] == columns)
    counts = range(len(behaviour), len(behaviour) + len(conditions))  # up to the matrix's rank
    candidates = [_spectral_clustering(agreement, cell, count, rng) for count in counts]
    states = max(candidates, key=lambda candidate: _silhouette(points, candidate[cell]))

    used = np.unique(states[cell])
    rank = np.zeros(states.max() + 1, np.int64)
    rank[used[np.argsort([ages[states[cell] == state].mean() for state in used])]] = np.arange(len(used))
    return Clusters(behaviour, conditions, rank[states].reshape(len(behaviour), len(conditions)))


def nearest_centre(points: Array, centres: Array) -> Array:
    return ((points[:, None] - centres) ** 2).sum(2).argmin(1)


def _k_means(points: Array, count: int, rng: np.random.Generator) -> Array:
    from sklearn.cluster import KMeans
    from threadpoolctl import threadpool_limits

    count = min(count, len(np.unique(points.round(6), axis=0)))
    with threadpool_limits(1):  # the sums, and so the model's id, would depend on the number of threads
        return KMeans(count, n_init=4, random_state=int(rng.integers(2**31))).fit(points).cluster_centers_


def _base_clustering(
    points: Array, explained: float, most: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The fewest k-means clusters that explain enough of the variance."""
    for count in range(1, most + 1):
        centres = _k_means(points, count, rng)
        labels = nearest_centre(points, centres)
        if ((points - centres[labels]) ** 2).mean(0).sum() <= (1.0 - explained) * points.var(0).sum() + 1e-12:
            break
    return centres, labels


def _spectral_clustering(agreement: Array, cell: Array, count: int, rng: np.random.Generator) -> Array:
    """Each cell's cluster. An empty cell goes where its agreement with the others places it."""
    sizes = np.bincount(cell, minlength=len(agreement))
    degree = np.maximum(agreement @ sizes, 1e-12)
    scale = np.sqrt(sizes / degree)
    values, vectors = np.linalg.eigh(scale[:, None] * agreement * scale)
    places = agreement @ (scale[:, None] * vectors[:, -count:]) / np.maximum(values[-count:], 1e-6)
    places /= np.maximum(np.linalg.norm(places, axis=1, keepdims=True), 1e-12)
    return nearest_centre(places, _k_means(places[cell], count, rng))


def _silhouette(points: Array, labels: Array) -> float:
    from sklearn.metrics import silhouette_score

    return float(silhouette_score(points, labels)) if 1 < len(np.unique(labels)) < len(labels) else -1.0
