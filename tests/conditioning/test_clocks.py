import numpy as np
import pytest

from streamrul.engine.engine import Engine
from streamrul.records import Event
from tests.conditioning.plant import median, run, wearing
from tests.fleets import make_fleet, series


@pytest.mark.parametrize("offset", [-1e6, 1e6])
@pytest.mark.parametrize("count", [1, 2, 5, 12])
@pytest.mark.parametrize("start", [0, 80], ids=["first", "mid-life"])
def test_the_majority_outvotes_stray_stamps(start, count, offset):
    times = 5000.0 + np.arange(180)
    times[start : start + count] += offset
    updates = run(wearing(), times)
    assert updates.time[-1] == 5179 and not updates.life.any()
    assert updates.age[-1] == pytest.approx(179, abs=count + 1 if start == 0 else 0)
    assert len(updates.rejections) <= count + 1
    assert median(updates)[-1] == pytest.approx(median(run(wearing()))[-1], rel=0.1)


@pytest.mark.parametrize("lateness", [0, 3])
@pytest.mark.parametrize("event_at", [None, 149, 150], ids=["no event", "on the old count", "on the new"])
def test_a_counter_restarts_with_a_new_life(event_at, lateness):
    events = np.zeros(250)
    events[event_at or []] = Event.REPLACEMENT
    engine = Engine(make_fleet(lateness=lateness))
    updates = engine.step(series(np.r_[wearing(150), wearing(100, 1)], np.r_[:150, :100], events))
    assert not updates.rejections and len(updates) + len(engine.finish()) == 250
    assert [(life.failed, life.duration) for life in updates.finished] == [(False, 149)]
    assert updates.life[-1] == 1 and updates.time[-1] - updates.age[-1] == (event_at == 150)


@pytest.mark.parametrize("start", [25, 120], ids=["young", "worn"])
def test_a_few_stamps_near_zero_do_not_cost_the_life(start):
    times = np.arange(180.0)
    times[start : start + 4] = 0, 1, 2, 2.5
    updates = run(wearing(), times)
    assert updates.life[-1] == 0 and updates.age[-1] == pytest.approx(179, abs=3)


def test_a_history_that_is_sent_again_is_no_new_life():
    updates = run(np.r_[wearing(100), wearing(110)], np.r_[:100, :110])
    assert set(updates.time) == set(range(110)) and len(updates) <= 111 and not updates.life.any()


def test_a_straggler_after_a_failure_is_no_new_life():
    events = np.zeros(51)
    events[49] = Event.FAILURE
    updates = run(wearing(51), np.r_[:50, 47.5], events)
    assert [each.reason for each in updates.rejections] == ["late"]
