import numpy as np
import pytest

from streamrul.engine.engine import Engine
from streamrul.training.fit import fit_fleet
from tests.fleets import fitted, make_fleet, make_readings, published

MEMBERS = {name: {} for name in ("kalman_drift", "particles", "trajectory_similarity", "network", "lifetime")}


@pytest.fixture(scope="module", params=[{}, {"tick": 3, "lateness": 2}], ids=["plain", "ticks and lateness"])
def setup(request):
    fleet = make_fleet(members=MEMBERS, horizons=[10], **request.param)
    model = fit_fleet(fleet, [make_readings(8, 0)])
    live = make_readings(5, 1, lives=2, missing=0.1)
    return fleet, model, live, published(Engine(fleet, model), live)


@pytest.mark.parametrize("batch", [1, 13, 500])
def test_batch_size_changes_nothing(setup, batch):
    fleet, model, live, expected = setup
    assert published(Engine(fleet, model), live, batch) == expected


def test_other_assets_change_nothing(setup):
    fleet, model, live, expected = setup
    alone = live.take(np.array(live.assets) == "pump-3")
    assert published(Engine(fleet, model), alone) == {"pump-3": expected["pump-3"]}


@pytest.mark.parametrize("kept", [40, 333, 700])
def test_later_readings_change_nothing(setup, kept):
    fleet, model, live, expected = setup
    early = published(Engine(fleet, model), live.take(slice(kept)))
    assert len(early) == 5
    assert early == {asset: expected[asset][: len(updates)] for asset, updates in early.items()}


@pytest.mark.slow
def test_workers_change_nothing():
    fleet, model = fitted()
    live = make_readings(30, 2)
    assert published(Engine(fleet, model, workers=3), live) == published(Engine(fleet, model), live)
    assert fit_fleet(fleet, [make_readings(12, 0)], workers=3).id == model.id


def test_a_forgotten_asset_leaves_nothing_in_its_row():
    engine, live = Engine(*fitted()), make_readings(2, 3)
    first = published(engine, live.take(slice(90)))
    engine.forget(["pump-0", "pump-1"])
    assert not engine.assets
    assert published(engine, live.take(slice(90))) == first
