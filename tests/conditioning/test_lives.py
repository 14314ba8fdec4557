import numpy as np
import pytest

from streamrul.engine.engine import Engine
from streamrul.members.base import Member
from streamrul.records import Event, Flag, Status
from streamrul.training.fit import fit_fleet
from tests.fleets import fitted, make_fleet, make_readings, series


def noisy(start, stop, count, seed=0):
    return np.linspace(start, stop, count) + np.random.default_rng(seed).normal(0, 0.05, count)


def test_events_end_lives_and_seq_runs_on():
    events = [0, 0, Event.FAILURE, 0, Event.REPLACEMENT, 0]
    updates = Engine(make_fleet()).step(series([1, 2, 3, 1, 2, 1], events=events))
    assert updates.life.tolist() == [0, 0, 0, 1, 1, 2]
    assert updates.seq.tolist() == list(range(6))
    assert updates.age.tolist() == [0, 1, 2, 0, 1, 0]
    assert (updates.status[2], updates.mean[2]) == (Status.FAILED, 0)
    assert [(life.life, life.failed, life.duration) for life in updates.finished] == [
        (0, True, 2),
        (1, False, 1),
    ]
    assert updates.finished[0].trace.ended
    assert updates.finished[0].trace.values[:, 0].tolist() == [1, 2, 3]


def test_a_trace_says_whether_its_life_has_ended():
    engine = Engine(make_fleet())
    engine.step(series([1, 2]))
    assert not engine.trace("a").ended
    engine.step(series([3], [2], [Event.FAILURE]))
    assert engine.trace("a").ended


def test_a_first_reading_can_bring_its_age():
    assert Engine(make_fleet()).step(series([3, 3.1], [100, 101], age=[40, np.nan])).age.tolist() == [40, 41]


@pytest.mark.parametrize("spike", [[50.0], [50.0, 60.0]])
def test_a_spike_is_no_failure(spike):
    updates = Engine(make_fleet()).step(series(np.r_[noisy(1, 3, 40), spike, noisy(3, 4, 20)]))
    assert Status.FAILED not in updates.status
    assert updates.flags[40] & Flag.OUTLIER
    assert updates.indicator.max() < 4.5


@pytest.mark.parametrize("direction", [1, -1])
def test_a_real_crossing_fails_the_asset_until_it_is_replaced(direction):
    wear = np.r_[noisy(1, 8, 71), noisy(6.5, 6.5, 10), noisy(1, 2, 10)]
    updates = Engine(make_fleet(direction, horizons=[5])).step(series(wear if direction > 0 else 8 - wear))
    failed = np.flatnonzero(updates.status == Status.FAILED)
    assert 60 <= failed[0] <= 63
    assert failed.tolist() == list(range(failed[0], 83))
    assert (updates.quantiles[failed] == 0).all() and (updates.p_fail[failed] == 1).all()
    assert (updates.life[83], updates.age[83]) == (1, 2)
    assert updates.flags[83] & Flag.REPLACED
    (life,) = updates.finished
    assert life.failed and life.duration == pytest.approx(60, abs=1)


def test_a_replacement_well_before_the_threshold_censors_the_life():
    wear = np.r_[noisy(1, 5, 50), noisy(1, 2, 10)]
    assert [life.failed for life in Engine(make_fleet()).step(series(wear)).finished] == [False]
    assert not Engine(make_fleet(detect_replacement=False)).step(series(wear)).finished


def test_status_goes_from_warming_up_to_healthy_to_degrading():
    status = Engine(make_fleet()).step(series(np.r_[noisy(1, 1, 30), noisy(1, 5, 40)])).status
    assert (np.diff(status) >= 0).all()
    assert (status[0], status[29], status[-1]) == (Status.WARMING_UP, Status.HEALTHY, Status.DEGRADING)


def test_a_tick_averages_the_readings_since_the_last():
    conditioned = Engine(make_fleet(tick=5)).condition(series(1 + 0.1 * np.arange(12)))[0]
    assert conditioned.ticks.age.tolist() == [0, 5, 10]
    np.testing.assert_allclose(conditioned.ticks.values[:, 0], [1.0, 1.3, 1.8])


def test_quantiles_past_the_horizon_are_the_horizon_and_flagged():
    updates = Engine(make_fleet(max_rul=200, horizons=[500])).step(series(noisy(1, 1.2, 50)))
    assert updates.quantiles[-1, -1] == 200
    assert updates.flags[-1] & Flag.BEYOND_HORIZON
    assert updates.quantiles[-1, 4] == 200 and updates.p_fail[-1, 0] <= 0.75  # the rest is not known to fail


def test_a_trace_stays_bounded_and_keeps_the_shape():
    engine = Engine(make_fleet(signals={"wear": {"fails_above": 7}, "other": {}}, trace_points=32))
    updates = engine.step(series(np.linspace(1, 6, 1000)))
    trace = engine.trace("a")
    assert 16 <= len(trace.age) <= 32 and len(trace.prediction_age) <= 64
    np.testing.assert_allclose(trace.values[:, 0], 1 + 5 * trace.age / 999, rtol=1e-5)
    np.testing.assert_allclose(
        trace.rul[2:, 1], updates.quantiles[trace.prediction_age[2:].astype(int), 3], rtol=1e-6
    )
    assert trace.prediction_age[-1] == 999


def test_only_assets_unlike_the_history_are_flagged():
    fleet, model = fitted()
    usual = make_readings(10, 1)
    assert (Engine(fleet, model).step(usual).flags & Flag.UNFAMILIAR != 0).mean() < 0.01
    overloaded = usual.take(slice(100))
    overloaded.values[:, 1] = 9.0
    for odd in (overloaded, series(noisy(1, 6, 10)), series(noisy(1, 2, 400))):
        assert Engine(fleet, model).step(odd).flags[-1] & Flag.UNFAMILIAR


class Fussy(Member):
    """Counts ticks, and raises on a negative load."""

    def layout(self):
        return {"count": ((), "f8")}

    def step(self, state, ticks, quantiles):
        for at, row in enumerate(ticks.row):
            state["count"][row] = state["count"][row] + 1 if ticks.step[at] else 1
            if ticks.held[at, 1] < -5:
                raise RuntimeError
            quantiles[at] = state["count"][row]


def test_a_member_that_raises_is_left_out_for_that_asset_alone():
    fleet = make_fleet(members={"lifetime": {}, "fussy": {"kind": "tests.conditioning.test_lives:Fussy"}})
    live = make_readings(2, 1).take(slice(40))
    faulty = np.array(live.assets) == "pump-0"
    live.values[faulty, 1] = -9
    updates = Engine(fleet, fit_fleet(fleet, [make_readings(5, 0)])).step(live)
    assert ((updates.flags & Flag.MEMBER_FAILED != 0) == faulty).all()
    assert (updates.weights[faulty] == [1, 0]).all() and np.isfinite(updates.mean).all()
    assert updates.member_rul[~faulty, 1].tolist() == list(range(1, (~faulty).sum() + 1))
