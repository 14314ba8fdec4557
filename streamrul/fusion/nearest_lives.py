"""Local weights and bias from each member's errors on the most similar past lives (Zhang et al., Eqs. 9-12).

Each member has neighbours of its own: the lives whose signal, the one that member follows, was nearest to
the asset's over the last `window` of age. Ages are cut into cells, ten to a window; the neighbours are
chosen again whenever the asset enters a new cell.
"""

import math
from collections.abc import Sequence

import numpy as np

from streamrul.arrays import Array, Arrays, Layout
from streamrul.channels import Context
from streamrul.compiled import kernel, stage
from streamrul.config.fleet import Fusion
from streamrul.distributions import MEDIAN
from streamrul.errors import CannotLearn
from streamrul.fusion.base import Weigher
from streamrul.fusion.rules import INVERSE_ERROR, rule_of, weigh
from streamrul.history import History, Life
from streamrul.ticks import Ticks

_WINDOW_CELLS = 10
_MOST_CELLS = 1024
_NEIGHBOURS = 5
_WINDOW_SHARE = 0.1  # of the median life
_SUM, _COUNT, _WEIGHT, _BIAS = range(4)


class NearestLives(Weigher):
    def __init__(self, context: Context, settings: Fusion, learned: Arrays) -> None:
        super().__init__(context, settings, learned)
        self._rule = rule_of(settings, INVERSE_ERROR)
        self._channels = _channels(context, learned["errors"].shape[0])

    @classmethod
    def learn(
        cls, context: Context, settings: Fusion, history: History, predictions: Sequence[Array]
    ) -> Arrays:
        rule_of(settings, INVERSE_ERROR)
        known = [
            (life, predicted)
            for life, predicted in zip(history.lives, predictions, strict=True)
            if life.failed and life.duration > 0
        ]
        if not known:
            raise CannotLearn("fusion by nearest_lives needs a life that ended in failure")
        durations = [life.duration for life, _ in known]
        window = settings.window or _WINDOW_SHARE * float(np.median(durations))
        width = max(window / _WINDOW_CELLS, max(durations) / _MOST_CELLS)
        cells, channels = int(max(durations) / width) + 1, _channels(context, known[0][1].shape[1])
        signals, errors = zip(*(_by_cell(*one, channels, width, cells) for one in known), strict=True)
        return {
            "cell": np.array([width, max(round(window / width), 1)]),  # its width, and how many make a window
            "signals": np.stack(signals, axis=-1).astype(np.float32),  # [member, cell, life]
            "errors": np.stack(errors, axis=-1).astype(np.float32),
        }

    def layout(self) -> Layout:
        members = len(self._channels)
        return {
            "cell": ((), "i8"),
            "recent": ((members, int(self.learned["cell"][1])), "f4"),
            "running": ((members, 4), "f8"),
        }

    def step(self, state: Arrays, ticks: Ticks, quantiles: Array, weights: Array, bias: Array) -> None:
        _step(
            state["cell"],
            state["recent"],
            state["running"],
            ticks,
            self._channels,
            self.learned["cell"][0],
            self.learned["signals"],
            self.learned["errors"],
            self.settings.neighbours or _NEIGHBOURS,
            self._rule,
            weights,
            bias,
        )
        if not self.settings.bias:
            bias[:] = 0.0


def _channels(context: Context, members: int) -> Array:
    """A member that follows no one signal is judged on the fleet's indicator, or on its first symptom."""
    symptom = next((at for at, channel in enumerate(context.channels) if not channel.is_condition), 0)
    fallback = context.indicator if context.indicator >= 0 else symptom
    followed = context.member_signals or (-1,) * members
    return np.array([channel if channel >= 0 else fallback for channel in followed], np.int64)


