"""From running time to the clock: adds the stops to come, and their doubt.

Two forecasts of the time stood during a running time r are blended. One repeats the asset's cycles from where
it is in them, and counts for as long as they keep their phase. The other is a renewal process, whose total is
taken as gamma-distributed, with the mean r · stop / run.
"""

import math

import numpy as np

from streamrul.arrays import Array, Record
from streamrul.compiled import kernel, stage
from streamrul.distributions import LEVELS, MEDIAN, NORMAL_SCORES
from streamrul.engine.usage import CYCLES, RUN, STOP, FleetUse, Lengths, follow_use, own_lengths, slot
from streamrul.records import Flag
from streamrul.ticks import Ticks

_STOPPED = int(Flag.STOPPED)
_PHASE_LOST = 0.05  # the variance of the phase, in cycles squared, at which the pattern counts for 1 / e
_OVERDUE = 1.25  # times its expected length: a run or stop so long has left the pattern
_PLANS_CHANGE = 0.05  # of the time stood, as a deviation


@kernel
def project(
    fleet: FleetUse, uses: Array, cycles: Array, sums: Array, ticks: Ticks, marks: Array, fused: Array
) -> Array:
    """Move `fused` to the clock. Returns the factor by which each tick's far future stretches."""
    stretch, pattern = np.ones(len(fused)), np.empty((CYCLES, 2))
    for tick in range(len(fused)):
        row, mark = ticks.row[tick], marks[tick]
        if not mark["is_update"]:
            continue
        use, stopped = uses[row], mark["flags"] & _STOPPED != 0
        dt = mark["time"] - use["time"] if ticks.step[tick] > 0 else mark["stood"]
        use["time"] = mark["time"]
        follow_use(fleet, use, cycles[row], sums[row], dt, mark["stood"], stopped)
        if (use["cycles"] > 0 or fleet.run.mean > 0.0 or stopped) and not math.isnan(fused[tick, MEDIAN]):
            stretch[tick] += _add_stops(fleet, use, cycles[row], sums[row], stopped, pattern, fused[tick])
    return stretch


@stage
def _add_stops(
    fleet: FleetUse, use: Record, cycles: Array, sums: Array, stopped: bool, pattern: Array, quantiles: Array
) -> float:
    """Returns the ratio of time stood to time run."""
    first_run = cycles[0, RUN] if use["cycles"] == 1 else 0.0
    is_second = fleet.second_run.mean > 0.0 and use["cycles"] + stopped == 1
    run, stop = (
        own_lengths(fleet.second_run if is_second else fleet.run, sums[RUN], max(use["run"], first_run)),
        own_lengths(fleet.stop, sums[STOP], 0.0),
    )
    ratio = stop.mean / run.mean if run.mean > 0.0 else 0.0
    rest = _rest_of_stop(use, cycles, stop) if stopped else (0.0, 0.0)
    period, misfit = _coming_cycles(use, cycles, run, stop, stopped, pattern)
    running, centre, mean, variance = quantiles[MEDIAN], 0.0, 0.0, 0.0
    for turn in range(len(LEVELS)):
        level = (MEDIAN + turn) % len(LEVELS)  # the median first: the others' doubt is measured from it
        needed = quantiles[level]
        stood, doubt = rest[0] + ratio * needed, rest[1] + _renewal_variance(run, stop, needed)
        if period:
            weight = math.exp(-misfit * (1.0 + needed / run.mean) / _PHASE_LOST)
            stood += weight * (_stood_by_pattern(use, pattern[:period], stopped, needed) - stood)
            doubt *= 1.0 - weight
        doubt += (_PLANS_CHANGE * stood) ** 2
        clock = needed + _gamma_quantile(stood, doubt, 0.0)
        if level == MEDIAN:
            centre, mean, variance = clock, stood, doubt
        if centre > 0.0 and clock > 0.0:
            by_stops = max(running + _gamma_quantile(mean, variance, NORMAL_SCORES[level]), 1e-300)
            reach = math.hypot(math.log(clock / centre), math.log(by_stops / centre))
            quantiles[level] = max(centre * math.exp(math.copysign(reach, NORMAL_SCORES[level])), needed)
    for level in range(1, len(LEVELS)):
        quantiles[level] = max(quantiles[level], quantiles[level - 1])
    return ratio


@stage
def _renewal_variance(run: Lengths, stop: Lengths, needed: float) -> float:
    """From the cycles' scatter, the doubt of their means, and not knowing where in one the life will end."""
    if run.mean == 0.0:
        return 0.0
    count, ratio = needed / run.mean, stop.mean / run.mean
    by_phase = stop.mean**2 * min(count, 1.0 / 6.0)
    return (
        count * (stop.scatter + ratio**2 * run.scatter)
        + count**2 * (stop.doubt + ratio**2 * run.doubt)
        + by_phase
    )


@stage
def _gamma_quantile(mean: float, variance: float, score: float) -> float:
    """By Wilson and Hilferty's cube."""
    if mean <= 0.0:
        return 0.0
    spread = math.sqrt(variance) / (3.0 * mean)
    return mean * max(1.0 - spread**2 + score * spread, 0.0) ** 3


@stage
def _rest_of_stop(use: Record, cycles: Array, stop: Lengths) -> tuple[float, float]:
    """Its mean and variance, from past stops that were longer. Past them all, it may last as long again."""
    count = total = squares = 0.0
    for back in range(min(use["cycles"], CYCLES)):
        length = cycles[slot(use, back), STOP]
        if use["stop"] < length <= use["longest_stop"]:
            count, total, squares = (
                count + 1.0,
                total + length - use["stop"],
                squares + (length - use["stop"]) ** 2,
            )
    # The usual stop counts as one more of them.
    spread = math.sqrt(stop.scatter + stop.doubt)
    usual = max(stop.mean - use["stop"], spread, 0.0 if use["stop"] < stop.mean else 0.5 * use["stop"])
    mean = (total + usual) / (count + 1.0)
    return mean, max(
        (squares + usual**2 + (spread if spread > 0.0 else usual) ** 2) / (count + 1.0) - mean**2, 0.0
    )


@stage
def _coming_cycles(
    use: Record, cycles: Array, run: Lengths, stop: Lengths, stopped: bool, pattern: Array
) -> tuple[int, float]:
    """Write a period of them, the one in progress first. Returns how many, or 0, and their misfit."""
    period, misfit = max(use["period"], 1), use["misfit"]
    if run.mean == 0.0 or stop.mean == 0.0 or (use["cycles"] == 0 and not stopped):
        return 0, np.inf
    if period == 1:
        pattern[0, RUN], pattern[0, STOP] = run.mean, stop.mean
        misfit = (run.scatter + run.doubt + stop.scatter + stop.doubt) / (run.mean + stop.mean) ** 2
    for ahead in range(period if period > 1 else 0):
        pattern[ahead, RUN] = pattern[ahead, STOP] = 0.0
        for seen, back in enumerate(range(period - 1 - ahead, min(use["cycles"] - 1, CYCLES), period)):
            for part in (RUN, STOP):
                pattern[ahead, part] += (cycles[slot(use, back), part] - pattern[ahead, part]) / (seen + 1)
    so_far, expected = (use["stop"], pattern[0, STOP]) if stopped else (use["run"], pattern[0, RUN])
    return 0 if so_far > _OVERDUE * expected else int(period), float(misfit)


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
