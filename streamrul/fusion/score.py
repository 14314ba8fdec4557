"""The proper score that chooses members and weights: the quantile loss of log RUL, as far as watched."""

import math
from collections.abc import Callable

import numpy as np

from streamrul.arrays import Array
from streamrul.compiled import vector_stage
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
        # All are [sample, level]: NumPy is slow to broadcast along so short an axis.
        self._offset, self._limit, rul = (
            np.repeat(column[:, None], len(LEVELS), axis=1)
            for column in (_OF_AGE * samples.age + _OF_TYPICAL * typical, samples.limit, samples.rul)
        )
        self._truth, self._lean = np.log(rul + self._offset), np.tile(LEVELS - 0.5, (len(rul), 1))
        self._weight = np.outer(samples.weight / samples.weight.sum(), _EMPHASIS)
        self._least = 1e-3 * _OF_TYPICAL * typical

    def logs(self, quantiles: Array) -> Array:
        """Silence counts as a prediction of no life at all."""
        return np.asarray(np.log(np.fmax(quantiles, self._least)))

    def __call__(self, logs: Array) -> tuple[float, Array]:
        """The loss of log quantiles [sample, level], and its gradient."""
        quantiles = np.exp(logs)
        shifted = np.minimum(quantiles, self._limit) + self._offset
        columns = self._truth - np.log(shifted), quantiles, shifted, self._limit, self._weight
        slope = np.empty(logs.shape)
        return _loss(*(column.reshape(-1) for column in (*columns, self._lean, slope))), slope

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
            by_logs[:, MEDIAN] -= extra * (slope @ np.ones(len(LEVELS)))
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


@vector_stage
def _loss(
    miss: Array, quantiles: Array, shifted: Array, limit: Array, weight: Array, lean: Array, slope: Array
) -> float:
    loss = 0.0
    for at in range(len(miss)):
        size = math.sqrt(miss[at] * miss[at] + _ROUNDING * _ROUNDING)
        loss += weight[at] * (0.5 * size + lean[at] * miss[at])
        pull = weight[at] * quantiles[at] * (lean[at] * size + 0.5 * miss[at]) / (size * shifted[at])
        slope[at] = -pull if quantiles[at] < limit[at] else 0.0
    return loss
