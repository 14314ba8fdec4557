"""RUL from the most alike stretch of every past life, weighted by fuzzy similarity (Al-Dahidi, Eqs. 1-7)."""

import math
from itertools import product
from typing import Annotated

import numpy as np
from pydantic import Field, PositiveFloat

from streamrul.arrays import Array, Arrays, Layout
from streamrul.channels import Context
from streamrul.compiled import kernel, stage
from streamrul.errors import CannotLearn
from streamrul.history import History
from streamrul.members.base import CompiledMember, Member
from streamrul.members.common.patterns import Library, Window, advance, learn_library, learn_window, match
from streamrul.members.common.runs import representative
from streamrul.members.similarity.spread import learn_spread, spread_out
from streamrul.ticks import Ticks

_MOST_LIVES = 64
_TRIALS_PER_LIFE = 24
_ALPHAS = (0.1, 0.5, 0.9, 0.99, 0.999)
_BETAS = tuple(np.geomspace(0.01, 30.0, 8))
_UNTUNED = (0.5, 1.0)


class FuzzySimilarity(CompiledMember):
    class Settings(Member.Settings):
        signals: Annotated[tuple[str, ...], Field(min_length=1)] | None = None  # default: all
        window: PositiveFloat | None = None
        alpha: Annotated[float, Field(gt=0, lt=1)] | None = None
        beta: PositiveFloat | None = None

    def __init__(self, context: Context, settings: Settings, learned: Arrays) -> None:
        super().__init__(context, settings, learned)
        self._window = Window.of(learned)
        self._library = Library(learned["series"], learned["starts"])

    @classmethod
    def learn(cls, context: Context, settings: Settings, history: History) -> Arrays:
        lives = representative(history.failures, _MOST_LIVES)
        if not lives:
            raise CannotLearn("it needs a life that ended in failure")
        channels = [context.find(name) for name in settings.signals or ()] or range(len(context.channels))
        window = learn_window(context, lives, channels, settings.window)
        library, closing = learn_library(window, lives)
        ages = np.concatenate([life.ticks.age[ticks] for life, ticks in zip(lives, closing, strict=True)])
        rul = np.concatenate([life.rul[ticks] for life, ticks in zip(lives, closing, strict=True)])  # Eq. 6
        if len(lives) > 1:
            shape, spread = _tune(settings, library, window.slots, ages, rul)
        else:
            shape = (settings.alpha or _UNTUNED[0], settings.beta or _UNTUNED[1])
            spread = learn_spread([], [], [])
        return window.arrays() | library._asdict() | {"rul": rul, "bell": np.array(shape), "spread": spread}

    def layout(self) -> Layout:
        return self._window.layout() | {
            "answer": ((2,), "f8")
        }  # the last estimate, and the age it was made at

    def step(self, state: Arrays, ticks: Ticks, quantiles: Array) -> None:
        _step(
            self._window,
            self._library,
            self.learned["rul"],
            self.learned["bell"],
            self.learned["spread"],
            state["pattern"],
            state["open"],
            state["answer"],
            ticks,
            quantiles,
        )


def _tune(
    settings: FuzzySimilarity.Settings, library: Library, slots: int, ages: Array, rul: Array
) -> tuple[tuple[float, float], Array]:
    """The α and β with the least relative error, each life predicted from the others; and its spread."""
    lives, scratch = len(library.starts) - 1, np.empty(library.series.shape[1], np.float32)
    shares = (np.arange(_TRIALS_PER_LIFE) + 0.5) / _TRIALS_PER_LIFE
    first, past = library.starts[:-1, None] + slots - 1, library.starts[1:, None]
    trials = first + (shares * (past - 1 - first)).astype(np.int64)  # [life, trial]: a stretch's last slot
    distances, ends = np.empty((*trials.shape, lives)), np.empty((*trials.shape, lives), np.int64)
    for (life, trial), last in np.ndenumerate(trials):
        pattern = np.ascontiguousarray(library.series[:, last - slots + 1 : last + 1])
        match(library, pattern, scratch, distances[life, trial], ends[life, trial])
        distances[life, trial, life] = np.inf

    def estimates(bell: tuple[float, float]) -> Array:
        return _estimate_each(distances.reshape(-1, lives), ends.reshape(-1, lives), rul, *bell).reshape(
            trials.shape
        )

    def error(bell: tuple[float, float]) -> float:
        truth = rul[trials]
        return float(
            np.divide(np.abs(estimates(bell) - truth), truth, out=0.0 * truth, where=truth > 0).sum()
        )

    tried = product(
        [settings.alpha] if settings.alpha else _ALPHAS, [settings.beta] if settings.beta else _BETAS
    )
    best = min(tried, key=error)
    return best, learn_spread(list(ages[trials]), list(estimates(best)), list(rul[trials]))


@kernel
def _estimate_each(distances: Array, ends: Array, rul: Array, alpha: float, beta: float) -> Array:
    estimates = np.empty(len(distances))
    for trial in range(len(distances)):
        estimates[trial] = _estimate(distances[trial], ends[trial], rul, alpha, beta)
    return estimates


@kernel
def _estimate(distances: Array, ends: Array, rul: Array, alpha: float, beta: float) -> float:
    nearest, total, weighted = _log_weight(distances.min(), alpha, beta), 0.0, 0.0
    for life in range(len(distances)):
        weight = math.exp(_log_weight(distances[life], alpha, beta) - nearest)
        total += weight
        weighted += weight * rul[ends[life]]
    return weighted / total  # Eqs. 5 and 7


@stage
def _log_weight(distance: float, alpha: float, beta: float) -> float:
    log_similarity = math.log(alpha) * (distance / beta) ** 2  # Eq. 2
    # Eq. 4 with its exponent negated: as printed, it favours the less similar lives.
    return log_similarity + math.expm1(log_similarity) / beta


@kernel
def _step(
    window: Window,
    library: Library,
    rul: Array,
    bell: Array,
    spread: Array,
    patterns: Array,
    open_slots: Array,
    answers: Array,
    ticks: Ticks,
    quantiles: Array,
) -> None:
    lives, scratch = len(library.starts) - 1, np.empty(len(rul), np.float32)
    distances, ends = np.empty(lives), np.empty(lives, np.int64)
    for tick in range(len(ticks.row)):
        row, age = ticks.row[tick], ticks.age[tick]
        if advance(window, patterns[row], open_slots[row], ticks, tick):
            match(library, patterns[row], scratch, distances, ends)
            answers[row, 0], answers[row, 1] = _estimate(distances, ends, rul, bell[0], bell[1]), age
        estimate = max(answers[row, 0] - (age - answers[row, 1]), 0.1 * answers[row, 0])
        spread_out(spread, age, estimate, quantiles, tick)
