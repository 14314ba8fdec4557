"""The proper score that chooses members and weights: the quantile loss of log RUL, as far as watched."""

from collections.abc import Callable

import numpy as np

from streamrul.arrays import Array
from streamrul.distributions import LEVELS, MEDIAN
from streamrul.fusion.samples import Samples

Model = Callable[[Array], tuple[Array, Callable[[Array], Array]]]
"""From parameters to log quantiles [sample, level], and from a gradient by those to one by the parameters."""

# The middle decides where it is in sight, since calibration mends the rest. Where failures are rare, only
# the low levels are in sight. They are scaled so that the loss is about the median's mean error in logs.
_EMPHASIS = np.array([0.07, 0.07, 0.1, 0.25, 1.4, 0.25, 0.1, 0.07, 0.07])
_OF_AGE, _OF_TYPICAL = 0.03, 0.001  # added to RUL, so that a life's last moments do not decide everything
_ROUNDING = 0.003  # of the loss's corner, for the optimiser
_WIDENING_PENALTY = 0.05


class Score:
    def __init__(self, samples: Samples) -> None:
        self.failures = max(len(np.unique(samples.life[samples.failed])), 1)
        typical = float(np.median(samples.age + samples.rul))
        self._offset = (_OF_AGE * samples.age + _OF_TYPICAL * typical)[:, None]
        self._truth, self._limit = np.log(samples.rul[:, None] + self._offset), samples.limit[:, None]
        self._weight = np.outer(samples.weight / samples.weight.sum(), _EMPHASIS)
        self._least = 1e-3 * _OF_TYPICAL * typical

    def logs(self, quantiles: Array) -> Array:
        """Silence counts as a prediction of no life at all."""
        return np.asarray(np.log(np.fmax(quantiles, self._least)))

    def __call__(self, logs: Array) -> tuple[float, Array]:
        """The loss of log quantiles [sample, level], and its gradient."""
        quantiles = np.exp(logs)
        shifted = np.minimum(quantiles, self._limit) + self._offset
        miss = self._truth - np.log(shifted)
        size = np.sqrt(miss * miss + _ROUNDING**2)
        slope = (0.5 - LEVELS - 0.5 * miss / size) * (quantiles < self._limit) * quantiles / shifted
        return float(np.vdot(self._weight, 0.5 * size + (LEVELS - 0.5) * miss)), self._weight * slope

    def at_best_width(self, logs: Array) -> float:
        """The loss once the distributions are as wide as they should be."""
        return self.minimise(lambda _: (logs, lambda _: np.zeros(0)), np.zeros(0))[0]

    def minimise(self, model: Model, penalties: Array) -> tuple[float, Array]:
        """The least loss and its parameters, each held to 0 by a penalty that fades as failures add up."""
        from scipy.optimize import minimize

        penalties = np.r_[_WIDENING_PENALTY, penalties] / self.failures

        def cost(steps: Array) -> tuple[float, Array]:
            logs, back = model(steps[1:])
            reach, extra = logs - logs[:, [MEDIAN]], np.expm1(steps[0])
            loss, slope = self(logs + extra * reach)
            by_logs = (1.0 + extra) * slope
            by_logs[:, MEDIAN] -= extra * slope.sum(1)
            gradient = np.r_[(1.0 + extra) * np.vdot(slope, reach), back(by_logs)]
            return np.log(loss) + penalties @ steps**2, gradient / loss + 2.0 * penalties * steps

        best = minimize(
            cost,
            np.zeros(len(penalties)),
            jac=True,
            method="L-BFGS-B",
            bounds=[(-2.0, 2.0)] + [(-10.0, 10.0)] * (len(penalties) - 1),
            options={"maxiter": 25, "ftol": 1e-5},
        )
        return float(np.exp(best.fun)), best.x[1:]


def losses_of(samples: Samples) -> Array:
    """Each member's loss at its best width."""
    if not len(samples.age):
        return np.ones(samples.quantiles.shape[1])
    score = Score(samples)
    return np.array([score.at_best_width(logs) for logs in score.logs(samples.quantiles).swapaxes(0, 1)])
