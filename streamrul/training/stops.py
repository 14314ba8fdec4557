"""Finds a history's stops: the condition that shows them, whether gaps are stops, and the patterns of use."""

from collections.abc import Iterator

import numpy as np

from streamrul.arrays import Array
from streamrul.conditioning.gaps import LONG, MOST_ODDS
from streamrul.conditioning.rules import GAP_ODDS
from streamrul.conditioning.stops import IDLE_SHARE
from streamrul.config.fleet import Fleet, Running, Signal
from streamrul.engine.usage import COUNT, CYCLES, MEAN, RUN, SQUARES, STOP, UNKNOWN_SCATTER, FleetUse, Lengths
from streamrul.training.recorded import Recorded, held

_FEWEST_IDLE = 3  # readings
_MOST_CODES = 12  # a condition with more values is no state or programme number
_MAIN_CODE_SHARE = 0.5
_CLEAR = 8.0  # times a symptom's usual change between readings
_DISPLACED = 0.1  # of the way to the threshold
_COLLAPSED = 0.5  # of the last value while running
_SILENT = 0.2  # of how often the symptom is otherwise measured
_PERSISTENT = 0.4  # the correlation of one reading's idleness with the next's: regimes drawn anew have none
_STEADY = 3.0  # times its scatter that a running value is from 0
_RENEWED = 0.5  # of a symptom's range: so great a change between two readings is a new part
_RATE_DOUBT = 0.2


def find_running(fleet: Fleet, history: Recorded) -> Running | None:
    """The rule that the conditions suggest, if the symptoms bear it out."""
    found = []
    for at, (name, signal) in enumerate(fleet.signals.items()):
        if signal.role == "condition" and np.isfinite(history.values[:, at]).any():
            column = held(history.values[:, at], history.asset)
            rule = _by_zero(fleet, history, name, column) or _by_code(fleet, history, name, column)
            if rule:
                found.append((int(is_idle(rule, column).sum()), rule))
    return max(found, key=lambda each: each[0])[1] if found else None


def is_idle(rule: Running, column: Array) -> Array:
    return np.asarray(
        ~np.isnan(column) & ~np.any([(column >= low) & (column <= high) for low, high in rule.ranges], 0)
    )


def _by_zero(fleet: Fleet, history: Recorded, name: str, column: Array) -> Running | None:
    size = np.abs(column)
    active = column[size > IDLE_SHARE * np.nanquantile(size, 0.99)]
    if not len(active):
        return None
    usual = float(np.median(active))
    limit = float(f"{max(IDLE_SHARE * abs(usual), 0.5 * np.quantile(np.abs(active), 0.1)):.2g}")
    rule = Running(signal=name, above=limit) if usual > 0 else Running(signal=name, below=-limit)
    idle = is_idle(rule, column)
    if not _interrupts(history, idle) or np.median(size[idle]) > IDLE_SHARE * abs(usual):
        return None
    if any(sign != "displaced" or signal.direction for sign, signal in _signs_of_rest(fleet, history, idle)):
        return rule
    # The symptoms read on as before, so it is a stop if they stop wearing.
    is_steady = abs(usual) > _STEADY * np.abs(active - usual).mean()
    if not is_steady or not np.corrcoef(idle[1:], idle[:-1])[0, 1] > _PERSISTENT:
        return None
    paused = np.cumsum(np.r_[0.0, np.diff(history.time) * idle[:-1]])
    evidence = _pause_evidence(
        fleet, history._replace(values=np.where(idle[:, None], np.nan, history.values)), paused
    )
    is_switch = usual == 1.0  # as likely any other option as the main switch
    return rule if evidence > (-GAP_ODDS if is_switch else GAP_ODDS) else None


def _by_code(fleet: Fleet, history: Recorded, name: str, column: Array) -> Running | None:
    codes, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    if (
        len(codes) > _MOST_CODES
        or (codes != np.floor(codes)).any()
        or counts.max() < _MAIN_CODE_SHARE * counts.sum()
    ):
        return None
    other = ~np.isnan(column) & (column != codes[counts.argmax()])
    running = [
        float(code)
        for code, count in zip(codes, counts, strict=True)
        if count == counts.max()
        or (
            count >= _FEWEST_IDLE
            and all(sign == "displaced" for sign, _ in _signs_of_rest(fleet, history, column == code, other))
        )
    ]
    rule = Running(signal=name, equals=tuple(running))
    idle = is_idle(rule, column)
    return (
        rule
        if _interrupts(history, idle)
        and any(sign != "displaced" for sign, _ in _signs_of_rest(fleet, history, idle, other))
        else None
    )


def _interrupts(history: Recorded, idle: Array) -> bool:
    """Whether assets come out of it again, having gone into it: a setting or a start-up does not."""
    same = history.asset[1:] == history.asset[:-1]
    return bool(
        idle.sum() >= _FEWEST_IDLE
        and (same & idle[1:] & ~idle[:-1]).any()
        and (same & ~idle[1:] & idle[:-1]).any()
    )


