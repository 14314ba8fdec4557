"""Assets that stand still. Wear goes on where it left off, so a stop only moves the clock."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl
from numpy.random import Generator

from streamrul.arrays import Array

Pattern = Literal["shifts", "weekends", "random", "standstill"]
Idle = Literal["zero", "fading", "held", "silent"]

SPEED = "speed"
FULL_SPEED = 1480.0
_SPEED_NOISE = 10.0
_IDLE_LEVEL = 0.005  # of the last running value: what a sensor still picks up
_FADING_READINGS = 2.0


@dataclass(frozen=True)
class Stops:
    """One asset's stops."""

    after: Array  # the running time at which each begins
    length: Array
    interval: float  # between readings; a stop lasts a whole number of these

    def clock(self, running_time: Array) -> Array:
        """A reading at the very start of a stop is the last one before it."""
        passed = np.searchsorted(self.after, running_time - 1e-6 * self.interval)
        return running_time + np.r_[0.0, np.cumsum(self.length)][passed]


def draw_stops(random: Generator, pattern: Pattern, lives: list[pl.DataFrame], day: float | None) -> Stops:
    times = np.unique(np.concatenate([life["time"].to_numpy() for life in lives]))
    interval = float(np.median(np.diff(times))) if len(times) > 1 else 1.0
    if pattern == "standstill":
        first, last = np.array([(life["time"][0], life["time"][-1]) for life in lives]).T
        after = first + np.rint(random.uniform(0.2, 0.6, len(lives)) * (last - first) / interval) * interval
        length = np.ceil(random.uniform(0.3, 2, len(lives)) * (last - first) / interval) * interval
        return Stops(after, length, interval)
    readings = int((times[-1] + lives[-1]["true_rul"][-1] - times[0]) / interval) + 2
    on, off = _spells(random, pattern, day / interval if day else 24, readings)
    return Stops(times[0] + (np.cumsum(on) - random.integers(on[0])) * interval, off * interval, interval)


def _spells(random: Generator, pattern: Pattern, day: float, count: int) -> tuple[Array, Array]:
    """How many readings each spell of running lasts, and each stop."""
    if pattern == "random":
        usual, use = day * random.uniform(0.5, 2), random.uniform(0.5, 0.85)
        on = np.rint(random.exponential(usual, count))
        off = np.rint(random.exponential(usual * (1 - use) / use, count))
    else:
        period, idle = (1, random.uniform(4, 16) / 24) if pattern == "shifts" else (7, random.uniform(1, 2.5))
        off = np.full(count, round(idle * day))
        on = round(period * day) - off
    return np.maximum(on, 1), np.maximum(off, 1)


def with_stops(
    random: Generator, life: pl.DataFrame, signals: list[str], stops: Stops, idle: Idle
) -> pl.DataFrame:
    """The life on the clock, with a speed, and with the readings of the standing asset."""
    time, left = life["time"].to_numpy(), life["true_rul"].to_numpy()
    clock = stops.clock(time)
    running = life.with_columns(
        pl.Series(SPEED, random.normal(FULL_SPEED, _SPEED_NOISE, len(life))),
        time=clock,
        true_rul=stops.clock(time + left) - clock,
        true_rul_running=left,
        true_running=True,
    )
    if idle == "silent":
        return running

    within = (stops.after >= time[0]) & (stops.after < time[-1] - 1e-6 * stops.interval)
    counts = np.rint(stops.length[within] / stops.interval).astype(int)
    began = np.repeat(stops.after[within], counts)
    number = np.arange(len(began)) - np.repeat(np.cumsum(counts) - counts, counts) + 1
    idle_time = stops.clock(began) + number * stops.interval
    before = np.searchsorted(np.maximum.accumulate(clock), idle_time) - 1
    standing = running.with_columns(pl.col(signals).forward_fill())[before]
    share = _idle_share(random, idle, number)
    # A signal that is measured only now and then is not measured in a stop.
    logged = {name: life[name].count() > len(life) / 2 for name in signals}
    standing = standing.with_columns(
        *(pl.col(name) * share if logged[name] else pl.lit(None, pl.Float64).alias(name) for name in signals),
        pl.lit(0.0).alias(SPEED),
        time=idle_time,
        event=pl.lit(None, pl.String),
        true_rul=pl.col("time") + pl.col("true_rul") - idle_time,
        true_rul_running=(time + left)[before] - began,
        true_running=False,
    )
    place = np.r_[np.arange(len(running)), before]
    return pl.concat([running, standing])[np.argsort(place, kind="stable")]


def _idle_share(random: Generator, idle: Idle, number: Array) -> Array:
    """What is left of the last running value at each reading of a stop."""
    if idle == "held":
        return np.ones(len(number))
    floor = _IDLE_LEVEL * random.uniform(0.5, 1.5, len(number))
    return floor + (np.exp(-number / _FADING_READINGS) if idle == "fading" else 0.0)
