import numpy as np
import pytest
from scipy import optimize, stats

from streamrul.distributions import LEVELS
from streamrul.fusion.pooling import POOLS, failure_probabilities, pool, screen, summarise

FAR = np.array([1e6])


def fuse(kind, quantiles, weights, bias=None):
    weights = np.array([weights], float)
    bias = np.zeros_like(weights) if bias is None else np.array([bias], float)
    return pool(POOLS.index(kind), np.array([quantiles], float), weights, bias, FAR)[0], weights[0]


@pytest.mark.parametrize("seed", range(10))
def test_the_linear_pool_is_the_mixture(seed):
    random = np.random.default_rng(seed)
    members = [stats.norm(random.uniform(90, 120), random.uniform(8, 15)) for _ in range(3)]
    weights, bias = random.dirichlet([2, 2, 2]), random.normal(0, 3, 3)

    def excess(rul, level):
        return (
            sum(w * member.cdf(rul + b) for w, member, b in zip(weights, members, bias, strict=True)) - level
        )

    expected = [optimize.brentq(excess, 0, 300, (level,)) for level in LEVELS]
    fused, _ = fuse("linear", [member.ppf(LEVELS) for member in members], weights, bias)
    np.testing.assert_allclose(fused[1:-1], expected[1:-1], rtol=0.015)


def test_point_masses_keep_their_share():
    fused, _ = fuse("linear", [np.full(9, 10.0), np.full(9, 50.0)], [0.3, 0.7])
    assert fused.tolist() == [10] * 4 + [50] * 5


def test_averaging_pools():
    first, second = np.linspace(10, 30, 9), np.linspace(40, 120, 9)
    np.testing.assert_allclose(
        fuse("average", [first, second], [1, 3], [2, -4])[0], (first - 2 + 3 * (second + 4)) / 4
    )
    np.testing.assert_allclose(
        fuse("geometric", [first, second], [1, 1], [10, 0])[0], np.sqrt(first / 2 * second)
    )


@pytest.mark.parametrize("kind", POOLS)
def test_a_silent_member_gives_up_its_weight(kind):
    spoken = np.linspace(10, 30, 9)
    fused, weights = fuse(kind, [np.full(9, np.nan), spoken], [1, 0])
    np.testing.assert_allclose(fused, spoken)
    assert weights.tolist() == [0, 1]


def test_screening_caps_the_endless_and_flags_the_unusable():
    rows = [[1] * 8 + [np.inf], [np.nan] * 9, [1] * 8 + [np.nan], [2] + [1] * 8, [-1] + [1] * 8]
    quantiles = np.array(rows, float)[:, None]
    assert screen(quantiles, np.full(5, 100.0)).tolist() == [False, False, True, True, True]
    assert quantiles[0, 0, -1] == 100 and np.isnan(quantiles[1:]).all()


def test_mean_and_failure_probability():
    life, spans = stats.gamma(9, scale=10), np.array([5.0, 60, 90, 130, 900])
    assert summarise(life.ppf(LEVELS)[None], FAR)[0] == pytest.approx(life.mean(), rel=0.01)
    np.testing.assert_allclose(
        failure_probabilities(life.ppf(LEVELS)[None], FAR, spans)[0], life.cdf(spans), atol=0.01
    )


def test_what_lies_at_the_ceiling_is_not_said_to_fail():
    fused = np.array([[1.0, 2, 3, 4, 5, 100, 100, 100, 100]])
    assert failure_probabilities(fused, np.array([100.0]), np.array([1e4]))[0, 0] <= 0.75
