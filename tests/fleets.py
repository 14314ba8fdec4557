"""A small noisy fleet, and ways to compare what engines say about it."""

from functools import cache

import numpy as np

from streamrul.config.load import parse_fleet
from streamrul.engine.engine import Engine
from streamrul.formats.output.json_lines import encode_updates
from streamrul.records import Event, Readings
from streamrul.training.fit import fit_fleet

LIMIT = 7.0


def make_fleet(direction=1, **keys):
    wear = {"fails_above": LIMIT} if direction > 0 else {"fails_below": 8.0 - LIMIT}
    return parse_fleet(
        "pumps", {"time_unit": "h", "signals": {"wear": wear, "load": {"role": "condition"}}} | keys
    )


def make_readings(assets, seed, direction=1, lives=1, missing=0.0):
    """Wear grows from 1 to the limit in about 100 h, faster under load, and is read at uneven times."""
    random, rows = np.random.default_rng(seed), []
    for asset in range(assets):
        start = 0.0
        for _ in range(lives):
            load = random.uniform(-1, 1)
            duration = 100 * np.exp(-0.2 * load + random.normal(0, 0.1))
            age = np.r_[0.0, np.cumsum(random.uniform(0.3, 1.7, 400))]
            age = np.r_[age[age < duration], duration]
            wear = 1 + (LIMIT - 1) * (age / duration) ** 1.3 + random.normal(0, 0.1, len(age))
            values = np.column_stack(
                [wear if direction > 0 else 8.0 - wear, load + random.normal(0, 0.05, len(age))]
            )
            values[random.random(values.shape) < missing] = np.nan
            events = np.where(age == duration, Event.FAILURE, Event.NONE)
            rows += [
                (start + at, f"pump-{asset}", value, event)
                for at, value, event in zip(age, values, events, strict=True)
            ]
            start += duration + 1
    times, names, values, events = zip(*sorted(rows, key=lambda row: row[0]), strict=True)
    return Readings.of(names, times, values, events)


@cache
def fitted(kind=None, direction=1):
    """A fleet with one member of that kind, or with the default choice, and its models."""
    fleet = make_fleet(direction, **({"members": {kind: {}}} if kind else {}))
    return fleet, fit_fleet(fleet, [make_readings(12, 0, direction)])


def series(wear, times=None, events=None, asset="a", age=None):
    """One asset's readings of `wear` alone."""
    times = np.arange(len(wear)) if times is None else times
    return Readings.of(
        [asset] * len(wear), times, np.column_stack([wear, np.full(len(wear), np.nan)]), events, age
    )


def published(engine, readings, batch=None):
    """The encoded updates, by asset."""
    by_asset, size = {}, batch or max(len(readings), 1)
    for start in range(0, len(readings), size):
        updates = engine.step(readings.take(slice(start, start + size)))
        for asset, message in zip(updates.assets, encode_updates(updates), strict=True):
            by_asset.setdefault(asset, []).append(message)
    return by_asset


def moved(engine, fleet=None, model=None):
    """A new engine with this one's state, and what restoring said."""
    successor = Engine(fleet or engine.fleet, model or engine.model)
    assets = list(engine.assets)[::-1]
    return successor, successor.restore(dict(zip(assets, engine.snapshot(assets), strict=True)))
