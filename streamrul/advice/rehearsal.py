"""What `fit` keeps so that the advice can be worked out later, for any costs.

The advice turns to `replace` when the p05 of RUL first falls to a limit. So all that matters of a past life
is when its out-of-fold p05 reached each new low, and how the life ended.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamrul.arrays import Array
from streamrul.distributions import MEDIAN
from streamrul.history import Life

WATCHED = 1
"""Where p05 stands in LEVELS. In back-tests it did as well as a level chosen for each fleet."""
RUNG = 0.02
"""Limits are tried at exp(RUNG · k), for whole k."""
_LOWEST = 1e-5  # of the longest life
# A life that was ended with less than this share of its age to go is completed as predicted. Otherwise a
# plant that always replaces just in time would teach that waiting is free.
_NEARLY_SPENT = 0.25
_COMPLETION = 0.8 ** np.arange(1, 25)  # the share of its last RUL that is left, step by step


class Rehearsal(NamedTuple):
    start: Array  # [life]: its age when first seen
    end: Array
    fails: Array  # [life]: at `end`; otherwise censored
    completed: Array  # [life]: its end is predicted
    life: Array  # [low], as are the next two; by life, then by age
    age: Array
    rung: Array


def rehearse(lives: Sequence[Life], predictions: Sequence[Array]) -> Rehearsal:
    """`predictions[i]` is [tick, level] for `lives[i]`, from models that never saw it; NaN where silent."""
    floor = _LOWEST * max(life.duration for life in lives)
    endings, lows = [], []
    for number, (life, predicted) in enumerate(zip(lives, predictions, strict=True)):
        age, watched, end = life.ticks.age, predicted[:, WATCHED], life.duration
        left = predicted[-1, MEDIAN]
        completed = not life.failed and bool(end - age[-1] < left < _NEARLY_SPENT * age[-1])
        if completed:
            end = age[-1] + left
            age, watched = np.r_[age, end - left * _COMPLETION], np.r_[watched, watched[-1] * _COMPLETION]
        spoke = np.isfinite(watched) & (age < end)
        rung = np.minimum.accumulate(np.ceil(np.log(np.maximum(watched[spoke], floor)) / RUNG))
        is_low = np.diff(rung, prepend=np.inf) < 0
        endings.append((age[0], end, life.failed or completed, completed))
        lows.append(
            (np.full(is_low.sum(), number, np.int32), age[spoke][is_low], rung[is_low].astype(np.int32))
        )
    return Rehearsal(
        *map(np.array, zip(*endings, strict=True)), *map(np.concatenate, zip(*lows, strict=True))
    )
