import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamrul.engine.engine import Engine
from streamrul.engine.snapshot import NewerSnapshot
from streamrul.records import Readings, Status
from tests.fleets import fitted, make_fleet, make_readings, moved, series


@pytest.fixture(scope="module")
def snapshot():
    engine = Engine(make_fleet())
    engine.step(series(np.linspace(1, 4, 50)))
    return engine.snapshot(["a"])[0]


@given(st.data())
def test_a_damaged_snapshot_is_refused_and_the_others_open(snapshot, data):
    at = data.draw(st.integers(6, len(snapshot) - 1))
    flipped = snapshot[:at] + bytes([snapshot[at] ^ data.draw(st.integers(1, 255))]) + snapshot[at + 1 :]
    damaged = {"flipped": flipped, "cut": snapshot[:at], "other": data.draw(st.binary(max_size=40))}
    restored = Engine(make_fleet()).restore(damaged | {"a": snapshot})
    assert (restored.exact, set(restored.refused)) == (["a"], set(damaged))


def test_a_later_format_is_not_dropped(snapshot):
    with pytest.raises(NewerSnapshot, match="format 3"):
        Engine(make_fleet()).restore({"a": snapshot[:4] + struct.pack("<H", 3) + snapshot[6:]})


def test_another_time_unit_is_refused_by_name(snapshot):
    assert "time_unit" in Engine(make_fleet(time_unit="d")).restore({"a": snapshot}).refused["a"]


@pytest.mark.parametrize("trace_points", [256, 16])
def test_new_models_take_over_lives_in_progress(trace_points):
    fleet, model = fitted()
    live = make_readings(4, 1, lives=2)
    before, after = live.take(slice(650)), live.take(slice(650, None))
    cold, throughout = Engine(make_fleet(trace_points=trace_points)), Engine(fleet, model)
    cold.step(before)
    throughout.step(before)
    successor, restored = moved(cold, fleet, model)
    found, expected = successor.step(after), throughout.step(after)
    assert len(restored.rebuilt) == 4
    for column in ("seq", "life", "age"):
        np.testing.assert_array_equal(getattr(found, column), getattr(expected, column))
    # Close, not equal: a trace leaves out the spikes that the filter had replaced.
    np.testing.assert_allclose(
        found.quantiles[:20, 3], expected.quantiles[:20, 3], rtol=0.03 if trace_points == 256 else 0.3
    )
    assert [life.duration for life in found.finished] == [life.duration for life in expected.finished]


def test_signals_are_carried_over_by_name(snapshot):
    engine = Engine(make_fleet(signals={"new": {}, "wear": {"fails_above": 7}}, trace_points=16))
    engine.restore({"a": snapshot})
    trace = engine.trace("a")
    assert np.isnan(trace.values[:, 0]).all()
    np.testing.assert_allclose(trace.values[:, 1], 1 + 3 * trace.age / 49, rtol=1e-6)
    updates = engine.step(Readings.of(["a"], [50], [[0.0, 1 + 3 * 50 / 49]]))
    assert (updates.seq[0], updates.age[0]) == (50, 50)
    assert updates.quantiles[0, 3] == pytest.approx(48, rel=0.1)


def test_a_failed_asset_stays_failed_unless_the_threshold_moved():
    engine = Engine(make_fleet())
    engine.step(series(np.linspace(1, 8, 50)))
    raised = make_fleet(signals={"wear": {"fails_above": 20}, "load": {"role": "condition"}})
    assert moved(engine, *fitted())[0].step(series([6.9], [50])).status[0] == Status.FAILED
    assert (
        moved(engine, raised, Engine(raised).model)[0].step(series([8.1], [50])).status[0] == Status.DEGRADING
    )


def test_readings_that_wait_are_kept_when_lateness_is_turned_off():
    engine = Engine(make_fleet(lateness=5))
    published = len(engine.step(series(np.linspace(1, 3, 20))))
    successor = moved(engine, make_fleet())[0]
    assert successor.step(series([3.1], [20])).seq.tolist() == [published]
    assert successor.trace("a").age.tolist() == list(range(21))
