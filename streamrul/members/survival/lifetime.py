"""RUL from age alone: a Weibull or log-normal life, fitted with censoring and averaged over its doubt."""

import numpy as np

from streamrul.arrays import Array, Arrays
from streamrul.channels import Context
from streamrul.compiled import kernel
from streamrul.distributions import LEVELS
from streamrul.errors import CannotLearn
from streamrul.history import History
from streamrul.members.base import CompiledMember, Member
from streamrul.ticks import Ticks

_TABLE_POINTS = 512
# The prior on the spread of log life: it decides for one or two lives, and fades after that.
_TYPICAL_SPREAD, _SPREAD_DOUBT = 0.2, 0.9


class Lifetime(CompiledMember):
    @classmethod
    def learn(cls, context: Context, settings: Member.Settings, history: History) -> Arrays:
        lives = [life for life in history.lives if life.duration > 0]
        failed = np.array([life.failed for life in lives], bool)
        if not failed.any():
            raise CannotLearn("it needs a life that ended in failure")
        ages, hazard = predictive_hazard(np.array([life.duration for life in lives]), failed)
        return {"ages": ages, "hazard": hazard}

    def step(self, state: Arrays, ticks: Ticks, quantiles: Array) -> None:
        _conditional_quantiles(self.learned["ages"], self.learned["hazard"], ticks.age, quantiles)


def predictive_hazard(durations: Array, failed: Array) -> tuple[Array, Array]:
    """Ages, and the cumulative hazard of the posterior predictive life at each."""
    from scipy.special import log_ndtr, logsumexp

    def log_survival(score: Array) -> Array:
        return np.stack([-np.exp(np.minimum(score, 50.0)), log_ndtr(-score)])

    logs = np.log(durations)
    centre, count = logs[failed].mean(), failed.sum()
    rough = max(logs.std(), 0.02) if count > 2 else _TYPICAL_SPREAD
    reach = min(1.0, 4.0 / np.sqrt(count) + 2.0 * (1.0 - failed.mean()))
    location, spread = (
        grid.ravel()
        for grid in np.meshgrid(
            centre + rough * (0.25 + 4.0 * reach * np.linspace(-1, 1, 81)),
            rough * np.exp(2.0 * reach * np.linspace(-1, 1, 41)),
        )
    )
    score = (logs[:, None] - location) / spread
    bounded = np.minimum(score[failed], 50.0)
    density = np.stack([bounded - np.exp(bounded), -0.5 * score[failed] ** 2 - 0.5 * np.log(2 * np.pi)])
    posterior = (density - np.log(spread)).sum(1) + log_survival(score[~failed]).sum(1)
    posterior -= 0.5 * (np.log(spread / _TYPICAL_SPREAD) / _SPREAD_DOUBT) ** 2
    posterior -= logsumexp(posterior)

    likely = posterior.max(0) > posterior.max() - 12.0
    width = max(float((np.exp(posterior).sum(0) * spread).sum()), rough)
    log_ages = centre + width * 2.0 * np.sinh(np.linspace(-2.7, 2.7, _TABLE_POINTS))
    survival = log_survival((log_ages[:, None] - location[likely]) / spread[likely])
    hazard = -logsumexp(survival + posterior[:, None, likely], axis=(0, 2))
    hazard = np.maximum.accumulate(hazard - hazard[0]) + 1e-12 * np.arange(1, _TABLE_POINTS + 1)
    return np.r_[0.0, np.exp(log_ages)], np.r_[0.0, hazard]


@kernel
def _conditional_quantiles(ages: Array, hazard: Array, now: Array, quantiles: Array) -> None:
    last = len(ages) - 1
    final_rate = (hazard[last] - hazard[last - 1]) / (ages[last] - ages[last - 1])
    for tick in range(len(now)):
        age = now[tick]
        cell = min(max(np.searchsorted(ages, age), 1), last)
        rate = (hazard[cell] - hazard[cell - 1]) / (ages[cell] - ages[cell - 1])
        spent = hazard[cell] - rate * (ages[cell] - age)
        for level in range(len(LEVELS)):
            needed = -np.log1p(-LEVELS[level])  # H(age + q) - H(age) = -ln(1 - p)
            if age >= ages[last]:
                quantiles[tick, level] = needed / final_rate
                continue
            cell = min(np.searchsorted(hazard, spent + needed), last)
            rate = (hazard[cell] - hazard[cell - 1]) / (ages[cell] - ages[cell - 1])
            quantiles[tick, level] = max(ages[cell] - (hazard[cell] - spent - needed) / rate - age, 0.0)
