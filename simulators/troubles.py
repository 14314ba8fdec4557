"""What may befall one life: sensors that lie, clocks that stray, and work on the asset.

Each takes the life's rows and returns them changed. `true_fault` names the column that is wrong in a row.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import polars as pl
from numpy.random import Generator

from streamrul.arrays import Array
from streamrul.config.fleet import Fleet

Trouble = Callable[[Generator, pl.DataFrame, Fleet], pl.DataFrame]

QUALITY, BAD = "quality", "Bad"
FEWEST_READINGS = 10  # a shorter life is left alone
_SENTINELS = (-9999.0, -999.0, 9999.0, 32767.0, -32768.0, 65535.0, 999999.0)
_BURSTS = 3  # in a life


def _sensor(random: Generator, life: pl.DataFrame, fleet: Fleet, conditions: bool = False) -> str:
    """One that varies: half of the time one with a limit, since those do the most harm."""
    present = [name for name in fleet.signals if name in life and life[name].count()]
    allowed = [name for name in present if conditions or name not in fleet.conditions] or present
    varying = [name for name in allowed if life[name].drop_nulls().n_unique() > 2] or allowed
    limited = [name for name in varying if fleet.signals[name].direction]
    return str(random.choice(limited if limited and random.random() < 0.5 else varying))


def _measured(life: pl.DataFrame, name: str) -> Array:
    """The rows in which the running asset gave this column a value."""
    return np.flatnonzero((life[name].is_not_null() & life["true_running"]).to_numpy())


def _burst(random: Generator, rows: Array, start: int | None = None) -> Array:
    """From 3 rows to 10, or to 2% of many; never more than a fifth."""
    length = min(int(random.integers(3, max(10, len(rows) // 50) + 1)), max(len(rows) // 5, 1))
    start = int(random.uniform(0.05, 0.75) * len(rows)) if start is None else start
    return rows[start : start + length]


def _stretch(random: Generator, rows: Array, for_good: bool = False) -> Array:
    """From somewhere in mid-life, for 10% to 30% of the rows or to the end."""
    start, length = int(random.uniform(0.3, 0.6) * len(rows)), random.uniform(0.1, 0.3) * len(rows)
    return rows[start:] if for_good else rows[start : start + int(np.ceil(length))]


def _falsified(life: pl.DataFrame, name: str, rows: Array, values: Array | float) -> pl.DataFrame:
    return life.with_columns(
        life[name].clone().scatter(rows, values), life["true_fault"].clone().scatter(rows, name)
    )


def _span(values: Array) -> float:
    return float(np.ptp(np.quantile(values, [0.01, 0.99])))


def _sentinels(
    random: Generator,
    life: pl.DataFrame,
    fleet: Fleet,
    values: tuple[float, ...] = _SENTINELS,
    first: bool = False,
) -> pl.DataFrame:
    name = _sensor(random, life, fleet, conditions=True)
    rows = _measured(life, name)
    for start in [0] if first else [None] * _BURSTS:
        life = _falsified(life, name, _burst(random, rows, start), float(random.choice(values)))
    return life


def _excursions(random: Generator, life: pl.DataFrame, fleet: Fleet) -> pl.DataFrame:
    """Past the limit by 5% to 40% of the way to it from new; after a stop, where there are stops."""
    limited = [name for name, signal in fleet.signals.items() if signal.direction and name in life]
    name = limited[0] if limited else _sensor(random, life, fleet)
    rows, signal = _measured(life, name), fleet.signals[name]
    values = life[name].to_numpy()[rows]
    new = np.median(values[: len(values) // 20 + 1])
    limit = signal.fails_below if signal.fails_above is None else signal.fails_above
    limit = values.max() + _span(values) if limit is None else limit * (new if signal.relative else 1)
    restarts = np.searchsorted(rows, np.flatnonzero(np.diff(life["true_running"].cast(int)) > 0))
    for _ in range(_BURSTS):
        burst = _burst(random, rows, int(random.choice(restarts)) if len(restarts) else None)
        beyond = random.uniform(0.05, 0.3) + random.uniform(0, 0.1, len(burst))
        life = _falsified(life, name, burst, limit + (limit - new) * beyond)
    return life


def _frozen(random: Generator, life: pl.DataFrame, fleet: Fleet, for_good: bool = False) -> pl.DataFrame:
    name = _sensor(random, life, fleet)
    rows = _stretch(random, np.flatnonzero(life[name].is_not_null()), for_good)
    return _falsified(life, name, rows[1:], life[name][int(rows[0])])


def _step(
    random: Generator, life: pl.DataFrame, fleet: Fleet, for_good: bool = False, event: str | None = None
) -> pl.DataFrame:
    """Up or down by 15% to 40% of the signal's span, or by four times its noise if that is more."""
    name = _sensor(random, life, fleet)
    measured, values = _measured(life, name), life[name].to_numpy()
    noise = np.median(np.abs(np.diff(values[measured], 2))) / 1.65 if len(measured) > 2 else 0.0
    size = max(random.uniform(0.15, 0.4) * _span(values[measured]), 4 * noise) * random.choice([-1, 1])
    rows = _stretch(random, measured, for_good)
    stepped = _falsified(life, name, rows, values[rows] + size)
    return stepped.with_columns(life["event"].clone().scatter(int(rows[0]), event)) if event else stepped


