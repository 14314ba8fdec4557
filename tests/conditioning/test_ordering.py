import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamrul.engine.engine import Engine
from streamrul.records import Event, Flag, Readings
from tests.fleets import make_fleet, make_readings, moved, published, series


def step(times, **keys):
    readings = series(1 + 0.01 * np.arange(len(times)), times)
    readings.origin = lambda at: b"#%d" % at
    return Engine(make_fleet(**keys)).step(readings)


def test_duplicates_count_once():
    live = make_readings(2, 0, lives=2)
    repeated = live.take(np.concatenate([[at, max(at - 3, 0)] for at in range(len(live))]))
    assert Engine(make_fleet()).step(repeated).duplicates == len(live)
    assert published(Engine(make_fleet()), repeated) == published(Engine(make_fleet()), live)


def test_different_values_at_one_time_both_count():
    assert step([0, 1, 1, 2]).time.tolist() == [0, 1, 1, 2]


@pytest.mark.parametrize("seed", range(5))
def test_readings_are_put_in_order_within_the_lateness(seed):
    live, fleet = make_readings(3, 0, lives=2), make_fleet(lateness=5)
    arrival = np.argsort(live.time + np.random.default_rng(seed).uniform(0, 5, len(live)))
    engine = Engine(fleet)
    shuffled, expected = published(engine, live.take(arrival), 50), published(Engine(make_fleet()), live)
    assert shuffled == {asset: expected[asset][: len(updates)] for asset, updates in shuffled.items()}
    assert sum(map(len, shuffled.values())) + len(engine.finish()) == len(live)


def test_a_full_reorder_buffer_lets_the_oldest_go():
    assert step(range(10), lateness=100, reorder_buffer=4).time.tolist() == [0, 1, 2, 3, 4, 5]


def test_a_late_reading_is_rejected_with_its_origin():
    updates = step([0, 1, 2, 3, 4, 1.5, 5])
    assert updates.time.tolist() == [0, 1, 2, 3, 4, 5]
    assert [(each.reason, each.origin) for each in updates.rejections] == [("late", b"#5")]


def test_a_late_lab_result_is_used_at_the_assets_own_time():
    fleet = make_fleet(signals={"wear": {"fails_above": 7}, "vibration": {}})
    values = [[np.nan, 0.1 * at] for at in range(10)] + [[3.0, np.nan], [2.0, np.nan]]
    updates = Engine(fleet).step(Readings.of(["a"] * 12, [*range(10), 4, 3], values))
    assert (len(updates), updates.time[-1], updates.indicator[-1]) == (11, 9, 3.0)
    assert updates.flags[-1] & Flag.LATE_READING
    assert [each.source for each in updates.rejections] == [11]


def test_a_late_result_never_moves_the_clock_by_rounding():
    values = [[np.nan, 0.0], [np.nan, 0.1], [3.0, np.nan]]
    assert Engine(make_fleet()).step(Readings.of(["a"] * 3, [0, 0.9, 0.2], values)).time.tolist() == [
        0,
        0.9,
        0.9,
    ]


def test_a_lab_result_from_an_earlier_life_is_rejected():
    values = [[np.nan, 0.0], [np.nan, 0.1], [np.nan, 0.2], [np.nan, 0.3], [5.0, np.nan]]
    updates = Engine(make_fleet()).step(
        Readings.of(["a"] * 5, [0, 2, 3, 4, 1], values, [0, Event.FAILURE, 0, 0, 0])
    )
    assert [each.reason for each in updates.rejections] == ["late"]
    assert np.isnan(updates.indicator).all()


@pytest.mark.parametrize("lateness", [0, 2])
def test_one_far_future_time_is_rejected_and_the_rest_go_on(lateness):
    updates = step([0, 1, 2, 3, 1e9, 4, 5, 6, 7], lateness=lateness)
    assert updates.time.tolist() == list(range(8 - lateness))
    assert [(each.reason, each.origin) for each in updates.rejections] == [("time_jump", b"#4")]


@pytest.mark.parametrize("times", [[1e9], [0, 1e9], [0, 1, 2, 1e9, 1e9 + 1]])
def test_wild_times_that_got_in_are_outvoted(times):
    updates = step([*times, 10, 11, 12, 13])
    assert updates.time[-3:].tolist() == [11, 12, 13]
    assert updates.seq.tolist() == list(range(len(updates)))


def test_a_long_pause_is_believed_once_the_next_reading_agrees():
    updates = step([0, 1, 2, 500, 501])
    assert updates.time.tolist() == [0, 1, 2, 500, 501]
    assert not updates.rejections


def test_a_failure_logged_long_after_the_last_reading_counts_at_once():
    updates = Engine(make_fleet()).step(series([1, 2, 3, np.nan], [0, 1, 2, 5000], [0, 0, 0, Event.FAILURE]))
    assert [(life.failed, life.duration) for life in updates.finished] == [(True, 5000)]


def test_a_suspects_origin_survives_a_snapshot():
    engine, first = Engine(make_fleet()), series([1, 1.1, 1.2, 1.3], [0, 1, 2, 1e9])
    first.origin = lambda at: b"offset %d" % at
    engine.step(first)
    assert moved(engine)[0].step(series([1.4], [3])).rejections[0].origin == b"offset 3"


def test_assets_beyond_the_limit_are_refused():
    updates = Engine(make_fleet(max_assets=2)).step(Readings.of(list("abcab"), range(5), np.ones((5, 2))))
    assert (updates.assets, updates.source.tolist()) == (list("abab"), [0, 1, 3, 4])
    assert [(each.asset, each.reason) for each in updates.rejections] == [("c", "too_many_assets")]


numbers = st.one_of(st.floats(-5, 20), st.floats())
times = st.one_of(st.integers(0, 30), st.floats(-1e15, 1e15))


@given(
    st.lists(
        st.tuples(times, numbers, numbers, st.sampled_from([0, 0, 0, 0, 0, 0, 1, 2, 3, 4]), numbers),
        min_size=1,
        max_size=40,
    ),
    st.sampled_from([0, 3]),
    st.sampled_from([0, 2]),
)
def test_any_readings_give_sound_updates_in_any_batches(rows, lateness, tick):
    table, fleet = np.array(rows, float), make_fleet(lateness=lateness, reorder_buffer=3, tick=tick)
    readings = Readings.of(["a"] * len(rows), table[:, 0], table[:, 1:3], table[:, 3], table[:, 4])
    updates = Engine(fleet).step(readings)
    said = updates.quantiles[~np.isnan(updates.mean)]
    assert np.isfinite(said).all() and (said >= 0).all() and (np.diff(said) >= 0).all()
    assert (updates.age >= 0).all()
    assert updates.seq.tolist() == list(range(len(updates)))
    assert published(Engine(fleet), readings, 1) == published(Engine(fleet), readings)
