"""Drifting random walks seen through noise, and ways to feed them to a particle filter."""

from dataclasses import replace

import numpy as np

from streamrul.arrays import allocate
from streamrul.distributions import LEVELS
from tests.members.drawn_lives import life_of


def walk(random, rate=0.045, deviation=0.116, noise=0.5, start=0.75, end=7.25):
    """A life read at every step until its true level reaches `end`."""
    level = start + np.r_[0.0, np.cumsum(random.normal(rate, deviation, int(8 * (end - start) / rate)))]
    level = level[: np.argmax(level >= end) + 1]
    return life_of(np.arange(len(level)), random.normal(level, noise))


def walks(count, seed, **model):
    random = np.random.default_rng(seed)
    return [walk(random, **model) for _ in range(count)]


def late(life, delays):
    return replace(life, ticks=life.ticks._replace(delay=np.asarray(delays, float)))


def follow(member, life):
    """The member's quantiles at every tick, and its state for the asset after the last."""
    state, quantiles = allocate(member.layout(), 1), np.full((len(life.ticks.age), len(LEVELS)), np.nan)
    member.step(state, life.ticks, quantiles)
    return quantiles, {name: array[0] for name, array in state.items()}
