"""What each way of deciding would have cost on held-out lives.

After Kamariotis, Tatsis, Chatzi, Goebel and Straub, Reliability Engineering & System Safety 242, 2024.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from streamrul.advice.adviser import LAYOUT, Adviser, Seen
from streamrul.advice.limit import expected_outcome
from streamrul.arrays import Array, Arrays, allocate
from streamrul.config.maintenance import Maintenance

POLICIES = {
    "advice": "Advice",
    "run_to_failure": "Run to failure",
    "fixed_age": "Best fixed age",
    "fixed_limit": "Best fixed limit",
    "perfect": "Perfect foresight",
}
RATIOS = (1.5, 2.0, 3.0, 5.0, 10.0, 20.0, 50.0, 100.0)
_ASSUMED_RATIO, _ASSUMED_CHANCES = 10.0, 20.0  # without `maintenance`; the chances are in a median life
_SETTINGS = 400  # ages or limits tried
_RESAMPLES = 1000


class Course(NamedTuple):
    """A life's updates, with ages on the clock."""

    born: float  # the time at age 0
    duration: float
    failed: bool
    age: Array
    indicator: Array
    outlook: Array


@dataclass(frozen=True)
class Trial:
    """One fold. Both kinds of lives include the censored ones."""

    training: Sequence[Course]
    held_out: Sequence[Course]
    rehearsal: Arrays  # of the models fitted to the training lives
    direction: int  # of their indicator; 0 where there is none


class Outcome(NamedTuple):
    """Of one policy: an entry per life."""

    cost: Array
    used: Array
    failed: Array
    replaced: Array
    unused: Array  # NaN for a censored life, as is the next
    warning: Array  # from the word to replace until the failure; NaN where none came

    @property
    def rate(self) -> float:
        return float(self.cost.sum() / self.used.sum())


class Cost(NamedTuple):
    rate: float  # per unit of life
    low: float  # with `high`, the 90% interval over lives
    high: float
    excess: float  # over perfect foresight
    failures: int
    replacements: int
    life_unused: float  # as a share of the lives that failed
    warning: float  # the median


@dataclass(frozen=True)
class Decisions:
    terms: Maintenance
    is_assumed: bool  # the config has no `maintenance`
    costs: dict[str, Cost]  # by the keys of POLICIES
    excess_by_ratio: dict[str, list[float]]  # at RATIOS

    def document(self) -> dict[str, Any]:
        return {
            "maintenance": self.terms.model_dump(),
            "assumed": self.is_assumed,
            "policies": {name: cost._asdict() for name, cost in self.costs.items()},
            "excess_by_ratio": {"ratio": list(RATIOS)} | self.excess_by_ratio,
        }


def assumed_terms(typical_life: float) -> Maintenance:
    every = float(f"{typical_life / _ASSUMED_CHANCES:.1g}")
    return Maintenance(planned_cost=1.0, failure_cost=_ASSUMED_RATIO, every=every or 1.0)


def compare(trials: Sequence[Trial], terms: Maintenance, is_assumed: bool) -> Decisions:
    found = outcomes(trials, terms)
    costs = {name: _cost(outcome, found["perfect"]) for name, outcome in found.items()}
    by_ratio = [outcomes(trials, at_ratio(terms, ratio)) for ratio in RATIOS]
    excess = {name: [_excess(each[name], each["perfect"]) for each in by_ratio] for name in found}
    return Decisions(terms, is_assumed, costs, excess)


def at_ratio(terms: Maintenance, ratio: float) -> Maintenance:
    return terms.model_copy(update={"failure_cost": ratio * terms.planned_cost})


def outcomes(trials: Sequence[Trial], terms: Maintenance) -> dict[str, Outcome]:
    lives = [life for trial in trials for life in trial.held_out]
    advised = {
        "advice": np.concatenate([_by_advice(trial, terms) for trial in trials]),
        "run_to_failure": np.full(len(lives), np.inf),
        "fixed_age": np.concatenate([_by_age(trial, terms) for trial in trials]),
    }
    if all(trial.direction for trial in trials):
        advised["fixed_limit"] = np.concatenate([_by_limit(trial, terms) for trial in trials])
    advised["perfect"] = _by_foresight(lives, terms)
    return {name: outcome_of(lives, ages, terms) for name, ages in advised.items()}


def outcome_of(lives: Sequence[Course], advised: Array, terms: Maintenance) -> Outcome:
    """Of acting at the first chance from the age `advised`. A censored life counts while it was watched."""
    born, first, end, fails = _spans(lives)
    done = _next_chance(born, advised, terms) + terms.notice
    replaced = done < end
    failed, until = fails & ~replaced, np.minimum(done, end)
    return Outcome(
        terms.planned_cost * replaced + terms.failure_cost * failed,
        until - first,
        failed,
        replaced,
        np.where(fails, end - until, np.nan),
        np.where(fails & (advised < end), end - advised, np.nan),
    )


