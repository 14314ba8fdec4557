"""Finds the limit on p05 with the least long-run cost per unit of life, by trying each on past lives."""

from typing import NamedTuple

import numpy as np

from streamrul.advice.rehearsal import RUNG, Rehearsal
from streamrul.arrays import Array
from streamrul.config.maintenance import Maintenance

_FEWEST_FAILURES = 3  # fewer show no spread
# Lives differ in the limit that just saves them. Until a history shows by how much, in logs, take this.
_USUAL_SPREAD, _USUAL_SPREAD_LIVES = 0.3, 2.0
# The logistic scale of the doubt, in spreads, before it shrinks with the number of failures. Back-tests
# on nine fleets were nearly flat from 0.5 to 0.8.
_DOUBT = 0.6
_DOUBT_REACH = 12.0  # scales; the logistic's weight beyond is 6e-6


class Limit(NamedTuple):
    p05: float  # 0 where it is cheapest to run to failure
    lead: float  # the mean life that was left when it was reached


def expected_outcome(advised: Array, end: Array, terms: Maintenance) -> tuple[Array, Array]:
    """The chance that the work comes before `end`, and the mean age at the sooner of the two.

    The wait for a chance to act is uniform up to `every`. `advised` is inf for "never".
    """
    earliest = np.minimum(advised + terms.notice, end)
    in_time = np.minimum((end - earliest) / terms.every, 1.0)
    return in_time, in_time * (earliest + 0.5 * in_time * terms.every) + (1.0 - in_time) * end


def choose_limit(past: Rehearsal, terms: Maintenance) -> Limit | None:
    """None where the history has too few failures to choose by."""
    needed = _needed_rungs(past, terms)
    if len(needed) < _FEWEST_FAILURES:
        return None
    doubt = _doubt(needed)
    reach = int(np.ceil(_DOUBT_REACH * doubt))
    rungs = np.arange(past.rung.min() - 1, past.rung.max() + 1)
    in_time, until = expected_outcome(past.age, past.end[past.life], terms)
    fails = past.fails[past.life]
    # Against running to failure. A censored life counts for as long as it was watched.
    replaced, saved, given_up = (
        _by_limit(past, rungs, each) for each in (in_time, in_time * fails, past.end[past.life] - until)
    )
    cost = replaced + terms.ratio * (past.fails.sum() - saved)
    life = (past.end - past.start).sum() - given_up
    # The next lives will not repeat these, so each limit is judged as if it were off by a random factor.
    blur = 1.0 / np.cosh(0.5 * np.arange(-reach, reach + 1) / doubt) ** 2
    cost, life = (np.convolve(np.pad(each, reach, "edge"), blur, "valid") for each in (cost, life))
    best = int(np.argmin(cost / np.maximum(life, 1e-300)))
    warned = _by_limit(past, rungs, 1.0 * fails)[best]
    if not saved[best] > 0:
        return Limit(0.0, 0.0)
    warning = _by_limit(past, rungs, (past.end[past.life] - past.age) * fails)[best]
    return Limit(float(np.exp(RUNG * rungs[best])), float(warning / warned))


def _by_limit(past: Rehearsal, rungs: Array, values: Array) -> Array:
    """For each limit, the sum over lives of the value at the first low that reaches it."""
    is_last = np.diff(past.life, append=-1) != 0
    change = values - np.where(is_last, 0.0, np.roll(values, -1))
    return np.cumsum(np.bincount(past.rung - rungs[0], change, len(rungs)))


def _needed_rungs(past: Rehearsal, terms: Maintenance) -> Array:
    """For each failure that a limit could have prevented, the lowest that surely would."""
    early = past.age <= past.end[past.life] - terms.notice - terms.every
    early &= (past.fails & ~past.completed)[past.life]
    return past.rung[early][np.diff(past.life[early], append=-1) != 0]


def _doubt(needed: Array) -> float:
    """In rungs. It narrows with more failures as a kernel density's bandwidth does."""
    count = len(needed)
    seen = np.ptp(np.quantile(needed, [0.1, 0.9])) / 2.56  # as a normal's deviation
    variance = count * seen**2 + _USUAL_SPREAD_LIVES * (_USUAL_SPREAD / RUNG) ** 2
    spread = np.sqrt(variance / (count + _USUAL_SPREAD_LIVES)) * (1.0 + 2.0 / count)
    return float(_DOUBT * spread * count**-0.2)
