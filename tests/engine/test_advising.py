import numpy as np
import pytest

from streamrul.engine.engine import Engine
from streamrul.records import Event, Readings
from tests.fleets import fitted, make_fleet, moved, series

MAINTENANCE = {"planned_cost": 1, "failure_cost": 10, "every": 6, "notice": 24}


def worn(age):
    return 1 + 6 * (age / 100) ** 1.3 + np.random.default_rng(0).normal(0, 0.05, len(age))


@pytest.mark.parametrize("hours_a_day", [24, 8])
def test_the_notice_is_on_the_clock_so_an_asset_that_stands_is_run_further(hours_a_day):
    time = np.arange(100 * 24 // hours_a_day)
    runs = time % 24 < hours_a_day
    age = np.cumsum(runs) - runs
    fleet = make_fleet(maintenance=MAINTENANCE, running={"signal": "load", "above": -2})
    readings = Readings.of(["a"] * len(time), time, np.column_stack([worn(age), np.where(runs, 0.0, -5.0)]))
    says = Engine(fleet, fitted()[1]).step(readings).outlook["replace"]
    done = time[says][0] + MAINTENANCE["every"] + MAINTENANCE["notice"]
    assert 80 < age[done] < 100
    assert says[says.argmax() :].all()


def test_a_repair_withdraws_the_advice():
    age, events = np.r_[np.arange(90.0), np.arange(5.0, 15)], np.zeros(100)
    events[90] = Event.REPAIR
    fleet = make_fleet(maintenance=MAINTENANCE | {"notice": 12})
    updates = Engine(fleet, fitted()[1]).step(series(worn(age), events=events))
    assert updates.outlook["replace"][[89, 99]].tolist() == [True, False]
    assert not updates.life.any()


def test_adding_maintenance_keeps_the_models_and_the_state():
    engine, wear = Engine(*fitted()), worn(np.arange(91.0))
    assert engine.step(series(wear[:90])).outlook is None
    successor, restored = moved(engine, make_fleet(maintenance=MAINTENANCE))
    assert restored.exact == ["a"] and np.isnan(successor.trace("a").outlook["due"])
    assert successor.step(series(wear[90:], [90])).outlook["replace"].all()
