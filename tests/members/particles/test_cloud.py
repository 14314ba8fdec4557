import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

from streamrul.members.particles.cloud import (
    MOST_PARTICLES,
    choose_ancestors,
    normal_table,
    normalise,
    random_place,
    resample,
)
from streamrul.members.particles.vector_math import fast_exp, fast_log, largest


def test_fast_exp_and_log_agree_with_numpy():
    powers = np.linspace(-59, 59, 2001, dtype=np.float32)
    assert [fast_exp(power) for power in powers] == pytest.approx(np.exp(powers), rel=2e-5, abs=0)
    assert [fast_log(value) for value in np.exp(powers)] == pytest.approx(powers, abs=2e-5)


@pytest.mark.parametrize("offset", [-1e6, -2.0, 0.0, 50.0])
def test_largest_handles_either_sign(offset):
    values = np.float32(np.random.default_rng(0).normal(offset, 1, 101))
    values[7] = -np.inf
    assert largest(values) == values.max()


@pytest.mark.parametrize("offset", [0.0, -1e4, 1e4])
def test_weights_do_not_underflow_however_unlikely_the_reading(offset):
    log_weights = np.float32(np.random.default_rng(1).normal(offset, 3, 200))
    log_weights[0] = -np.inf
    expected, weights = softmax(log_weights.astype(float)), np.empty(200, np.float32)
    effective = normalise(log_weights, weights)
    assert weights == pytest.approx(expected, rel=1e-4, abs=1e-12)
    assert effective == pytest.approx(1 / (200 * np.sum(expected**2)), rel=1e-4)
    assert np.isfinite(log_weights).all() and log_weights.max() == 0


@pytest.mark.parametrize("concentration", [0.05, 1.0, 50.0])
def test_the_resampler_is_unbiased(concentration):
    weights = np.float32(np.random.default_rng(2).dirichlet(np.full(40, concentration)))
    offsets = (np.arange(2000) + 0.5) / 2000
    children = np.array([np.bincount(choose_ancestors(weights, at), minlength=40) for at in offsets])
    assert children.mean(0) == pytest.approx(40 * weights, abs=2e-3)
    assert (np.abs(children - 40 * weights) < 1.0001).all()


def test_resampling_keeps_each_particle_whole():
    weights = np.float32(np.random.default_rng(3).dirichlet(np.ones(64)))
    expected = np.searchsorted(np.cumsum(weights), (np.arange(64) + 0.3) / 64)
    cloud = np.float32([np.arange(64), -np.arange(64), np.log(weights)])
    resample(cloud, weights, 0.3)
    assert np.array_equal(cloud, [expected, -expected, np.zeros(64)])
    assert (weights == 1 / 64).all()


def test_table_draws_add_up_like_independent_normals():
    assert len(normal_table()[random_place(np.uint64(5), 0) :]) > MOST_PARTICLES
    draws = np.array([normal_table()[random_place(np.uint64(key), 1) :][:2000] for key in range(100)], float)
    assert stats.kstest(draws.sum(0) / 10, "norm").pvalue > 0.01
    assert abs(np.corrcoef(draws[:, :-1].ravel(), draws[:, 1:].ravel())[0, 1]) < 0.03
