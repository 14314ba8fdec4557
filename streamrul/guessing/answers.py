"""Finds columns that give the answer away: they were filled in with hindsight, and live data lacks them."""

import numpy as np

from streamrul.arrays import Array
from streamrul.guessing.names import suggests

_FEWEST_LIVES = 5  # with fewer, any of these patterns may be chance
_NEARLY_ALL = 0.9
_LAST_READINGS = 4


def gives_away(label: str, time: Array, column: Array, lives: list[Array], failed: Array) -> str | None:
    """How it does, if it does."""
    if suggests(label, "answer"):
        return "its name says so"
    seen = [life[np.isfinite(column[life])] for life in lives]
    known = np.array([len(own) > 0 for own in seen])
    courses, failed = [column[own] for own in seen if len(own)], failed[known]
    if len(courses) < _FEWEST_LIVES:
        return None
    if all(np.ptp(course) == 0 for course in courses):
        spans = np.array([time[life[[0, -1]]] for life in lives])[known]
        return _as_a_constant(label, np.array([course[0] for course in courses]), spans, failed)
    ended = [course for course, own in zip(courses, failed, strict=True) if own or not failed.any()]
    return _as_a_course([course for course in ended if len(course) > _LAST_READINGS])


def _as_a_constant(label: str, values: Array, spans: Array, failed: Array) -> str | None:
    if np.ptp(values) == 0:
        return None
    if min(failed.sum(), (~failed).sum()) >= _FEWEST_LIVES:
        one, other = values[failed], values[~failed]
        if one.min() > other.max() or one.max() < other.min():
            return "it tells from the start which lives fail"
    if len(np.unique(values)) >= 2 * _FEWEST_LIVES:
        for outcome in (spans[:, 1] - spans[:, 0], spans[:, 1]):
            ranks = [np.unique(own, return_inverse=True)[1] for own in (values, outcome)]
            if np.ptp(outcome) and abs(np.asarray(np.corrcoef(ranks))[0, 1]) > 0.98:
                return "it tells from the start how long a life lasts"
    return "it seems to sum up a whole life" if suggests(label, "summary") else None


def _as_a_course(courses: list[Array]) -> str | None:
    if len(courses) < _FEWEST_LIVES or len(set(map(len, courses))) < 3:
        return None
    ends = np.array([course[-_LAST_READINGS:] for course in courses])
    usual = np.median(ends, axis=0)
    if (ends == usual).all(axis=1).mean() >= _NEARLY_ALL and (np.diff(usual) != 0).all():
        return "it counts down to the end of each life"
    warned = np.array([len(course) - np.argmax(course != course[0]) for course in courses if np.ptp(course)])
    is_flag = len(np.unique(np.concatenate(courses))) <= 3
    if is_flag and len(warned) >= _FEWEST_LIVES and (warned == np.median(warned)).mean() >= _NEARLY_ALL:
        return "it switches at a fixed distance from the end of each life"
    return None
