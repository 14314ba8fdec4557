"""The discrete Weibull law of the steps spent in a state: P(T > t) = exp(-(t / scale) ** shape)."""

from typing import NamedTuple

import numpy as np

from streamrul.arrays import Array

# A faint prior on the log parameters keeps the fit finite for a state that few lives have left.
_USUAL_SHAPE, _PRIOR_DEVIATION = 2.0, 1.5
_STEP = 1e-3


class Sojourn(NamedTuple):
    estimate: Array  # log scale, log shape
    covariance: Array  # the inverse of the observed Fisher information

    def draw(self, spent: Array, trials: int, rng: np.random.Generator) -> Array:
        """Whole sojourns [spent, trial] given `spent` steps so far. Each trial draws its own parameters."""
        scale, shape = np.exp(rng.multivariate_normal(self.estimate, self.covariance, trials)).T
        with np.errstate(over="ignore", divide="ignore"):
            log_hazard = np.logaddexp(
                shape * np.log(spent[:, None] / scale), np.log(rng.exponential(size=trials))
            )
            steps = np.ceil(scale * np.exp(np.minimum(log_hazard / shape, 50.0)))
        return np.maximum(steps, np.floor(spent[:, None]) + 1.0)


def fit_sojourn(steps: Array, left: Array) -> Sojourn:
    """By maximum likelihood. Where `left` is False the life was still in the state after that many steps."""
    from scipy.optimize import minimize

    usual = np.log([max(steps.sum() / max(left.sum(), 0.5), 1.0), _USUAL_SHAPE])
    stayed = np.where(left, steps - 1, steps)

    def cost(logs: Array) -> float:
        scale, shape = np.exp(logs)
        before, after = (stayed / scale) ** shape, (steps[left] / scale) ** shape
        leaving = np.log(np.maximum(-np.expm1(before[left] - after), 1e-300))
        return float(before.sum() - leaving.sum() + 0.5 * (((logs - usual) / _PRIOR_DEVIATION) ** 2).sum())

    with np.errstate(over="ignore", invalid="ignore"):
        estimate = minimize(cost, usual, method="Nelder-Mead", options={"xatol": 1e-5, "fatol": 1e-9}).x
    moves = _STEP * np.eye(2)
    information = [
        [
            sum(
                one * other * cost(estimate + one * down + other * across)
                for one in (1, -1)
                for other in (1, -1)
            )
            for across in moves
        ]
        for down in moves
    ]
    values, vectors = np.linalg.eigh(np.array(information) / (4 * _STEP**2))
    return Sojourn(estimate, (vectors / np.maximum(values, _PRIOR_DEVIATION**-2)) @ vectors.T)
