"""Out-of-fold predictions with their truth, thinned so that every past life counts the same."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamrul.arrays import Array
from streamrul.history import Life

_PER_LIFE, _FEWEST_PER_LIFE, _IN_ALL = 100, 10, 15_000


class Samples(NamedTuple):
    quantiles: Array  # [sample, member, level]
    age: Array
    rul: Array  # above 0
    life: Array
    weight: Array  # sums to 1 over a life followed to its end

    def take(self, chosen: Array) -> "Samples":
        return Samples(*(column[chosen] for column in self))


def sample(lives: Sequence[Life], predictions: Sequence[Array]) -> Samples:
    """From the lives whose end is known or guessed."""
    per_life = int(np.clip(_IN_ALL // len(lives), _FEWEST_PER_LIFE, _PER_LIFE))
    parts = [(predictions[0][:0], np.zeros(0), np.zeros(0), np.zeros(0, int), np.zeros(0))]
    for number, (life, predicted) in enumerate(zip(lives, predictions, strict=True)):
        usable = np.flatnonzero(life.ticks.age < 0.99 * life.end)
        if len(usable):
            chosen = np.unique(usable[((np.arange(per_life) + 0.5) * len(usable) / per_life).astype(int)])
            age, weight = life.ticks.age[chosen], life.duration / life.end / len(chosen)
            parts.append(
                (predicted[chosen], age, life.end - age, np.full(len(age), number), np.full(len(age), weight))
            )
    return Samples(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))


def weighted_quantile(values: Array, weights: Array, level: float) -> float:
    order = np.argsort(values, kind="stable")
    cumulative = np.cumsum(weights[order])
    return float(np.interp(level * cumulative[-1], cumulative - 0.5 * weights[order], values[order]))


def effective_lives(life: Array, weights: Array) -> float:
    """Kish's effective sample size, taking each life as one observation."""
    shares = np.bincount(life, weights)
    return float(shares.sum() ** 2 / max(shares @ shares, 1e-300))
