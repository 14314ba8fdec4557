"""Whether an asset is like anything in the history: in its signals' range, and in its wear for its age."""

from collections.abc import Sequence

import numpy as np

from streamrul.arrays import Array, Arrays
from streamrul.channels import Context
from streamrul.compiled import kernel
from streamrul.history import Life, stack

_AGE_CELLS = 24
_FARTHEST_GUESS = 2.0  # times a censored life's age: past that, its guessed end shows nothing of such ages


def learn_envelope(context: Context, lives: Sequence[Life]) -> Arrays:
    """`limits` is [age cell, (low, high), channel]. Few lives have shown little, so they get wide margins."""
    ticks = stack(lives)
    margin = 0.2 + 1.0 / len(lives)
    ends = [
        np.clip(np.nan_to_num(life.end), life.duration, _FARTHEST_GUESS * life.duration) for life in lives
    ]
    oldest = max(max(ends) * (1.0 + margin), 1e-300)
    limits = np.empty((_AGE_CELLS, 2, len(context.channels)))
    limits[:, 0], limits[:, 1] = -np.inf, np.inf
    for at, channel in enumerate(context.channels):
        seen = np.isfinite(ticks.held[:, at])
        values, ages = ticks.held[seen, at], ticks.age[seen]
        if not len(values):
            continue
        slack = margin * np.ptp(values) + 0.01 * np.abs(values).max() + 1e-6
        limits[:, 0, at], limits[:, 1, at] = values.min() - slack, values.max() + slack
        if not channel.direction:
            continue
        wear, worst = channel.direction * values, (1 + channel.direction) // 2
        for cell in range(_AGE_CELLS):
            # Wear is unusual where no life of a somewhat greater age had come so far.
            until = (cell + 1) * oldest / _AGE_CELLS * (1.0 + margin)
            if until < ages.max() and (ages <= until).any():
                limits[cell, worst, at] = channel.direction * (wear[ages <= until].max() + 0.5 * slack)
            else:
                limits[cell, worst, at] = channel.direction * np.inf
    return {"limits": limits, "oldest": np.array([oldest])}


@kernel
def is_unfamiliar(limits: Array, oldest: float, age: Array, held: Array) -> Array:
    unfamiliar = age > oldest
    for tick in range(len(age)):
        cell = int(min(age[tick] / oldest * len(limits), len(limits) - 1.0))
        for channel in range(held.shape[1]):
            if (
                held[tick, channel] < limits[cell, 0, channel]
                or held[tick, channel] > limits[cell, 1, channel]
            ):
                unfamiliar[tick] = True
    return unfamiliar