def _signs_of_rest(
    fleet: Fleet, history: Recorded, idle: Array, unsure: Array | None = None
) -> Iterator[tuple[str, Signal]]:
    """For each symptom that shows one: silent, collapsed, wild or only displaced."""
    running = ~idle if unsure is None else ~unsure
    for column, signal in zip(history.values.T, fleet.signals.values(), strict=True):
        measured = ~np.isnan(column)
        if signal.role == "condition" or (measured & running).sum() <= _FEWEST_IDLE:
            continue
        expected = measured[running].mean() * idle.sum()
        if expected >= _FEWEST_IDLE / _SILENT and measured[idle].sum() < _SILENT * expected:
            yield "silent", signal
            continue
        before = held(np.where(running, column, np.nan), history.asset)
        rows = idle & measured & ~np.isnan(before)
        if rows.sum() < _FEWEST_IDLE:
            continue
        moves = column[rows] - before[rows]
        clear = _CLEAR * np.median(np.abs(np.diff(column[measured & running])))
        if signal.direction and not signal.relative:
            limit = signal.fails_above if signal.direction > 0 else signal.fails_below
            clear = max(clear, _DISPLACED * abs(limit - np.median(before[rows])))
        if np.median(np.abs(moves)) > clear:
            if np.median(np.abs(column[rows])) < _COLLAPSED * np.median(np.abs(before[rows])):
                yield "collapsed", signal
            else:
                yield (
                    "wild"
                    if signal.direction and np.abs(moves - np.median(moves)).mean() > clear
                    else "displaced",
                    signal,
                )


def gap_odds(fleet: Fleet, lives: Recorded) -> float:
    """The log odds that a gap in this fleet's readings is a standstill. `lives` is in running time."""
    waits = np.diff(lives.time) * (np.diff(lives.stretch) == 0)
    # Against its neighbours, since the pace may change over a life.
    around = np.pad(waits, 2)
    usual = np.max([around[:-4], around[1:-3], around[3:-1], around[4:]], 0)
    paused = np.cumsum(np.r_[0.0, np.where((waits > LONG * usual) & (usual > 0.0), waits - usual, 0.0)])
    return float(
        np.clip(GAP_ODDS + _pause_evidence(fleet, lives, paused[: len(lives.time)]), -MOST_ODDS, MOST_ODDS)
    )


def _pause_evidence(fleet: Fleet, history: Recorded, paused: Array) -> float:
    """The log likelihood ratio that wear stood still while `paused`, a running total, grew."""
    ratios = []
    for column, signal in zip(history.values.T, fleet.signals.values(), strict=True):
        rows = np.flatnonzero(~np.isnan(column))
        if signal.role == "condition" or len(rows) <= _FEWEST_IDLE:
            continue
        change, time, pause = np.diff(column[rows]), np.diff(history.time[rows]), np.diff(paused[rows])
        life = history.stretch[rows[1:]]
        kept = (
            (life == history.stretch[rows[:-1]])
            & (time > 0)
            & (np.abs(change) < _RENEWED * np.ptp(column[rows]))
        )
        change, time, pause, life = change[kept], time[kept], pause[kept], life[kept]
        across = pause > 0.5 * time
        if not across.any() or across.all():
            continue
        whole, length, stood = (np.bincount(life, each)[life] for each in (change, time, pause))
        if_ran, if_stood = (
            (whole * time / length)[across].sum(),
            (whole * (time - pause) / np.maximum(length - stood, 1e-300))[across].sum(),
        )
        seen, variance = (
            change[across].sum(),
            across.sum() * change[~across].var() + (_RATE_DOUBT * if_ran) ** 2,
        )
        ratios.append(((seen - if_ran) ** 2 - (seen - if_stood) ** 2) / (2.0 * variance + 1e-300))
    return float(np.sum(ratios) / np.sqrt(len(ratios))) if ratios else 0.0


def fleet_use(uses: Array, cycles: Array, sums: Array) -> FleetUse:
    """From each asset's pattern at the end of the history. A few one-off stops are no pattern."""
    stops = sums[:, STOP, COUNT].sum()
    if stops == 0 and uses["cycles"].sum() >= max(len(uses) / 2, _FEWEST_IDLE):
        # No asset has stopped twice, yet most have stopped.
        sums[:, STOP, COUNT], sums[:, STOP, MEAN] = np.minimum(uses["cycles"], 1), cycles[:, 0, STOP]
        stops = sums[:, STOP, COUNT].sum()
    if stops == 0:
        return FleetUse()
    # Runs that were seen only in part count too, or long ones would be missed.
    run = (cycles[:, :, RUN].sum() + uses["run"].sum()) / np.minimum(uses["cycles"], CYCLES).sum()
    stop = sums[:, STOP, COUNT] @ sums[:, STOP, MEAN] / stops
    use = FleetUse(_lengths(float(run), sums[:, RUN]), _lengths(float(stop), sums[:, STOP]))
    if uses["cycles"].max() > 1:
        return use
    # As if a second stop were due just now, after all the running that has followed first ones.
    wait = float(run + uses["run"][uses["cycles"] == 1].sum())
    return use._replace(second_run=Lengths(wait, wait**2 / 2, wait**2 / 2))


def _lengths(mean: float, sums: Array) -> Lengths:
    """A one-way analysis of variance, with assets as the groups."""
    count, means, squares = sums[sums[:, COUNT] > 0].T[[COUNT, MEAN, SQUARES]]
    unknown = (UNKNOWN_SCATTER * mean) ** 2
    freedom = (count - 1).sum()
    scatter = (squares.sum() + unknown) / (freedom + 1)
    doubt = (np.sum((means - mean) ** 2) + unknown) / (len(means) + 1)
    if freedom == 0:  # nothing tells the two apart
        return Lengths(mean, float(doubt) / 2, float(doubt) / 2)
    return Lengths(
        mean,
        float(max(doubt - scatter * np.mean(1 / count), doubt / np.sqrt(len(means) + 1))),
        float(scatter),
    )
