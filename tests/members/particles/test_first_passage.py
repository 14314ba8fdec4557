import numpy as np
import pytest
from scipy import stats

from streamrul.distributions import LEVELS
from streamrul.members.particles.first_passage import (
    LOG_GRID,
    lattice_scores,
    mix_closed_forms,
    passage_table,
    read_quantiles,
)


def inverse_gaussian(distance, rate, diffusion):
    shape = distance**2 / diffusion
    return stats.invgauss(distance / rate / shape, scale=shape)


def quantiles_of(cdf, waited=0.0, unit=1.0):
    quantiles = np.empty(len(LEVELS))
    read_quantiles(LOG_GRID, np.float32(cdf), waited, unit, quantiles)
    return quantiles


@pytest.mark.parametrize("diffusion", [1e-4, 0.05, 3.0])
def test_the_table_is_the_inverse_gaussian(diffusion):
    distances, times = np.array([0.01, 0.5, 4.0]), np.linspace(0, 10, 401)
    expected = [inverse_gaussian(distance, 0.5, diffusion).cdf(times) for distance in distances]
    assert passage_table(distances, times, 0.5, diffusion) == pytest.approx(np.array(expected), abs=1e-4)


@pytest.mark.parametrize("diffusion", [0.01, 0.3])
def test_a_mixture_of_closed_forms_has_the_right_quantiles(diffusion):
    count, random = 8192, np.random.default_rng(0)
    distance, rate = np.float32(random.lognormal([[-0.7], [0.0]], 0.2, (2, count)))
    weights, cdf = np.float32(rate / rate.sum()), np.empty(len(LOG_GRID), np.float32)
    scratch = np.empty((2, count), np.uint32), np.empty((2, count), np.float32)
    diffusions = np.full(count, diffusion, np.float32)
    mix_closed_forms(distance, rate, diffusions, weights, lattice_scores(count)[1], *scratch, cdf)
    reached = inverse_gaussian(distance, rate, diffusion).cdf(quantiles_of(cdf)[:, None]) @ weights
    assert (np.abs(reached - LEVELS) < np.minimum(0.01, 0.3 * np.minimum(LEVELS, 1 - LEVELS))).all()


def test_waiting_conditions_on_survival():
    life = stats.weibull_min(3, scale=40)
    expected = life.ppf(life.cdf(35) + LEVELS * life.sf(35)) - 35
    assert quantiles_of(life.cdf(50 * LOG_GRID), 35.0, 50.0) == pytest.approx(expected, rel=0.03)


def test_an_asset_that_outlives_its_forecast_still_gets_a_distribution():
    quantiles = quantiles_of(stats.norm(1, 0.1).cdf(LOG_GRID), waited=500.0)
    assert quantiles[0] > 0 and (np.diff(quantiles) > 0).all() and quantiles[-1] < 0.3
