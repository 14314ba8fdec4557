import numpy as np
from scipy.optimize import minimize

from streamrul.members.kalman.newton import most_probable

RANDOM = np.random.default_rng(0)
INPUTS = RANDOM.normal(size=(2000, 6)) * [1, 1, 0.1, 3, 1, 0]
SEEN = INPUTS @ [1, -2, 3, 0.5, 0, 0] + 0.3 * RANDOM.standard_t(4, 2000)
WEIGHTS = np.full(2000, 0.25)


def terms(point):
    """A regression with Student's errors, whose last parameter is their log spread."""
    return point[-1] + 2.5 * np.log1p(((SEEN - INPUTS @ point[:-1]) / np.exp(point[-1])) ** 2 / 4)


def test_it_finds_scipys_optimum_in_fewer_passes():
    def cost(point):
        return WEIGHTS @ terms(point) + 0.5 * point @ point

    passes, oracle = [], minimize(cost, np.zeros(7), method="BFGS")
    found = most_probable(lambda point: passes.append(1) or terms(point), WEIGHTS, np.zeros(7))
    assert cost(found) - oracle.fun < 0.3
    assert len(passes) < oracle.nfev
    assert found[5] == 0.0  # where the data say nothing, the prior stands


def test_it_stays_within_the_prior_and_clear_of_what_cannot_be_computed():
    assert most_probable(lambda point: (point - 50.0) ** 2, np.ones(1), np.zeros(1)).tolist() == [6.0]
    found = most_probable(
        lambda point: np.where(point < 1.0, (point - 3.0) ** 2, np.nan), np.ones(1), np.zeros(1)
    )
    assert 0.5 < found[0] < 1.0
