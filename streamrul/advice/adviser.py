"""Each update's advice: `run` or `replace`, and how long until it turns."""

import math
import zlib
from typing import NamedTuple

import numpy as np

from streamrul.advice.limit import Limit, choose_limit
from streamrul.advice.rehearsal import Rehearsal
from streamrul.arrays import Array, Arrays, Layout, Record
from streamrul.compiled import stage
from streamrul.config.maintenance import Maintenance
from streamrul.distributions import HIGH, LEVELS, LOW, MEDIAN, probability_within
from streamrul.records import OUTLOOK

_STANDING = np.dtype(
    [
        ("terms", "i8"),  # those under which the last advice was given
        ("life", "i8"),
        ("age", "f8"),
        ("gap", "f8"),  # before the last update
        ("refuted_at", "f8"),  # the age from which it may be withdrawn
    ]
)
# An estimate that wavers does not withdraw the advice. The asset must have outlived the median RUL of the
# time by this factor, and its p05 must be as many times the limit.
_CLEARLY = 2.0
_COLD_LEAD = 2.0  # waits: about how much life is left when the distribution alone says `replace`
_VAGUE = 3.0  # p90 over p10
_LIKELY, _SURE = MEDIAN + 1, len(LEVELS) - 1  # p75 and p99


class Seen(NamedTuple):
    """What the advice goes by: an entry per tick, with times on the clock."""

    row: Array
    life: Array
    age: Array
    is_update: Array  # otherwise the life is being run again, after a repair or a conclusion taken back
    distribution: Array  # [tick, level]; 0 once failed, and NaN while nothing can be said
    mean: Array
    watched: Array  # its p05, less any credit for a stop that happens to come soon


class _Policy(NamedTuple):
    terms: int
    ratio: float
    every: float
    notice: float
    limit: float  # NaN where the distribution alone decides
    lead: float


LAYOUT: Layout = {"standing": ((), _STANDING), "outlook": ((), OUTLOOK)}


class Adviser:
    def __init__(self, terms: Maintenance, rehearsal: Arrays) -> None:
        """`rehearsal` is empty in a cold start, and for models from before there was advice."""
        chosen = choose_limit(Rehearsal(**rehearsal), terms) if rehearsal else None
        figures = float(terms.ratio), float(terms.every), float(terms.notice)
        fingerprint = zlib.crc32(np.array(figures, "<f8").tobytes())
        self._policy = _Policy(fingerprint, *figures, *(chosen or Limit(np.nan, np.nan)))

    def step(self, state: Arrays, seen: Seen) -> Array:
        """An `OUTLOOK` for each tick."""
        outlooks = np.zeros(len(seen.row), OUTLOOK)
        _advise(self._policy, state["standing"], state["outlook"], seen, outlooks)
        return outlooks

    def latest(self, state: Arrays, row: int) -> Record:
        """The asset's last `OUTLOOK`, or one that says nothing if that was given under other terms."""
        if state["standing"]["terms"][row] == self._policy.terms:
            return state["outlook"][row].copy()
        return np.array((False, np.nan, np.nan, np.nan, np.nan), OUTLOOK)[()]


@stage
def _advise(policy: _Policy, standings: Array, latest: Array, seen: Seen, outlooks: Array) -> None:
    for at in range(len(seen.row)):
        row, age, quantiles, mean = seen.row[at], seen.age[at], seen.distribution[at], seen.mean[at]
        standing, outlook = standings[row], outlooks[at]
        if not seen.is_update[at]:
            standing["refuted_at"] = -np.inf
            continue
        stands = latest[row]["replace"] and standing["life"] == seen.life[at]
        stands, standing["terms"] = stands and standing["terms"] == policy.terms, policy.terms
        wait = _wait(policy, standing, seen.life[at], age)
        is_cold = math.isnan(policy.limit)
        limit, lead = (wait, _COLD_LEAD * wait) if is_cold else (policy.limit, policy.lead)
        if age > standing["refuted_at"] and seen.watched[at] > _CLEARLY * max(limit, wait):
            stands = False
        is_due = _is_cheapest_now(policy, quantiles, age, wait) if is_cold else seen.watched[at] <= limit
        if is_due and not stands:
            standing["refuted_at"] = age + _CLEARLY * quantiles[MEDIAN]
        outlook["replace"], outlook["mean"], outlook["watched"] = stands or is_due, mean, seen.watched[at]
        if outlook["replace"]:
            outlook["due"] = 0.0
        else:
            soonest = min(seen.watched[at] - limit, mean)
            outlook["due"] = np.nan if math.isnan(mean) else max(mean - lead, soonest, 0.0)
        for level in range(len(LEVELS)):
            outlook["distribution"][level] = quantiles[level]
        latest[row] = outlook


@stage
def _wait(policy: _Policy, standing: Record, life: int, age: float) -> float:
    """Until work can be done, if this update says `run`: the next update, a chance to act, and the notice."""
    gap = max(age - standing["age"], 0.0) if standing["life"] == life else 0.0
    usual = min(gap, standing["gap"])  # one outage says nothing of the next update
    standing["life"], standing["age"], standing["gap"] = life, age, gap
    return float(policy.notice + max(policy.every, usual) + 0.5 * min(policy.every, usual))


@stage
def _is_cheapest_now(policy: _Policy, quantiles: Array, age: float, wait: float) -> bool:
    """Whether acting now gives this life a lower cost per unit than any later time does."""
    if not quantiles[_SURE] > 0.0:
        return bool(quantiles[_SURE] == 0.0)
    if _is_too_soon_to_tell(quantiles, age):
        return False
    if quantiles[MEDIAN] <= wait:  # by the rates, a life that was seen only briefly is not worth saving
        return policy.ratio > 1.0
    later = _cheapest_later(policy, quantiles, age, wait)
    if later < 1.0 / (age + policy.notice):  # the usual case, which needs no probability
        return False
    at_notice, at_wait = probability_within(quantiles, policy.notice), probability_within(quantiles, wait)
    used = age + policy.notice * (1.0 - 0.5 * at_notice)
    gained = (wait - policy.notice) * (1.0 - 0.5 * (at_notice + at_wait))
    return _rate(policy, at_notice, used) < min(_rate(policy, at_wait, used + gained), later)


@stage
def _is_too_soon_to_tell(quantiles: Array, age: float) -> bool:
    """A vague estimate is ignorance that will pass, unless even so it puts most of the life behind."""
    is_late = quantiles[HIGH] <= age / 2.0 or quantiles[_LIKELY] <= age / 4.0
    return bool(quantiles[HIGH] > _VAGUE * quantiles[LOW] and not is_late)


@stage
def _cheapest_later(policy: _Policy, quantiles: Array, age: float, wait: float) -> float:
    """The least cost per unit of life from replacing at one of the quantiles past the wait."""
    cheapest, used, before, failed = np.inf, age, 0.0, 0.0
    for level in range(len(LEVELS)):
        used += (quantiles[level] - before) * (1.0 - 0.5 * (failed + LEVELS[level]))
        before, failed = quantiles[level], LEVELS[level]
        if before > wait:
            cheapest = min(cheapest, _rate(policy, failed, used))
    return cheapest


@stage
def _rate(policy: _Policy, risk: float, life: float) -> float:
    """In planned replacements per unit of life."""
    return (1.0 + (policy.ratio - 1.0) * risk) / life
