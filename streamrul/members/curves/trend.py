"""RUL from the asset's own trend, with no history: straight, slowing and accelerating shapes, averaged.

Each shape is fitted to a thinned record of the life as  value = a + b * shape(age / age now).
"""

import math

import numpy as np

from streamrul.arrays import Array, Arrays, Layout, Record
from streamrul.channels import Context
from streamrul.compiled import kernel, stage, vector_stage
from streamrul.distributions import LEVELS
from streamrul.members.base import CompiledMember, OneSignal
from streamrul.ticks import Ticks

_BUCKETS = 32
_GRID = 128
_POWER, _EXPONENTIAL, _RUNAWAY = 0, 1, 2
# (family, parameter, prior weight). Wear more often speeds up than slows down.
_SHAPES = np.array(
    [(_POWER, 1.0, 6.0), (_POWER, 0.5, 0.3), (_POWER, 0.75, 0.6)]
    + [(_POWER, power, 1.0) for power in (1.25, 1.5, 2.0, 2.5, 3.0)]
    + [(_EXPONENTIAL, rate, 1.0) for rate in (0.3, 0.6, 0.9, 1.2, 1.6, 2.0, 2.5, 3.0, 4.0, 5.0, 7.0, 10.0)]
    + [(_RUNAWAY, pole, 1.0) for pole in (1.05, 1.1, 1.2, 1.3, 1.45, 1.6, 1.8, 2.1, 2.5, 3.0, 4.0, 6.0)]
)
# Real curves leave every shape by more than their noise, so a life counts as only this many points.
_EFFECTIVE_POINTS = 5.0
# Student's t with 4 degrees of freedom at LEVELS.
_HEAVY_SCORES = np.array([-3.747, -2.132, -1.533, -0.741, 0.0, 0.741, 1.533, 2.132, 3.747])
_FARTHEST = 100.0  # in multiples of the span observed


def _shape_table() -> Array:
    share = np.linspace(0.0, 1.0, _GRID + 1)
    columns = [
        share**value
        if family == _POWER
        else np.expm1(value * share) / np.expm1(value)
        if family == _EXPONENTIAL
        else share * (value - 1.0) / (value - share)
        for family, value, _ in _SHAPES
    ]
    return np.ascontiguousarray(np.array(columns).T)


_TABLE = _shape_table()
_RECORD = np.dtype([("used", "i8"), ("capacity", "f8"), ("first", "f8"), ("last", "f8")])
_COUNT, _AGE, _VALUE = 0, 1, 2


class Trend(CompiledMember):
    Settings = OneSignal
    needs_history = False

    def __init__(self, context: Context, settings: OneSignal, learned: Arrays) -> None:
        super().__init__(context, settings, learned)
        self._channel = context.find_with_threshold(settings.signal)

    def layout(self) -> Layout:
        return {"record": ((), _RECORD), "buckets": ((_BUCKETS, 3), "f8"), "fit": ((2,), "f8")}

    def step(self, state: Arrays, ticks: Ticks, quantiles: Array) -> None:
        channel = self.context.channels[self._channel]
        margin = channel.direction * (ticks.values[:, self._channel] - channel.threshold)
        _step(state["record"], state["buckets"], state["fit"], ticks, margin, _TABLE, _SHAPES, quantiles)


@kernel
def _step(
    records: Array,
    buckets: Array,
    fits: Array,
    ticks: Ticks,
    margin: Array,
    table: Array,
    shapes: Array,
    quantiles: Array,
) -> None:
    sums = np.empty((5, len(shapes)))
    for tick in range(len(margin)):
        row = ticks.row[tick]
        record, fit = records[row], fits[row]
        if ticks.step[tick] == 0:
            record["used"], record["capacity"] = 0, 1.0
            fit[:] = np.nan
        if math.isfinite(margin[tick]):
            age = ticks.age[tick] - ticks.delay[tick]
            if record["used"] == 0:
                record["first"] = record["last"] = age
            record["last"] = max(age, record["last"])
            _remember(record, buckets[row], age - record["first"], margin[tick])
            span = record["last"] - record["first"]
            if record["used"] >= 3 and span > 0:
                fit[0], fit[1] = _extrapolate(buckets[row, : record["used"]], span, table, shapes, sums)
        if math.isfinite(fit[0]) and math.isfinite(fit[1]):
            waited = ticks.age[tick] - record["last"]
            for level in range(len(LEVELS)):
                rul = math.exp(fit[0] + fit[1] * _HEAVY_SCORES[level])
                # Between sparse measurements the clock runs on, and the asset has not failed yet.
                quantiles[tick, level] = max(rul - waited, 0.1 * rul)


