import numpy as np
import pytest
from scipy import stats

from streamrul.distributions import LEVELS, SUREST, probabilities_within

LIVES = {
    "exponential": stats.expon(scale=5000),
    "weibull": stats.weibull_min(3, scale=100),
    "log-normal": stats.lognorm(0.3, scale=100),
    "log-logistic": stats.fisk(4, scale=100),
}


def read_off(quantiles, spans):
    return probabilities_within(
        np.tile(np.asarray(quantiles, float), (len(spans), 1)), np.asarray(spans, float)
    )


@pytest.mark.parametrize("life", LIVES.values(), ids=LIVES)
def test_probabilities_hold_into_the_tails(life):
    inner, outer = np.array([0.005, 0.01, 0.02, 0.07, 0.4, 0.85, 0.98]), np.array([0.001])
    np.testing.assert_allclose(read_off(life.ppf(LEVELS), life.ppf(inner)), inner, rtol=0.25)
    assert 0.001 * 0.9 < read_off(life.ppf(LEVELS), life.ppf(outer))[0] < 0.001 * 2.2
    assert 0.001 * 0.9 < 1 - read_off(life.ppf(LEVELS), life.isf(outer))[0] < 0.001 * 3


def test_a_constant_hazard_is_followed_far_below_the_first_quantile():
    life, spans = LIVES["exponential"], np.array([0.1, 1.0, 10.0])
    np.testing.assert_allclose(read_off(life.ppf(LEVELS), spans), life.cdf(spans), rtol=0.1)


@pytest.mark.parametrize(
    "quantiles", [np.linspace(99, 101, 9), np.full(9, 50.0), np.zeros(9), [0, 0, 0, 1, 1, 2, 3, 1e9, 1e9]]
)
def test_nothing_is_certain_and_longer_is_never_safer(quantiles):
    found = read_off(quantiles, np.r_[0.0, np.geomspace(1e-6, 1e12, 2000)])
    assert found[0] == SUREST and found[-1] <= 1 - SUREST
    assert (np.diff(found) >= 0).all()


def test_no_distribution_gives_no_probability():
    assert np.isnan(read_off(np.full(9, np.nan), [1.0])).all()
