"""How well a fleet's predictions held, from the lives that ended.

Importing river takes seconds, so `scorekeeper` imports this module in a thread, when the first life ends.
"""

import math
from collections import deque
from typing import Any

import numpy as np
from river import drift, stats, utils

from streamrul.arrays import Array

_PROMISED = np.array([0.1, 0.4 / 0.9, 0.4 / 0.5])  # the chance of failing by p10, p50 and p90, from the last
_WINDOW = 50  # failures in the rolling error and coverage
_RECENT = 20  # lives that set the usual error where `fit` gave none, and that show a recovery
_TOLERATED = 1.25  # times the usual error
_LEAST_ERROR = 0.01
_FREAK = math.log(8)  # no life counts as worse than this, so that one alone cannot raise the alarm


class Coverage:
    """How often p10-p90 holds the truth, by a life table over the spans that end at p10, p50 and p90.

    Failures alone are the early ends, so sound models would look late where most lives are censored.
    """

    def __init__(self) -> None:
        # [(failed, at risk), span], for each failure together with the censored lives that followed it.
        self._tables: deque[Array] = deque([np.zeros((2, 3))], maxlen=_WINDOW)

    def update(self, bands: Array, left: Array, failed: bool) -> None:
        """`bands` is [update, (p10, p50, p90)], and `left` how much longer the life was seen to last."""
        ends, left = np.nan_to_num(bands, nan=np.inf), left[:, None]  # no prediction is a miss
        starts = np.column_stack([np.zeros(len(ends)), ends[:, :-1]])
        reached = left > starts
        if failed:
            self._tables.append(np.array([(reached & (left <= ends)).mean(0), reached.mean(0)]))
        else:
            with np.errstate(divide="ignore", invalid="ignore"):
                watched = np.minimum((left - starts) / (ends - starts), 1.0)
            self._tables[-1][1] += np.where(reached, watched, 0.0).mean(0)

    def get(self) -> float:
        """A span that no life has reached is taken at its word."""
        failed, at_risk = np.sum(self._tables, 0)
        lasts = 1.0 - np.divide(failed, at_risk, out=_PROMISED.copy(), where=at_risk > 0.0)
        return float(lasts[0] - lasts.prod())


class Accuracy:
    def __init__(self) -> None:
        self.error = _rolling_mean(_WINDOW)
        self.coverage = Coverage()
        self.failures = 0


class DriftWatch:
    """`drifting` from when the error has risen for good until recent lives are back near the usual error."""

    def __init__(self, expected_error: float | None) -> None:
        self.drifting = False
        self._usual = expected_error
        self._recent = _rolling_mean(_RECENT)
        self._detector: drift.PageHinkley | None = None

    def update(self, error: float) -> None:
        self._recent.update(error)
        if self._usual is None:
            if len(self._recent.window) == _RECENT:
                self._usual = self._recent.get()
            return
        if not self.drifting:
            self._detector = self._detector or _detector(self._usual)
            self._detector.update(min(_level(error), _level(self._usual) + _FREAK))
            if not self._detector.drift_detected:
                return
            self._detector = None
        self.drifting = self._recent.get() > _TOLERATED * max(self._usual, _LEAST_ERROR)


def _rolling_mean(lives: int) -> Any:
    return utils.Rolling(stats.Mean, window_size=lives)


def _detector(usual_error: float) -> drift.PageHinkley:
    # Half of log 2 is the allowance that finds a doubled error soonest.
    detector = drift.PageHinkley(min_instances=1, delta=math.log(2) / 2, threshold=6.0, mode="up")
    # The test compares with its own running mean: start that where it belongs, so that models which are
    # wrong from their first day are caught too.
    for _ in range(200):
        detector.update(_level(usual_error))
    return detector


def _level(error: float) -> float:
    return math.log(max(error, _LEAST_ERROR))
