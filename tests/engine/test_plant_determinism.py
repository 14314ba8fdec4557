"""Whatever befalls an asset, its updates depend on neither batches nor restarts."""

import numpy as np
import pytest

from streamrul.config.load import parse_fleet
from streamrul.engine.engine import Engine
from streamrul.records import Readings
from streamrul.training.fit import fit_fleet
from streamrul.training.survey import survey
from streamrul_simulators import simulate
from streamrul_simulators.troubles import TROUBLES
from tests.fleets import make_fleet, moved, published

SEEDS = 25
SIGNALS = {"speed": {"role": "condition"}}


@pytest.mark.parametrize("idle", ["zero", "silent"])
@pytest.mark.parametrize("keys", [{}, {"tick": 250, "lateness": 150}], ids=["plain", "ticks and lateness"])
def test_batches_and_restarts_change_nothing(keys, idle):
    table = {
        "preset": "capacitor",
        "signals": SIGNALS,
        "members": {"trend": {}, "lifetime": {}},
        "select": False,
    }
    fleet, plant = parse_fleet("fleet", table | keys), {"stops": "shifts", "idle": idle}
    model = fit_fleet(fleet, [simulate("capacitor", 5, 1, **plant).readings(fleet)])
    troubles = ",".join(name for name in TROUBLES if "first" not in name and "for-good" not in name)
    live = simulate("capacitor", 3, 2, lives=2, events=False, trouble=troubles, **plant).readings(fleet)
    assert len(Engine(fleet, model).condition(live)[0].revisions) >= 3

    engine, pieced = Engine(fleet, model), {}
    for start in range(0, len(live), 7):
        for asset, updates in published(engine, live.take(slice(start, start + 7))).items():
            pieced.setdefault(asset, []).extend(updates)
        engine, restored = moved(engine)
        assert not restored.rebuilt
    assert pieced == published(Engine(fleet, model), live)


def mangled(seed):
    """Two lives, with every kind of trouble on top of each other."""
    random = np.random.default_rng(seed)
    times = np.arange(400.0)
    values = np.column_stack([1 + times % 200 * 0.031, np.full(400, 100.0)]) + random.normal(
        0, 0.05, (400, 2)
    )
    events = random.choice(5, 400, p=[0.98, 0.003, 0.003, 0.007, 0.007])
    for _ in range(12):
        start = random.integers(400)
        rows, column = slice(start, start + random.choice([1, 3, 8, 40, 400])), random.integers(2)
        match random.integers(6):
            case 0:
                values[rows, column] = random.choice([0, -9999, np.nan, -np.inf, values[start, column], 1e20])
            case 1:
                values[rows, 0] += random.normal(0, 3)
            case 2:
                values[rows] *= 0.01
            case 3:
                times[rows] += random.choice([-1, 1]) * 10 ** random.uniform(0, 7)
            case 4:
                times[rows] -= times[start]
            case 5:
                times[start:] += 10 ** random.uniform(0, 3)
    return Readings.of(["a"] * 400, times, values, events)


@pytest.mark.parametrize(
    "keys", [{}, {"running": {"signal": "load", "above": 50}, "trace_points": 16}, {"tick": 3, "lateness": 2}]
)
def test_any_troubles_give_sound_updates_and_lives(keys):
    fleet = make_fleet(horizons=[10], **keys)
    for seed in range(SEEDS):
        readings = mangled(seed)
        updates = Engine(fleet).step(readings)
        said = updates.quantiles[~np.isnan(updates.mean)]
        assert np.isfinite(said).all() and (said >= 0).all() and (np.diff(said) >= 0).all(), seed
        assert (updates.age >= 0).all() and updates.seq.tolist() == list(range(len(updates))), seed
        assert all((np.diff(life.trace.age) >= 0).all() for life in updates.finished), seed
        assert published(Engine(fleet), readings, 37) == published(Engine(fleet), readings), seed
        if len(updates.rejections) < 70:
            assert all((life.ticks.dt >= 0).all() for life in survey(fleet, [readings]).segmented.lives), seed