def _marked_bad(random: Generator, life: pl.DataFrame, fleet: Fleet) -> pl.DataFrame:
    """Whole rows, with values that only the mark gives away: 0, or up to half too low or too high."""
    rows = np.arange(len(life))
    factor = np.full(len(life), np.nan)
    for _ in range(_BURSTS):
        factor[_burst(random, rows)] = random.choice([0.0, random.uniform(0.5, 1.5)])
    bad = pl.lit(pl.Series(np.isfinite(factor)))
    return life.with_columns(
        pl.col([name for name in fleet.signals if name in life]) * np.nan_to_num(factor, nan=1.0),
        pl.when(bad).then(pl.lit(BAD)).otherwise(QUALITY).alias(QUALITY),
        true_fault=pl.when(bad).then(pl.lit(QUALITY)).otherwise("true_fault"),
    )


def _outage(random: Generator, life: pl.DataFrame, fleet: Fleet) -> pl.DataFrame:
    lost = _stretch(random, np.arange(len(life)))
    return life.filter(~pl.int_range(pl.len()).is_in(lost) | pl.col("event").is_not_null())


def _stray_clock(
    random: Generator, life: pl.DataFrame, fleet: Fleet, direction: int, first: bool = False
) -> pl.DataFrame:
    """Up to 8 readings in a row, off by a fifth of the life to a thousand lives."""
    time = life["time"].to_numpy()
    start = 0 if first else int(random.uniform(0.1, 0.7) * len(life))
    rows = start + np.arange(min(int(random.integers(1, 9)), len(life) // 5))
    offset = np.ptp(life["true_time"].to_numpy()) * np.exp(random.uniform(np.log(0.2), np.log(1000)))
    return _falsified(life, "time", rows, time[rows] + direction * np.ceil(offset))


def repaired(random: Generator, life: pl.DataFrame) -> pl.DataFrame:
    """In mid-life, 20% to 50% of the age is undone: the asset goes through those readings again."""
    at = int(random.uniform(0.4, 0.7) * len(life))
    back = int(at * random.uniform(0.5, 0.8))
    gained = life["time"][at] - life["time"][back]
    again = life[back:].with_columns(pl.col("time") + gained)
    return pl.concat(
        [
            life[:at].with_columns(pl.col("true_rul") + gained),
            again.with_columns(again["event"].clone().scatter(0, "repair")),
        ]
    )


TROUBLES: dict[str, Trouble] = {
    "sentinels": _sentinels,
    "first-sentinels": partial(_sentinels, first=True),
    "drop-outs": partial(_sentinels, values=(0.0,)),
    "excursions": _excursions,
    "frozen": _frozen,
    "frozen-for-good": partial(_frozen, for_good=True),
    "step": _step,
    "step-for-good": partial(_step, for_good=True),
    "recalibration": partial(_step, for_good=True, event="recalibration"),
    "marked-bad": _marked_bad,
    "outage": _outage,
    "clock-ahead": partial(_stray_clock, direction=1),
    "clock-behind": partial(_stray_clock, direction=-1),
    "first-clock-ahead": partial(_stray_clock, direction=1, first=True),
    "first-clock-behind": partial(_stray_clock, direction=-1, first=True),
}
"""Those that leave the true times as they are."""
