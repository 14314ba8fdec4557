"""RUL from age alone: a Weibull or log-normal life, fitted with censoring and averaged over its doubt."""

from collections.abc import Sequence

import numpy as np

from streamrul.arrays import Array, Arrays
from streamrul.channels import Context
from streamrul.compiled import stage
from streamrul.distributions import LEVELS
from streamrul.errors import CannotLearn
from streamrul.history import History, Life
from streamrul.members.base import CompiledMember, Member
from streamrul.members.common.knots import read_line
from streamrul.ticks import Ticks

NEEDED = -np.log1p(-LEVELS)
"""The cumulative hazard from now to each quantile."""
_TABLE_POINTS, _MOST_AGES, _GRID = 512, 150, 36
_WIDEST = 1.5  # a table for this spread already reaches e^22 either way
_SPREADS = 0.005, 8.0  # of log life: the range searched
# The prior on the spread of log life: it decides for one or two lives, and fades after that.
_TYPICAL_SPREAD, _SPREAD_DOUBT = 0.2, 0.9


class Lifetime(CompiledMember):
    @classmethod
    def learn(cls, context: Context, settings: Member.Settings, history: History) -> Arrays:
        ages, hazard = predictive_hazard(history.lives)
        return {"ages": ages, "hazard": hazard}

    def step(self, state: Arrays, ticks: Ticks, quantiles: Array) -> None:
        _conditional_quantiles(self.learned["ages"], self.learned["hazard"], ticks.age, quantiles)


def predictive_hazard(lives: Sequence[Life]) -> tuple[Array, Array]:
    """Ages, and the cumulative hazard of the posterior predictive life at each."""
    from scipy.special import logsumexp

    lives = [life for life in lives if life.duration > (0.0 if life.failed else life.first_seen)]
    if not any(life.failed for life in lives):
        raise CannotLearn("it needs a life that ended in failure")
    failures = _tally([life.duration for life in lives if life.failed])
    survivors = _tally([life.duration for life in lives if not life.failed])
    # A life first seen in mid-life is in the history only because it had lasted until then.
    entrants = _tally([life.first_seen for life in lives if 0 < life.first_seen < life.duration])

    def posterior_at(location: Array, spread: Array) -> Array:
        """[family, point], in logs."""
        score = np.minimum((failures[0][:, None] - location) / spread, 50.0)
        density = np.stack([score - np.exp(score), -0.5 * score**2 - 0.5 * np.log(2 * np.pi)])
        found = failures[1] @ (density - np.log(spread))
        for (logs, counts), sign in ((survivors, 1.0), (entrants, -1.0)):
            found += sign * counts @ _log_survival((logs[:, None] - location) / spread)
        # The prior is flat in the location, and grid points stand for more of it where the spread is wide.
        found += np.log(spread) - 0.5 * (np.log(spread / _TYPICAL_SPREAD) / _SPREAD_DOUBT) ** 2
        return np.asarray(found - logsumexp(found))

    centre = failures[1] @ failures[0] / failures[1].sum()
    # The typical life lies so many spreads past the failures seen: many, where they are rare.
    box = np.array([[-8.0, 16.0], np.log(_SPREADS)])
    for _ in range(3):  # each grid closes in on the likely part of the last
        points = np.array(
            [grid.ravel() for grid in np.meshgrid(*(np.linspace(low, high, _GRID) for low, high in box))]
        )
        spread = np.exp(points[1])
        location = centre + points[0] * spread
        posterior = posterior_at(location, spread)
        likely, cell = posterior.max(0) > posterior.max() - 10.0, np.diff(box)[:, 0] / (_GRID - 1)
        box = np.column_stack([points[:, likely].min(1) - cell, points[:, likely].max(1) + cell])

    width = float(np.exp(posterior).sum(0) @ spread)
    log_ages = centre + min(width, _WIDEST) * 2.0 * np.sinh(np.linspace(-2.7, 2.7, _TABLE_POINTS))
    survival = _log_survival((log_ages[:, None] - location[likely]) / spread[likely])
    hazard = -logsumexp(survival + posterior[:, None, likely], axis=(0, 2))
    hazard = np.maximum.accumulate(hazard - hazard[0]) + 1e-12 * np.arange(1, _TABLE_POINTS + 1)
    return np.r_[0.0, np.exp(log_ages)], np.r_[0.0, hazard]


def _tally(ages: Sequence[float]) -> tuple[Array, Array]:
    """Log ages and how many lives each stands for: neighbours are pooled, so a large fleet costs no more."""
    logs = np.sort(np.log(ages))
    groups = np.array_split(logs, min(len(logs), _MOST_AGES)) if len(logs) else []
    return np.array([group.mean() for group in groups]), np.array([float(len(group)) for group in groups])


def _log_survival(score: Array) -> Array:
    """Of a Weibull and of a log-normal life."""
    from scipy.special import log_ndtr

    return np.stack([-np.exp(np.minimum(score, 50.0)), log_ndtr(-score)])


@stage
def _conditional_quantiles(ages: Array, hazard: Array, now: Array, quantiles: Array) -> None:
    for tick in range(len(now)):
        spent = read_line(ages, hazard, now[tick])
        for level in range(len(LEVELS)):
            quantiles[tick, level] = max(read_line(hazard, ages, spent + NEEDED[level]) - now[tick], 0.0)
