import numpy as np
import pytest

from streamrul.config.load import parse_fleet
from streamrul.engine.engine import Engine
from streamrul.records import Flag, Readings, Status
from streamrul.training.history import segment

FLEET = parse_fleet("filters", {"preset": "filter"})
MINUTE = 1 / 60
RUNS = [(12.0, 30.0), (25.0, 45.0), (8.0, 20.0)]  # hours clean, then hours clogging
STARTS = np.cumsum([0.0, *map(sum, RUNS)])


def sawtooth(runs, interval, seed=1):
    """The runs, then two hours of a new filter, with noise, lone spikes and missing values but no events."""
    rng = np.random.default_rng(seed)
    teeth = [
        0.2
        * 12 ** (np.maximum(np.arange(round((clean + clogging) / interval)) * interval - clean, 0) / clogging)
        for clean, clogging in runs
    ]
    true = np.concatenate([*teeth, np.full(round(2 / interval), 0.2)])
    values = true * rng.normal(1, 0.02, len(true))
    values[100::211] *= 2.5
    values[rng.random(len(true)) < 0.02] = np.nan
    return Readings.of(["filter"] * len(true), np.arange(len(true)) * interval, values[:, None]), true


def test_each_drop_starts_a_life_and_each_life_has_one_onset():
    updates = Engine(FLEET).step(sawtooth(RUNS, MINUTE)[0])
    replaced = (updates.flags & Flag.REPLACED) != 0
    assert updates.time[replaced] == pytest.approx(STARTS[1:], abs=5 * MINUTE)
    assert updates.life.tolist() == np.cumsum(replaced).tolist()
    assert updates.seq.tolist() == list(range(len(updates)))
    assert [life.failed for life in updates.finished] == [True] * 3
    for life, (clean, _) in enumerate(RUNS):
        own = (updates.life == life) & (updates.status != Status.WARMING_UP)
        worn = updates.status[own] >= Status.DEGRADING
        assert np.count_nonzero(np.diff(worn)) == 1
        assert clean < updates.age[own][worn][0] <= clean + 2.1


def test_a_history_without_events_is_cut_into_the_same_lives():
    lives = segment(FLEET, [sawtooth(RUNS, MINUTE)[0]]).lives
    assert [life.failed for life in lives] == [True, True, True, False]
    assert [life.duration for life in lives] == pytest.approx([*map(sum, RUNS), 2.0], abs=0.3)
    onsets = [life.ticks.age[-1] - life.ticks.since_onset[-1] for life in lives]
    assert onsets == pytest.approx([clean for clean, _ in RUNS] + [np.nan], abs=1.1, nan_ok=True)


def test_a_filter_changed_early_is_censored():
    readings, true = sawtooth(RUNS[:2], MINUTE)
    changed_early = readings.take((readings.time >= STARTS[1]) | (true < 1.4))
    changed_early.time[:] = np.arange(len(changed_early)) * MINUTE
    assert [life.failed for life in segment(FLEET, [changed_early]).lives] == [False, True, False]


def test_readings_at_one_hertz_become_one_clean_tick_a_minute():
    readings, true = sawtooth([(3.0, 10.0)], MINUTE / 60)
    worn_out, new = segment(FLEET, [readings]).lives
    assert (worn_out.failed, new.failed) == (True, False)
    assert worn_out.duration == pytest.approx(13.0, abs=0.15)
    ticks = worn_out.ticks
    assert ticks.dt[1:] == pytest.approx(MINUTE)
    assert ticks.age[-1] - ticks.since_onset[-1] == pytest.approx(3.0, abs=0.05)
    # A mean of 60 readings has an eighth of their 2% noise, and one spike would add 2.5%.
    minute_means = true[1 : 60 * (len(ticks.age) - 1) + 1].reshape(-1, 60).mean(1)
    assert ticks.values[1:, 0] == pytest.approx(minute_means, rel=0.012)


def test_the_last_value_is_held_over_a_gap():
    readings, _ = sawtooth(RUNS[:1], MINUTE)
    readings.values[1200:1300] = np.nan
    ticks = segment(FLEET, [readings]).lives[0].ticks
    assert np.isnan(ticks.values[1200:1300]).all()
    assert (ticks.held[1200:1300] == ticks.held[1199]).all() and np.isfinite(ticks.held[1199])