def _by_cell(life: Life, predicted: Array, channels: Array, width: float, cells: int) -> tuple[Array, Array]:
    """[member, cell]: the signal as `_step` records it, and the error at the tick that enters the cell."""
    entering = np.searchsorted(np.floor(life.ticks.age / width), np.arange(cells))
    reached = entering < len(life.ticks.age)
    ticks, which = np.unique(entering[reached], return_inverse=True)
    held = life.ticks.held[: ticks[-1] + 1, channels]
    starts = np.r_[0, ticks[:-1] + 1]
    counts = np.add.reduceat(np.isfinite(held).astype(np.float64), starts)
    means = np.add.reduceat(np.nan_to_num(held), starts) / np.where(counts > 0, counts, np.nan)
    signals, errors = np.full((2, len(channels), cells), np.nan)
    signals[:, reached] = means[which].T
    errors[:, reached] = (predicted[ticks, :, MEDIAN] - life.rul[ticks, None])[which].T
    return signals, errors


@kernel
def _step(
    cells: Array,
    recent: Array,
    running: Array,
    ticks: Ticks,
    channels: Array,
    width: float,
    signals: Array,
    errors: Array,
    neighbours: int,
    rule: int,
    weights: Array,
    bias: Array,
) -> None:
    members, span = len(channels), recent.shape[2]
    distances, local_errors = np.empty(signals.shape[2], np.float32), np.empty(members)
    for tick in range(len(ticks.row)):
        row = ticks.row[tick]
        if ticks.step[tick] == 0:
            cells[row] = -1
            for member in range(members):
                running[row, member, _SUM] = running[row, member, _COUNT] = 0.0
        for member in range(members):
            value = ticks.held[tick, channels[member]]
            if math.isfinite(value):
                running[row, member, _SUM] += value
                running[row, member, _COUNT] += 1.0
        cell = int(min(max(ticks.age[tick] / width, 0.0), 1e15))
        if cell > cells[row]:
            worst = 0.0
            for member in range(members):
                own = running[row, member]
                for entered in range(max(cells[row] + 1, cell - span + 1), cell + 1):
                    recent[row, member, entered % span] = own[_SUM] / own[_COUNT]
                own[_SUM] = own[_COUNT] = 0.0
                local_errors[member], own[_BIAS] = np.nan, 0.0
                if cell < signals.shape[1]:  # older than every past life, it gets equal weights and no bias
                    _measure_distances(recent[row, member], signals[member], cell, distances)
                    local_errors[member], own[_BIAS], largest = _judge(
                        distances, errors[member, cell], neighbours
                    )
                    worst = max(worst, largest)
            weigh(rule, local_errors, worst, weights[tick])
            for member in range(members):
                running[row, member, _WEIGHT] = weights[tick, member]
            cells[row] = cell
        for member in range(members):
            weights[tick, member], bias[tick, member] = (
                running[row, member, _WEIGHT],
                running[row, member, _BIAS],
            )


@stage
def _measure_distances(recent: Array, signals: Array, cell: int, distances: Array) -> None:
    """Eq. 9, squared. A life with no value where the asset has one comes last."""
    for life in range(len(distances)):
        distances[life] = 0.0
    for past in range(max(cell - len(recent) + 1, 0), cell + 1):
        value = recent[past % len(recent)]
        if math.isfinite(value):
            for life in range(len(distances)):
                squared = (signals[past, life] - value) * (signals[past, life] - value)
                distances[life] += squared if squared < np.float32(1e30) else np.float32(1e30)


@stage
def _judge(distances: Array, errors: Array, neighbours: int) -> tuple[float, float, float]:
    """The mean absolute error (Eq. 10), mean error (Eq. 12) and largest error on the nearest lives."""
    for life in range(len(distances)):
        if math.isnan(errors[life]):  # it had failed by this age, or the member was silent
            distances[life] = np.inf
    found, absolute, signed, largest = 0, 0.0, 0.0, 0.0
    while found < neighbours:
        nearest, shortest = -1, np.inf
        for life in range(len(distances)):
            if distances[life] < shortest:
                nearest, shortest = life, distances[life]
        if nearest < 0:
            break
        distances[nearest] = np.inf
        found += 1
        absolute, signed = absolute + abs(errors[nearest]), signed + errors[nearest]
        largest = max(largest, abs(errors[nearest]))
    return (absolute / found, signed / found, largest) if found else (np.nan, 0.0, 0.0)