def resampled_rates(outcome: Outcome) -> Array:
    """The bootstrap over lives. Every policy gets the same draws, so that rates can be subtracted."""
    random, count = np.random.default_rng(0), len(outcome.cost)
    draws = (random.integers(count, size=count) for _ in range(_RESAMPLES))
    return np.array([outcome.cost[drawn].sum() / max(outcome.used[drawn].sum(), 1e-300) for drawn in draws])


def _by_advice(trial: Trial, terms: Maintenance) -> Array:
    """The age of the first chance at which the newest update says `replace`."""
    adviser, ages = Adviser(terms, trial.rehearsal), []
    for life in trial.held_out:
        first, all_of_them = np.zeros(len(life.age), np.int64), np.ones(len(life.age), bool)
        predicted = (life.outlook[name].copy() for name in ("distribution", "mean", "watched"))
        seen = Seen(first, first, life.age, all_of_them, *predicted)
        says = adviser.step(allocate(LAYOUT, 1), seen)["replace"]
        # Advice that is withdrawn before a chance comes is never acted on.
        is_acted_on = says & (_next_chance(life.born, life.age, terms) < np.r_[life.age[1:], np.inf])
        turns = np.flatnonzero(np.diff(says, prepend=False) & says)
        ages.append(life.age[turns[turns <= is_acted_on.argmax()][-1]] if is_acted_on.any() else np.inf)
    return np.array(ages)


def _by_age(trial: Trial, terms: Maintenance) -> Array:
    ages = np.r_[np.linspace(0.0, max(life.duration for life in trial.training), _SETTINGS), np.inf]
    best = _cheapest(trial.training, np.array([ages.clip(life.age[0]) for life in trial.training]), terms)
    return np.array([max(ages[best], life.age[0]) for life in trial.held_out])


def _by_limit(trial: Trial, terms: Maintenance) -> Array:
    def worst_so_far(life: Course) -> Array:
        return np.maximum.accumulate(np.nan_to_num(trial.direction * life.indicator, nan=-np.inf))

    def reached(lives: Sequence[Course], limits: Array) -> Array:
        return np.array([np.r_[life.age, np.inf][worst_so_far(life).searchsorted(limits)] for life in lives])

    levels = np.unique(np.concatenate([worst_so_far(life) for life in trial.training]))
    limits = np.r_[levels[np.linspace(0, len(levels) - 1, _SETTINGS).astype(int)], np.inf]
    best = _cheapest(trial.training, reached(trial.training, limits), terms)
    return reached(trial.held_out, limits[[best]])[:, 0]


def _by_foresight(lives: Sequence[Course], terms: Maintenance) -> Array:
    born, first, end, fails = _spans(lives)
    last = _next_chance(born, end - terms.notice, terms) - terms.every
    return np.where(fails & (last > first), last, np.inf)


def _cheapest(lives: Sequence[Course], advised: Array, terms: Maintenance) -> int:
    """Which column of `advised` [life, setting] has the least cost per unit of these lives."""
    _, first, end, fails = (column[:, None] for column in _spans(lives))
    in_time, until = expected_outcome(advised, end, terms)
    cost = (in_time + terms.ratio * (1.0 - in_time) * fails).sum(0)
    return int(np.argmin(cost / np.maximum((until - first).sum(0), 1e-300)))


def _next_chance(born: Array | float, age: Array, terms: Maintenance) -> Array:
    """As an age. Chances come at the multiples of `every` in time, and rounding must not skip one."""
    return np.asarray(np.ceil(np.round((born + age) / terms.every, 6)) * terms.every - born)


def _spans(lives: Sequence[Course]) -> tuple[Array, ...]:
    spans = ((life.born, life.age[0], life.duration, life.failed) for life in lives)
    return tuple(map(np.array, zip(*spans, strict=True)))


def _cost(outcome: Outcome, perfect: Outcome) -> Cost:
    failing, warned = ~np.isnan(outcome.unused), outcome.warning[~np.isnan(outcome.warning)]
    low, high = np.quantile(resampled_rates(outcome), [0.05, 0.95]).tolist()
    return Cost(
        outcome.rate,
        low,
        high,
        _excess(outcome, perfect),
        int(outcome.failed.sum()),
        int(outcome.replaced.sum()),
        float(outcome.unused[failing].sum() / (outcome.unused + outcome.used)[failing].sum()),
        float(np.median(warned)) if len(warned) else np.nan,
    )


def _excess(outcome: Outcome, perfect: Outcome) -> float:
    return outcome.rate / perfect.rate - 1.0
