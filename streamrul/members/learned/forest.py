"""The mean log RUL of the past moments that resemble this one, as found by extremely randomised trees.

It assumes no shape, so it keeps apart the kinds of asset in a mixed fleet, and flat stages from sudden ones.
"""

import numpy as np

from streamrul.arrays import Array, Arrays
from streamrul.compiled import kernel, stage
from streamrul.members.learned.regression import Examples, LearnedMember
from streamrul.randomness import mix, uniform

_TREES_PER_FOLD, _EXAMPLES_PER_TREE, _LEAST_PER_LEAF, _FEATURE_SHARE = 8, 2500, 3, 0.33
_LEAF = -2


class Forest(LearnedMember):
    @staticmethod
    def regress(examples: Examples) -> tuple[Arrays, Array]:
        features, target, fold = examples
        features, random = np.ascontiguousarray(features, np.float32), np.random.default_rng(0)
        columns, held_out = np.ascontiguousarray(features.T), np.empty(len(target))
        trees: list[tuple[Array, Array]] = []
        for number in np.unique(fold):
            rest = np.flatnonzero(fold != number)
            for _ in range(_TREES_PER_FOLD):
                drawn = random.choice(rest, min(2 * len(rest), _EXAMPLES_PER_TREE))
                counts = np.bincount(drawn, minlength=len(target)).astype(np.float64)
                trees.append(_grow(columns, counts * target, counts, np.flatnonzero(counts), len(trees)))
            grove = _joined(trees[-_TREES_PER_FOLD:])
            held_out[fold == number] = _predict(features[fold == number], *grove)
        return dict(zip(("roots", "links", "values"), _joined(trees), strict=True)), held_out

    def predict(self, features: Array) -> Array:
        return _predict(features, self.learned["roots"], self.learned["links"], self.learned["values"])


def _joined(trees: list[tuple[Array, Array]]) -> tuple[Array, Array, Array]:
    roots = np.cumsum([0, *(len(values) for _, values in trees[:-1])])
    links = np.vstack([own + np.array([0, root]) for (own, _), root in zip(trees, roots, strict=True)])
    return roots, links.astype(np.int32), np.hstack([values for _, values in trees])


@kernel
def _grow(columns: Array, sums: Array, counts: Array, rows: Array, seed: int) -> tuple[Array, Array]:
    """Each node's feature and right branch, and its cut or else its mean. `rows` is reordered.

    Nodes lie depth first, so a fork's left branch is the next node. A leaf's feature is negative.
    """
    links, values = np.empty((2 * len(rows), 2), np.int32), np.empty(2 * len(rows), np.float32)
    waiting = np.empty((len(rows) + 1, 3), np.int64)  # right branches: their fork, and their span of rows
    order, node, depth, start, stop = np.arange(len(columns)), 0, 0, 0, len(rows)
    while True:
        feature, value = _best_fork(columns, sums, counts, rows[start:stop], order, mix(seed, node))
        links[node, 0], links[node, 1], values[node] = feature, 0, value
        if feature != _LEAF:
            middle = start + _move_left(columns[feature], values[node], rows[start:stop])
            waiting[depth, 0], waiting[depth, 1], waiting[depth, 2] = node, middle, stop
            depth, stop = depth + 1, middle
        elif depth:
            depth -= 1
            links[waiting[depth, 0], 1], start, stop = node + 1, waiting[depth, 1], waiting[depth, 2]
        else:
            return links[: node + 1], values[: node + 1]
        node += 1


@stage
def _best_fork(
    columns: Array, sums: Array, counts: Array, rows: Array, order: Array, key: np.uint64
) -> tuple[int, float]:
    """Of a random cut in each of some features, the one that explains most (Geurts, Ernst and Wehenkel)."""
    total = count = most = 0.0
    for row in rows:
        total, count = total + sums[row], count + counts[row]
    best, value, varied = _LEAF, total / count, False
    for tried in range(len(order) if len(rows) >= 2 * _LEAST_PER_LEAF else 0):
        if varied and tried >= int(_FEATURE_SHARE * len(order)):
            break
        pick = tried + int(uniform(key, 2 * tried) * (len(order) - tried))
        order[tried], order[pick] = order[pick], order[tried]
        column = columns[order[tried]]
        low = high = column[rows[0]]
        for row in rows:
            low, high = min(low, column[row]), max(high, column[row])
        varied, cut = varied or low < high, np.float32(low + uniform(key, 2 * tried + 1) * (high - low))
        left_total, left_count, left = 0.0, 0.0, 0
        for row in rows:
            goes_left = column[row] <= cut
            left_total, left_count = left_total + goes_left * sums[row], left_count + goes_left * counts[row]
            left += goes_left
        if _LEAST_PER_LEAF <= left <= len(rows) - _LEAST_PER_LEAF:
            explained = (left_total - left_count * total / count) ** 2 / (left_count * (count - left_count))
            if explained > most:
                best, value, most = order[tried], float(cut), explained
    return best, value


@stage
def _move_left(column: Array, cut: np.float32, rows: Array) -> int:
    """Those not above the cut. Returns their number."""
    left = 0
    for at in range(len(rows)):
        rows[at], rows[left] = rows[left], rows[at]
        left += column[rows[left]] <= cut
    return left


@kernel
def _predict(features: Array, roots: Array, links: Array, values: Array) -> Array:
    predicted = np.zeros(len(features))
    for root in roots:
        for tick in range(len(features)):
            node = root
            while links[node, 0] >= 0:
                node = links[node, 1] if features[tick, links[node, 0]] > values[node] else node + 1
            predicted[tick] += values[node]
    return predicted / len(roots)
