"""Weights and biases from the errors at each past life's most alike stretch (Al-Dahidi, Eqs. 8-14)."""

import math
from collections.abc import Sequence

import numpy as np

from streamrul.arrays import Array, Arrays, Layout
from streamrul.channels import Context
from streamrul.compiled import kernel
from streamrul.config.fleet import Fusion
from streamrul.distributions import MEDIAN
from streamrul.errors import CannotLearn
from streamrul.fusion.base import Weigher
from streamrul.fusion.rules import LOG_INVERSE_ERROR, rule_of, weigh
from streamrul.history import History
from streamrul.members.common.patterns import Library, Window, advance, learn_library, learn_window, match
from streamrul.members.common.runs import find_nearest, representative
from streamrul.ticks import Ticks

_MOST_LIVES = 64


class NearestPatterns(Weigher):
    def __init__(self, context: Context, settings: Fusion, learned: Arrays) -> None:
        super().__init__(context, settings, learned)
        self._rule = rule_of(settings, LOG_INVERSE_ERROR)
        self._window = Window.of(learned)
        self._library = Library(learned["series"], learned["starts"])

    @classmethod
    def learn(
        cls, context: Context, settings: Fusion, history: History, predictions: Sequence[Array]
    ) -> Arrays:
        rule_of(settings, LOG_INVERSE_ERROR)
        lives = representative(history.failures, _MOST_LIVES)
        if not lives:
            raise CannotLearn("fusion.method: nearest_patterns needs a life that ended in failure")
        predicted = dict(zip(map(id, history.lives), predictions, strict=True))
        window = learn_window(context, lives, range(len(context.channels)), settings.window)
        library, closing = learn_library(window, lives)
        errors = [
            predicted[id(life)][ticks, :, MEDIAN] - life.rul[ticks, None]
            for life, ticks in zip(lives, closing, strict=True)
        ]
        return window.arrays() | library._asdict() | {"errors": np.concatenate(errors)}

    def layout(self) -> Layout:
        members = self.learned["errors"].shape[1]
        return self._window.layout() | {"weights": ((members,), "f8"), "bias": ((members,), "f8")}

    def step(self, state: Arrays, ticks: Ticks, quantiles: Array, weights: Array, bias: Array) -> None:
        neighbours = min(self.settings.neighbours or _MOST_LIVES, len(self._library.starts) - 1)
        _step(
            self._window,
            self._library,
            self.learned["errors"],
            self._rule,
            neighbours,
            state["pattern"],
            state["open"],
            state["weights"],
            state["bias"],
            ticks,
            weights,
            bias,
        )
        if not self.settings.bias:
            bias[:] = 0.0


@kernel
def _step(
    window: Window,
    library: Library,
    errors: Array,
    rule: int,
    neighbours: int,
    patterns: Array,
    open_slots: Array,
    kept_weights: Array,
    kept_bias: Array,
    ticks: Ticks,
    weights: Array,
    bias: Array,
) -> None:
    lives, members = len(library.starts) - 1, errors.shape[1]
    scratch, distances, ends = np.empty(len(errors), np.float32), np.empty(lives), np.empty(lives, np.int64)
    nearest, local_errors = np.arange(neighbours), np.empty(members)
    for tick in range(len(ticks.row)):
        row = ticks.row[tick]
        if advance(window, patterns[row], open_slots[row], ticks, tick):
            match(library, patterns[row], scratch, distances, ends)  # Eq. 9
            if neighbours < lives:
                find_nearest(distances, nearest)
            worst = 0.0
            for member in range(members):
                count = absolute = signed = 0.0
                for life in nearest:
                    error = errors[ends[life], member]
                    if math.isfinite(error):
                        count, absolute, signed = count + 1.0, absolute + abs(error), signed + error
                        worst = max(worst, abs(error))
                local_errors[member] = absolute / count  # Eq. 10; NaN for a member that was silent there
                kept_bias[row, member] = signed / max(count, 1.0)  # Eq. 14
            weigh(rule, local_errors, worst, kept_weights[row])
        for member in range(members):
            weights[tick, member], bias[tick, member] = kept_weights[row, member], kept_bias[row, member]
