import numpy as np
import pytest
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.tree import DecisionTreeRegressor

from streamrul.members.common.trees import DEPTH, Grower, leaf_of
from streamrul.members.learned.forest import Forest
from streamrul.members.learned.regression import Examples


def test_a_newton_step_on_squared_error_is_scikit_learns_tree():
    random = np.random.default_rng(0)
    features = random.integers(6, size=(3000, 4)).astype(np.float32)
    target = np.sin(features[:, 0]) * features[:, 1] + features[:, 2] + random.normal(size=3000)
    grower = Grower(features, share=1.0, ridge=1e-9, least_gain=1e-6)
    leaves, leaf = grower.grow(target, np.ones(3000), rate=1.0, longest_step=np.inf)
    expected = DecisionTreeRegressor(max_depth=DEPTH).fit(features, target).predict(features)
    np.testing.assert_allclose(leaves[leaf], expected, atol=1e-6)
    np.testing.assert_allclose(
        [leaf_of(grower.trees(), 0, row) for row in features[:50]], expected[:50], atol=1e-5
    )


def test_the_stored_forest_keeps_two_kinds_of_asset_apart():
    features = np.random.default_rng(1).normal(size=(4000, 3)).astype(np.float32).repeat(4, axis=1)
    target = np.where(features[:, 0] > 0, 3 + features[:, 4], -3 - features[:, 4])
    forest = Forest.__new__(Forest)
    forest.learned, held_out = Forest.regress(Examples(features[:3000], target[:3000], np.arange(3000) % 5))
    error = np.median(np.abs(forest.predict(features[3000:]) - target[3000:]))
    assert error < np.median(np.abs(held_out - target[:3000])) < 0.6


def error_and_size_of_both(seed):
    random, fold = np.random.default_rng(seed), np.arange(2000) % 5
    features = random.normal(size=(4000, 12)).astype(np.float32)
    features[:, 5] = 1.0
    target = np.sin(2 * features[:, 0]) + features[:, 1] * features[:, 2] + 0.1 * random.normal(size=4000)
    (past, later), (known, truth) = np.split(features, 2), np.split(target, 2)
    forest = Forest.__new__(Forest)
    forest.learned, _ = Forest.regress(Examples(past, known, fold))
    settings = {"min_samples_leaf": 3, "max_features": 0.33, "bootstrap": True, "max_samples": 2500}
    groves = [
        ExtraTreesRegressor(8, **settings, random_state=5 * seed + at).fit(
            past[fold != at], known[fold != at]
        )
        for at in range(5)
    ]
    predicted = np.mean([grove.predict(later) for grove in groves], 0)
    nodes = sum(tree.tree_.node_count for grove in groves for tree in grove.estimators_)
    ours = np.std(forest.predict(later) - truth), len(forest.learned["values"])
    return ours, (np.std(predicted - truth), nodes)


def test_the_forest_errs_and_grows_as_scikit_learns_extra_trees_do():
    ours, theirs = np.mean([error_and_size_of_both(seed) for seed in range(6)], 0)
    assert ours == pytest.approx(theirs, rel=0.03)
