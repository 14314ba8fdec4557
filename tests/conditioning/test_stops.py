import numpy as np
import pytest

from streamrul.engine.engine import Engine
from streamrul.errors import InputError
from streamrul.records import Flag, Readings, Status
from tests.conditioning.plant import in_shifts, median, run, wearing, with_load
from tests.fleets import fitted, make_fleet

RUNNING = {"signal": "load", "above": 50}


@pytest.mark.parametrize("idle", [0.01, 9.0, np.nan])
@pytest.mark.parametrize("running", [RUNNING, None], ids=["declared", "cold guess"])
def test_nothing_advances_in_a_stop(running, idle):
    readings, runs = in_shifts(wearing(176), idle=idle)
    updates = Engine(make_fleet(running=running)).step(readings)
    assert ((updates.flags & Flag.STOPPED == 0) == runs).all() and not updates.faults.any()
    assert updates.age[runs].tolist() == list(range(176)) and not updates.life.any()
    assert (updates.running is not None) == (running is not None)
    if running:
        np.testing.assert_allclose(updates.running[runs, 4], median(run(wearing(176))), rtol=1e-9)
    assert median(updates)[200] == pytest.approx(296 - 200, rel=0.2)


@pytest.mark.parametrize(
    ("rule", "stopped"),
    [
        ({"above": 10}, [0, 1]),
        ({"below": 11}, [2, 3]),
        ({"equals": [10, 11]}, [0, 3]),
        ({"equals": 10}, [0, 2, 3]),
    ],
)
def test_the_rules(rule, stopped):
    updates = Engine(make_fleet(running={"signal": "load"} | rule)).step(
        with_load([1.0] * 4, [2, 10, 11, 21])
    )
    assert np.flatnonzero(updates.flags & Flag.STOPPED).tolist() == stopped


def test_the_last_word_holds_until_a_trusted_one():
    load = [100, np.nan, -9999, 0, np.nan, 65535, 100, np.nan]
    updates = Engine(make_fleet(running=RUNNING)).step(with_load(wearing(8), load))
    assert updates.age.tolist() == [0, 1, 2, 3, 3, 3, 3, 4]


@pytest.mark.parametrize(
    ("running", "message"),
    [
        ({"signal": "laod", "above": 1}, "did you mean 'load'"),
        ({"signal": "load"}, "give above, below or both"),
        ({"signal": "load", "abov": 1}, "did you mean 'above'"),
        (True, "write a table"),
    ],
)
def test_a_bad_rule_says_why(running, message):
    with pytest.raises(InputError, match=message):
        make_fleet(running=running)


def test_a_condition_at_zero_is_no_stop_while_the_symptoms_go_on():
    load = np.random.default_rng(0).normal(100, 1, 180)
    load[60:90] = 0
    assert Engine(make_fleet()).step(with_load(wearing(), load)).age[-1] == 179


def test_values_that_a_logger_holds_through_a_stop_are_not_frozen():
    readings, runs = in_shifts(wearing(176))
    readings.values[:, 0] = wearing(176)[np.cumsum(runs) - 1]
    updates = Engine(make_fleet()).step(readings)
    assert updates.age[runs][-1] == 175 and not updates.faults.any()


def test_a_condition_that_hops_between_regimes_is_no_stop_at_zero():
    load = np.random.default_rng(0).choice([0.0, 25, 62, 84, 84, 84], 180)
    fleet = make_fleet(signals={"heat": {}, "load": {"role": "condition"}})
    assert not (Engine(fleet).step(with_load(wearing() + load, load)).flags[20:] & Flag.STOPPED).any()


def test_running_false_denies_every_stop():
    readings, _ = in_shifts(wearing())
    assert Engine(make_fleet(running=False)).step(readings).age[-1] == readings.time[-1]


def test_a_run_up_past_the_threshold_is_no_failure():
    wear = wearing(176)
    wear.reshape(-1, 16)[1:, :4] = 7.8, 8.4, 8.1, 7.5
    updates = Engine(make_fleet(running=RUNNING)).step(in_shifts(wear)[0])
    assert Status.FAILED not in updates.status and not updates.life.any()


def test_a_sparse_measurement_made_in_a_stop_counts():
    readings, runs = in_shifts(wearing(176))
    by_hand = np.arange(len(runs)) % 24 == 20
    readings.values[:, 0] = np.where(by_hand, 1 + 0.03 * np.cumsum(runs), np.nan)
    updates = Engine(make_fleet(running=RUNNING)).step(readings)
    assert updates.indicator[-1] == pytest.approx(6.28) and updates.running[-1, 4] == pytest.approx(
        24, rel=0.15
    )


@pytest.mark.parametrize("noise", [0.02, 0.2])
@pytest.mark.parametrize("stood", [True, False], ids=["standstill", "outage"])
def test_a_gap_is_judged_by_the_wear_across_it(stood, noise):
    wear = wearing(200, noise=noise)
    wear = wear[:140] if stood else np.r_[wear[:80], wear[140:]]
    updates = run(wear[:120], np.r_[:80, 140:180])
    assert updates.age[-1] == (119 if stood else 179) and not updates.faults.any()


def test_readings_in_bursts_are_no_stops_for_models_that_know_the_life():
    times = (np.arange(50)[:, None] + 0.001 * np.arange(8)).ravel()
    wear = 1 + 6 * (times / 100) ** 1.3 + np.random.default_rng(0).normal(0, 0.1, len(times))
    readings = Readings.of(["a"] * len(times), times, np.column_stack([wear, 0 * wear]))
    assert Engine(*fitted("kalman_drift")).step(readings).age[-1] == pytest.approx(49, abs=0.1)