@stage
def _remember(record: Record, buckets: Array, age: float, value: float) -> None:
    used = record["used"]
    if used == 0 or buckets[used - 1, _COUNT] >= record["capacity"]:
        if used == _BUCKETS:
            used //= 2
            for bucket in range(used):
                for column in range(3):
                    buckets[bucket, column] = buckets[2 * bucket, column] + buckets[2 * bucket + 1, column]
            record["capacity"] *= 2.0
        buckets[used] = 0.0
        used += 1
        record["used"] = used
    buckets[used - 1, _COUNT] += 1.0
    buckets[used - 1, _AGE] += age
    buckets[used - 1, _VALUE] += value


@vector_stage
def _extrapolate(
    buckets: Array, span: float, table: Array, shapes: Array, sums: Array
) -> tuple[float, float]:
    """The centre and spread of log RUL, by weighted least squares for each shape."""
    sums[:] = 0.0
    total = value_sum = value_squares = 0.0
    for bucket in range(len(buckets)):
        count = buckets[bucket, _COUNT]
        share = min(max(buckets[bucket, _AGE] / count / span, 0.0), 1.0)
        value = buckets[bucket, _VALUE] / count
        weight = count * (0.05 + share * share)  # the recent past says most about what comes next
        cell = min(int(share * _GRID), _GRID - 1)
        part = share * _GRID - cell
        total += weight
        value_sum += weight * value
        value_squares += weight * value * value
        for shape in range(len(shapes)):
            curve = table[cell, shape] + part * (table[cell + 1, shape] - table[cell, shape])
            sums[0, shape] += weight * curve
            sums[1, shape] += weight * curve * curve
            sums[2, shape] += weight * curve * value
    mean_value = value_sum / total
    variance = max(value_squares / total - mean_value**2, 0.0)
    points = min(len(buckets) - 2.0, _EFFECTIVE_POINTS)
    # Through a few points some shape passes by luck, which must not win it all the weight.
    least_misfit = variance * 3.0 / len(buckets) ** 3
    mass = first_moment = second_moment = 0.0
    for shape in range(len(shapes)):
        mean_curve = sums[0, shape] / total
        spread = max(sums[1, shape] / total - mean_curve**2, 1e-12)
        gain = (sums[2, shape] / total - mean_curve * mean_value) / spread
        misfit = max(variance - gain * gain * spread, least_misfit, 1e-300)
        gain_doubt = math.sqrt(misfit / spread / (len(buckets) - 2.0))
        left = max(-(mean_value + gain * (1.0 - mean_curve)), 0.5 * gain_doubt)
        # A slope lost in its own doubt may still be as steep as that doubt.
        gain = max(gain, 0.5 * gain_doubt, 1e-150)
        ahead = _time_to_reach(shapes[shape, 0], shapes[shape, 1], 1.0 + left / gain) - 1.0
        log_ahead = math.log(min(max(ahead, 1e-4), _FARTHEST))
        doubt = min((gain_doubt / gain) ** 2 + (gain_doubt / left) ** 2, 1.0)
        weight = shapes[shape, 2] * (misfit / max(variance, 1e-300)) ** (-0.5 * points)
        mass += weight
        first_moment += weight * log_ahead
        second_moment += weight * (log_ahead**2 + doubt)
    centre = first_moment / mass
    # No fit knows whether the shape will hold: that doubt grows with the reach of the extrapolation.
    unknown = 0.2 + 0.2 * math.log1p(math.exp(centre))
    return centre + math.log(span), math.sqrt(max(second_moment / mass - centre**2, 0.0) + unknown**2)


@stage
def _time_to_reach(family: float, value: float, height: float) -> float:
    """The inverse of a shape, which is 0 at 0 and 1 at 1."""
    if family == _POWER:
        return height ** (1.0 / value)
    if family == _EXPONENTIAL:
        return math.log1p(height * math.expm1(value)) / value
    return value / (1.0 + (value - 1.0) / height)
