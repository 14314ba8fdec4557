"""Out-of-fold predictions beside what happened, for failed and censored lives alike.

Every life is judged only as far as it was, or would have been, watched. A censored life shows that limit; a
failed one is dealt a limit like those of the lives that were watched for longer. Cutting prediction and truth
at the limit keeps a score proper, where leaving censored lives out would reward dooming every asset.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamrul.arrays import Array
from streamrul.distributions import MEDIAN
from streamrul.history import Life

_MOST_PER_LIFE, _FEWEST_PER_LIFE, _OF_EACH_ENDING = 100, 2, 6000


class Samples(NamedTuple):
    quantiles: Array  # [sample, member, level]
    age: Array
    rul: Array  # above 0; equal to the limit where the life was censored
    limit: Array  # how much longer the life was, or would have been, watched
    life: Array
    weight: Array  # sums to about 1 over a whole life
    tick: Array  # its position among the lives' ticks, end to end

    @property
    def failed(self) -> Array:
        return self.rul < self.limit

    def take(self, chosen: Array) -> "Samples":
        return Samples(*(column[chosen] for column in self))


def sample(lives: Sequence[Life], predictions: Sequence[Array]) -> Samples:
    """`predictions[i]` is [tick, member, level]."""
    failures, first, parts = sum(life.failed for life in lives), 0, []
    for number, (life, predicted, until) in enumerate(zip(lives, predictions, _watched(lives), strict=True)):
        usable = int(np.searchsorted(life.ticks.age, life.duration))
        alike = failures if life.failed else len(lives) - failures
        count = min(max(_OF_EACH_ENDING // alike, _FEWEST_PER_LIFE), _MOST_PER_LIFE, usable)
        chosen = ((np.arange(count) + evenly(number)) * usable / max(count, 1)).astype(int)
        age = life.ticks.age[chosen]
        spanned = np.full(count, (life.duration - life.first_seen) / max(count, 1))
        pace = np.where(
            chosen, (age - life.first_seen) / np.maximum(chosen, 1), spanned * count / max(usable, 1)
        )
        parts.append(
            Samples(
                predicted[chosen],
                age,
                life.duration - age,
                until - age,
                np.full(count, number),
                pace * usable / max(count, 1),
                first + chosen,
            )
        )
        first += len(life.ticks.age)
    samples = Samples(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))
    # Short lives count as much as long ones, by their expected length: their real one would bias the score.
    typical = np.median([life.duration for life in lives])
    medians = np.sort(np.nan_to_num(samples.quantiles[:, :, MEDIAN], nan=typical), axis=1)
    length = np.maximum(samples.age + medians[:, medians.shape[1] // 2], 0.1 * typical)
    return samples._replace(weight=samples.weight / length)


def evenly(number: int) -> float:
    """Stands in for a uniform draw: multiples of the golden ratio spread evenly between 0 and 1."""
    return (number + 1) * 0.6180339887 % 1.0


def _watched(lives: Sequence[Life]) -> Array:
    """The age until which each life was watched, or for a failure would have been; inf where for ever."""
    spans = np.array([life.duration - life.first_seen for life in lives])
    failed = np.array([life.failed for life in lives])
    steps, left = kaplan_meier(spans, ~failed, np.ones(len(lives)))
    outlasted = np.r_[1.0, left][np.searchsorted(steps, spans, "right")]
    drawn = outlasted * np.array([evenly(number) for number in np.cumsum(failed)])
    later = np.r_[steps, np.inf][np.searchsorted(-left, -drawn)] - spans
    return np.array([life.duration for life in lives]) + np.where(
        failed, np.where(later > 0, later, np.inf), 0
    )


def kaplan_meier(values: Array, exact: Array, weights: Array) -> tuple[Array, Array]:
    """The exact values in order, and the share that lies above each. The other values are lower bounds."""
    order = np.lexsort((~exact, values))
    values, exact, weights = values[order], exact[order], weights[order] + 1e-300
    at_risk = np.cumsum(weights[::-1])[::-1]
    return values[exact], np.cumprod(np.maximum(1.0 - weights[exact] / at_risk[exact], 0.0))


def weighted_quantile(values: Array, weights: Array, level: float) -> float:
    order = np.argsort(values, kind="stable")
    cumulative = np.cumsum(weights[order])
    return float(np.interp(level * cumulative[-1], cumulative - 0.5 * weights[order], values[order]))


def effective_lives(life: Array, weights: Array) -> float:
    """Kish's effective sample size, taking each life as one observation."""
    shares = np.bincount(life, weights)
    return float(shares.sum() ** 2 / max(shares @ shares, 1e-300))
