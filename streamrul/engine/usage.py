"""An asset's pattern of use, kept as its last cycles: a run, and the stop after it."""

from typing import NamedTuple

import numpy as np

from streamrul.arrays import Array, Layout, Record
from streamrul.compiled import stage

CYCLES = 32  # two weeks of two shifts a day
RUN, STOP = range(2)
USE = np.dtype(
    [
        ("time", "f8"),
        ("cycles", "i8"),
        ("run", "f8"),  # of the cycle in progress, so far
        ("stop", "f8"),
        # Worked out whenever a cycle ends.
        ("ran", "f8"),  # sums over the kept cycles
        ("stood", "f8"),
        ("scatter", "f8"),  # Σ (stop - ratio · run)²
        ("counted", "i8"),
        ("period", "i8"),  # after how many cycles the pattern repeats best
        ("misfit", "f8"),  # the variance by which it fails to, in mean cycles squared
    ]
)
LAYOUT: Layout = {"use": ((), USE), "cycles": ((CYCLES, 2), "f4")}
"""It outlasts a life."""
_ONE_OFF = 10.0  # times every other stop: an overhaul or a lay-up, which says nothing of the weeks to come
_LONGEST_PERIOD, _FEWEST_MATCHES = 14, 3
_CHANCE = 4.0  # matches: with few of them, some period fits by luck
_FLEET_WORTH = 3.0  # cycles
_UNKNOWN_MISFIT = 0.05


class FleetUse(NamedTuple):
    """What the history's assets did, stored as `running/use`. The defaults say nothing."""

    ratio: float = 0.0  # time stood per time run
    between: float = np.inf  # its variance between assets
    within: float = 0.0  # the variance of time stood, per time run
    run: float = 0.0  # the mean lengths
    stop: float = 0.0
    misfit: float = _UNKNOWN_MISFIT  # of one cycle against the last


@stage
def follow_use(fleet: FleetUse, use: Record, cycles: Array, dt: float, stood: float, stopped: bool) -> None:
    """`stood` may exceed `dt` or be negative, where a gap was judged anew."""
    undone = -min(stood, dt)
    if undone > 0.0 and use["cycles"] > 0 and cycles[slot(use, 0), STOP] > 0.5 * undone:
        last = cycles[slot(use, 0)]
        use["run"], use["cycles"] = use["run"] + last[RUN], use["cycles"] - 1
        last[RUN] = last[STOP] = 0.0
        _summarise(fleet, use, cycles)
    use["run"] = max(use["run"] + max(dt, 0.0) - stood, 0.0)
    use["stop"] += max(stood, 0.0)
    if use["stop"] > 0.0 and not stopped:
        use["cycles"] += 1
        cycles[slot(use, 0), RUN], cycles[slot(use, 0), STOP] = use["run"], use["stop"]
        use["run"] = use["stop"] = 0.0
        _summarise(fleet, use, cycles)


@stage
def _summarise(fleet: FleetUse, use: Record, cycles: Array) -> None:
    count = min(use["cycles"], CYCLES)
    if 0 < use["cycles"] <= 2:  # the first run was seen only in part
        cycles[0, RUN] = max(cycles[0, RUN], cycles[use["cycles"] - 1, RUN])
    _find_period(fleet, use, cycles, count)
    longest = second = 0.0
    for back in range(count):
        stop = cycles[slot(use, back), STOP]
        longest, second = max(longest, stop), max(second, min(longest, stop))
    most = _ONE_OFF * max(second, fleet.stop)
    use["ran"], use["stood"], use["scatter"], use["counted"] = 0.0, 0.0, 0.0, 0
    whole_periods = count - count % use["period"]
    for back in range(whole_periods):
        run, stop = cycles[slot(use, back), RUN], cycles[slot(use, back), STOP]
        if stop <= most:
            use["ran"], use["stood"], use["counted"] = (
                use["ran"] + run,
                use["stood"] + stop,
                use["counted"] + 1,
            )
    for back in range(whole_periods if use["ran"] > 0.0 else 0):
        run, stop = cycles[slot(use, back), RUN], cycles[slot(use, back), STOP]
        if stop <= most:
            use["scatter"] += (stop - run * use["stood"] / use["ran"]) ** 2
    if longest > most:
        use["misfit"] = np.inf


@stage
def _find_period(fleet: FleetUse, use: Record, cycles: Array, count: int) -> None:
    length = 0.0
    for back in range(count):
        length += (cycles[slot(use, back), RUN] + cycles[slot(use, back), STOP]) / count
    use["period"], use["misfit"] = 1, np.inf
    for period in range(1, max(min(count - _FEWEST_MATCHES, _LONGEST_PERIOD), 1) + 1):
        squares, matches = 0.0, max(count - period, 0)
        for back in range(matches):
            for part in (RUN, STOP):
                change = cycles[slot(use, back), part] - cycles[slot(use, back + period), part]
                squares += 0.5 * (change / length) ** 2
        if period == 1:
            misfit = (squares + _FLEET_WORTH * fleet.misfit / max(matches, 1)) / (
                matches + _FLEET_WORTH / max(matches, 1)
            )
        else:
            misfit = squares / matches * (1.0 + _CHANCE / matches)
        if misfit < use["misfit"]:
            use["period"], use["misfit"] = period, misfit


@stage
def slot(use: Record, back: int) -> int:
    """Where the cycle so many before the last is kept."""
    return int((use["cycles"] - 1 - back) % CYCLES)
