"""How well a fleet's predictions held, from the lives that ended in failure.

Importing river takes seconds, so `scorekeeper` imports this module in a thread, at the first failure.
"""

import math
from typing import Any

from river import drift, stats, utils

_WINDOW = 50  # lives in the rolling error and coverage
_RECENT = 20  # lives that set the usual error where `fit` gave none, and that show a recovery
_TOLERATED = 1.25  # times the usual error
_LEAST_ERROR = 0.01
_FREAK = math.log(8)  # no life counts as worse than this, so that one alone cannot raise the alarm


class Accuracy:
    def __init__(self) -> None:
        self.error = _rolling_mean(_WINDOW)
        self.coverage = _rolling_mean(_WINDOW)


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
