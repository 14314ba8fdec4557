"""From running time to the clock: adds the stops to come, and their doubt.

Two forecasts of the time stood during a running time r are blended. One repeats the asset's last period of
cycles from where it is in it, and counts for as long as that pattern keeps its phase. The other is a renewal
process: ratio · r, with variance within · r + between · r², the asset's own figures leaning on its fleet's.
"""

import math

import numpy as np

from streamrul.arrays import Array, Record
from streamrul.compiled import kernel, stage
from streamrul.distributions import LEVELS, MEDIAN, NORMAL_SCORES
from streamrul.engine.usage import CYCLES, RUN, STOP, FleetUse, follow_use, slot
from streamrul.records import Flag
from streamrul.ticks import Ticks

_STOPPED = int(Flag.STOPPED)
_PHASE_LOST = 0.1  # the variance of the phase, in cycles squared, at which the pattern counts for 1 / e
_OVERDUE = 1.25  # times its expected length: a run or stop so long has left the pattern
_FLEET_WORTH = 3.0  # cycles
_PLANS_CHANGE = 0.05  # of the time stood, as a deviation


@kernel
def project(fleet: FleetUse, uses: Array, cycles: Array, ticks: Ticks, marks: Array, fused: Array) -> Array:
    """Move `fused` to the clock. Returns the factor by which each tick's far future stretches."""
    stretch, pattern = np.ones(len(fused)), np.empty((CYCLES, 2))
    for tick in range(len(fused)):
        use, own, mark = uses[ticks.row[tick]], cycles[ticks.row[tick]], marks[tick]
        if not mark["is_update"]:
            continue
        stopped = mark["flags"] & _STOPPED != 0
        dt = mark["time"] - use["time"] if ticks.step[tick] > 0 else mark["stood"]
        follow_use(fleet, use, own, dt, mark["stood"], stopped)
        use["time"] = mark["time"]
        if (use["cycles"] > 0 or fleet.ratio > 0.0 or stopped) and not math.isnan(fused[tick, MEDIAN]):
            stretch[tick] += _add_stops(fleet, use, own, stopped, pattern, fused[tick])
    return stretch


@stage
def _add_stops(
    fleet: FleetUse, use: Record, cycles: Array, stopped: bool, pattern: Array, quantiles: Array
) -> float:
    """Returns the ratio of time stood to time run."""
    ratio, within, between = _renewal(fleet, use)
    rest, rest_variance = _rest_of_stop(fleet, use, cycles) if stopped else (0.0, 0.0)
    period = _mean_period(use, cycles, stopped, pattern)
    running, centre, variance = quantiles[MEDIAN], 0.0, 0.0
    for turn in range(len(LEVELS)):
        level = (MEDIAN + turn) % len(LEVELS)  # the median first: the others' doubt is measured from it
        needed = quantiles[level]
        stood, weight = rest + ratio * needed, 0.0
        if period:
            weight = math.exp(-use["misfit"] * (1.0 + needed * use["counted"] / use["ran"]) / _PHASE_LOST)
            stood += weight * (_stood_by_pattern(use, pattern[:period], stopped, needed) - stood)
        if level == MEDIAN:
            centre, mean_stop = needed + stood, use["stood"] / max(use["counted"], 1)
            variance = (
                within * running + between * running**2 + rest_variance + min(mean_stop, stood) ** 2 / 12.0
            )
            variance = (1.0 - weight) * variance + (_PLANS_CHANGE * stood) ** 2
        if centre > 0.0 and needed > 0.0:
            reach = math.hypot(
                math.log((needed + stood) / centre), NORMAL_SCORES[level] * math.sqrt(variance) / centre
            )
            quantiles[level] = max(centre * math.exp(math.copysign(reach, NORMAL_SCORES[level])), needed)
    for level in range(1, len(LEVELS)):
        quantiles[level] = max(quantiles[level], quantiles[level - 1])
    return ratio


@stage
def _renewal(fleet: FleetUse, use: Record) -> tuple[float, float, float]:
    """The ratio, and its variances within and between."""
    counted = use["counted"]
    usual_run = use["ran"] / counted if counted else fleet.run
    ran = use["ran"] + max(use["run"] - usual_run, 0.0)  # an asset that no longer stops is believed in time
    leaning = _FLEET_WORTH * fleet.run
    if ran + leaning == 0.0:
        return 0.0, 0.0, 0.0
    within = (use["scatter"] + leaning * fleet.within) / (
        use["ran"] * (1.0 - 1.0 / max(counted, 1)) + leaning + 1e-300
    )
    if counted < 2 and fleet.run == 0.0:  # one cycle says as little as a draw from an exponential
        within = use["stood"] ** 2 / ran
    worth = within / fleet.between + 1e-9 * usual_run if fleet.between > 0.0 else 1e300
    ratio = (use["stood"] + worth * fleet.ratio) / (ran + worth)
    return ratio, within, within / (ran + worth) if ran > 0.0 else min(fleet.between, fleet.ratio**2)


@stage
def _rest_of_stop(fleet: FleetUse, use: Record, cycles: Array) -> tuple[float, float]:
    """Its mean and variance, from past stops that were longer. Past them all, it may last as long again."""
    count = total = squares = 0.0
    for back in range(min(use["cycles"], CYCLES)):
        rest = cycles[slot(use, back), STOP] - use["stop"]
        if rest > 0.0 and cycles[slot(use, back), STOP] <= use["stood"]:
            count, total, squares = count + 1.0, total + rest, squares + rest**2
    if count == 0.0:
        rest = max(fleet.stop - use["stop"], 0.5 * use["stop"])
        return rest, rest**2
    return total / count, squares / count - (total / count) ** 2 + (total / count) ** 2 / count


@stage
def _mean_period(use: Record, cycles: Array, stopped: bool, pattern: Array) -> int:
    """Write the coming cycles, the one in progress first. Returns how many; 0 where there is no pattern."""
    period, count = use["period"], min(use["cycles"], CYCLES)
    if use["ran"] == 0.0 or use["misfit"] > 5.0 * _PHASE_LOST:
        return 0
    for ahead in range(period):
        pattern[ahead, RUN] = pattern[ahead, STOP] = 0.0
        for seen, back in enumerate(range(period - 1 - ahead, count, period)):
            for part in (RUN, STOP):
                pattern[ahead, part] += (cycles[slot(use, back), part] - pattern[ahead, part]) / (seen + 1)
    is_overdue = (
        use["stop"] > _OVERDUE * pattern[0, STOP] if stopped else use["run"] > _OVERDUE * pattern[0, RUN]
    )
    return 0 if is_overdue else int(period)


@stage
def _stood_by_pattern(use: Record, pattern: Array, stopped: bool, needed: float) -> float:
    ran = stood = 0.0
    for ahead in range(len(pattern)):
        ran, stood = ran + pattern[ahead, RUN], stood + pattern[ahead, STOP]
    # Count from the start of the cycle in progress, and take off what has been stood in it.
    needed += pattern[0, RUN] if stopped else min(use["run"], pattern[0, RUN])
    periods = np.floor(needed / ran)
    needed, stood = needed - periods * ran, periods * stood
    for ahead in range(len(pattern)):
        needed -= pattern[ahead, RUN]
        stood += pattern[ahead, STOP] if needed > 0.0 else 0.0
    return max(stood - (min(use["stop"], pattern[0, STOP]) if stopped else 0.0), 0.0)
