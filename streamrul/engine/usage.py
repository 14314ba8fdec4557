"""An asset's pattern of use, kept as its last cycles: a run, and the stop after it."""

from typing import NamedTuple

import numpy as np

from streamrul.arrays import Array, Layout, Record
from streamrul.compiled import stage

CYCLES = 32  # two weeks of two shifts a day
RUN, STOP = range(2)
COUNT, MEAN, SQUARES = range(3)
USE = np.dtype(
    [
        ("time", "f8"),
        ("cycles", "i8"),
        ("run", "f8"),  # of the cycle in progress, so far
        ("stop", "f8"),
        ("period", "i8"),  # after how many cycles the pattern repeats best
        ("misfit", "f8"),  # where that is above 1: by what variance it fails to, in mean cycles squared
        ("longest_stop", "f8"),  # that counts
    ]
)
LAYOUT: Layout = {"use": ((), USE), "cycles": ((CYCLES, 2), "f4"), "sums": ((2, 3), "f8")}
"""`sums` is [(RUN, STOP), (COUNT, MEAN, SQUARES about it)] over the kept cycles. All outlast a life."""
_ONE_OFF = 10.0  # times every other stop: an overhaul or a lay-up, which says nothing of the weeks to come
_LONGEST_PERIOD, _FEWEST_MATCHES = 14, 3
_CHANCE = 4.0  # matches: with few of them, some period fits by luck
_FLEET_WORTH = 2.0  # cycles that the fleet's scatter counts as
UNKNOWN_SCATTER = 0.3  # of a length, where nothing shows it


class Lengths(NamedTuple):
    """Of runs or of stops."""

    mean: float = 0.0
    doubt: float = 0.0  # the mean's variance: for a fleet, between its assets
    scatter: float = 0.0  # the variance of one asset's, from cycle to cycle


class FleetUse(NamedTuple):
    """What the history's assets did, stored as `running/use`. The defaults say nothing."""

    run: Lengths = Lengths()
    stop: Lengths = Lengths()
    second_run: Lengths = Lengths()  # where no asset has stopped twice

    @classmethod
    def of(cls, stored: Array | None) -> "FleetUse":
        return cls() if stored is None else cls(*(Lengths(*row) for row in stored.reshape(-1, 3).tolist()))


@stage
def follow_use(
    fleet: FleetUse, use: Record, cycles: Array, sums: Array, dt: float, stood: float, stopped: bool
) -> None:
    """`dt` is negative where the clock went back. A gap judged anew puts `stood` outside 0 to `dt`."""
    undone, last = -min(stood, dt), slot(use, 0)
    if undone > 0.0 and use["cycles"] > 0 and cycles[last, STOP] > 0.5 * undone:
        use["run"], use["cycles"] = use["run"] + cycles[last, RUN], use["cycles"] - 1
        cycles[last, RUN] = cycles[last, STOP] = 0.0
        _summarise(fleet, use, cycles, sums)
    use["run"] = max(use["run"] + max(dt, 0.0) - stood, 0.0)
    use["stop"] += max(stood, 0.0)
    if use["stop"] > 0.0 and not stopped:
        use["cycles"] += 1
        cycles[slot(use, 0), RUN], cycles[slot(use, 0), STOP] = use["run"], use["stop"]
        use["run"] = use["stop"] = 0.0
        _summarise(fleet, use, cycles, sums)


@stage
def _summarise(fleet: FleetUse, use: Record, cycles: Array, sums: Array) -> None:
    count, longest, second = min(use["cycles"], CYCLES), 0.0, 0.0
    for back in range(count):
        stop = cycles[slot(use, back), STOP]
        longest, second = max(longest, stop), max(second, min(longest, stop))
    use["longest_stop"] = _ONE_OFF * max(second, fleet.stop.mean)
    _find_period(use, cycles, min(use["cycles"] - 1, CYCLES))
    for part in (RUN, STOP):
        sums[part, COUNT] = sums[part, MEAN] = sums[part, SQUARES] = 0.0
        for back in range(count - count % use["period"]):
            length = cycles[slot(use, back), part]
            is_whole = part == STOP or back < use["cycles"] - 1  # the first run was seen only in part
            if is_whole and length > 0.0 and (part == RUN or length <= use["longest_stop"]):
                sums[part, COUNT] += 1.0
                ahead = length - sums[part, MEAN]
                sums[part, MEAN] += ahead / sums[part, COUNT]
                sums[part, SQUARES] += ahead * (length - sums[part, MEAN])


@stage
def _find_period(use: Record, cycles: Array, count: int) -> None:
    """The lag at which cycles differ least, as five nights and a weekend do."""
    length = 0.0
    for back in range(count):
        length += (cycles[slot(use, back), RUN] + cycles[slot(use, back), STOP]) / count
    use["period"], use["misfit"] = 1, np.inf
    for period in range(1, min(count - _FEWEST_MATCHES, _LONGEST_PERIOD) + 1):
        squares, matches = 0.0, count - period
        for back in range(matches):
            for part in (RUN, STOP):
                change = cycles[slot(use, back), part] - cycles[slot(use, back + period), part]
                squares += 0.5 * (change / length) ** 2
        misfit = squares / matches * (1.0 + (_CHANCE / matches if period > 1 else 0.0))
        if misfit < use["misfit"] * (0.5 if use["period"] == 1 else 1.0):
            use["period"], use["misfit"] = period, misfit


@stage
def own_lengths(fleet: Lengths, sums: Array, at_least: float) -> Lengths:
    """The asset's own, leaning on its fleet's as far as assets are alike. One has reached `at_least`."""
    count, mean = sums[COUNT], sums[MEAN] if sums[COUNT] else max(fleet.mean, at_least)
    if mean == 0.0:
        return Lengths(0.0, 0.0, 0.0)
    usual = fleet.scatter * (mean / fleet.mean) ** 2 if fleet.mean else (UNKNOWN_SCATTER * mean) ** 2
    worth = _FLEET_WORTH if fleet.mean else 1.0 / max(count, 1.0)
    scatter = (sums[SQUARES] + worth * usual) / (max(count - 1.0, 0.0) + worth)
    if count == 0.0:
        return Lengths(mean, fleet.doubt if fleet.mean else scatter, scatter)
    leaning = scatter / fleet.doubt if fleet.doubt > 0.0 else 0.0
    mean = (count * mean + leaning * fleet.mean) / (count + leaning)
    return Lengths(mean + max(at_least - mean, 0.0) / (count + leaning), scatter / (count + leaning), scatter)


@stage
def slot(use: Record, back: int) -> int:
    """Where the cycle so many before the last is kept."""
    return int((use["cycles"] - 1 - back) % CYCLES)
