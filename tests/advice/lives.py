"""Lives with made-up predictions, whose errors are known."""

import numpy as np

from streamrul.advice.adviser import LAYOUT, Seen
from streamrul.arrays import allocate
from streamrul.config.maintenance import Maintenance
from streamrul.distributions import NORMAL_SCORES
from streamrul.history import Life
from streamrul.ticks import Ticks


def terms(ratio=10, every=10, notice=0):
    return Maintenance(planned_cost=1, failure_cost=ratio, every=every, notice=notice)


def lognormal(median, spread=0.2):
    return np.asarray(median, float)[:, None] * np.exp(spread * NORMAL_SCORES)


def life_of(age, duration, failed):
    return Life("past", Ticks(*[age] * len(Ticks._fields)), duration, failed)


def drawn(count, seed, spread=0.2, bias=1.0, stop_at=0.0):
    """Lives of about 200, each predicted wrongly by its own factor. With `stop_at`, ended that much early."""
    random, lives, predictions = np.random.default_rng(seed), [], []
    for duration in random.uniform(140, 260, count):
        age = np.arange(0.0, duration - stop_at, 0.5)
        lives.append(life_of(age, age[-1] if stop_at else duration, not stop_at))
        predictions.append(lognormal((duration - age) * bias * np.exp(random.normal(0, spread)), spread))
    return lives, predictions


def advise(adviser, age, distribution, life=0, is_update=True, state=None):
    columns = [
        np.broadcast_to(column, len(age)).copy() for column in (0, life, np.asarray(age, float), is_update)
    ]
    seen = Seen(*columns, distribution, distribution[:, 4].copy(), distribution[:, 1].copy())
    return adviser.step(allocate(LAYOUT, 1) if state is None else state, seen)
