"""The mean log RUL of the past moments that resemble this one, as found by extremely randomised trees.

It assumes no shape, so it keeps apart the kinds of asset in a mixed fleet, and flat stages from sudden ones.
"""

import numpy as np

from streamrul.arrays import Array, Arrays
from streamrul.compiled import kernel
from streamrul.members.learned.regression import Examples, LearnedMember

_TREES_PER_FOLD, _EXAMPLES_PER_TREE, _LEAST_PER_LEAF, _FEATURE_SHARE = 8, 2500, 3, 0.33


class Forest(LearnedMember):
    @staticmethod
    def regress(examples: Examples) -> tuple[Arrays, Array]:
        from sklearn.ensemble import ExtraTreesRegressor

        features, target, fold = examples
        trees, held_out = [], np.empty(len(target))
        for number in np.unique(fold):
            own = fold == number
            grove = ExtraTreesRegressor(
                _TREES_PER_FOLD,
                min_samples_leaf=_LEAST_PER_LEAF,
                max_features=_FEATURE_SHARE,
                bootstrap=True,
                max_samples=min(2 * int((~own).sum()), _EXAMPLES_PER_TREE),
                random_state=int(number),
            ).fit(features[~own], target[~own])
            held_out[own] = grove.predict(features[own])
            trees += [tree.tree_ for tree in grove.estimators_]
        roots = np.cumsum([0, *(tree.node_count for tree in trees[:-1])])
        # Nodes lie depth first, so a fork's left branch is the next node. A leaf's feature is negative.
        links = [
            np.column_stack([tree.feature, tree.children_right + root])
            for tree, root in zip(trees, roots, strict=True)
        ]
        values = [np.where(tree.feature < 0, tree.value[:, 0, 0], tree.threshold) for tree in trees]
        arrays = {"links": np.vstack(links).astype(np.int32), "values": np.hstack(values).astype(np.float32)}
        return arrays | {"roots": roots}, held_out

    def predict(self, features: Array) -> Array:
        return _predict(features, self.learned["roots"], self.learned["links"], self.learned["values"])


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
