"""Whatever befalls an asset, its updates depend on neither batches nor restarts."""

import pytest

from streamrul.config.load import parse_fleet
from streamrul.engine.engine import Engine
from streamrul.training.fit import fit_fleet
from streamrul_simulators import simulate
from streamrul_simulators.troubles import TROUBLES
from tests.fleets import moved, published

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
