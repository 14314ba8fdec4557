"""Conclusions that later readings take back."""

import numpy as np
import polars as pl
import pytest

import streamrul
from streamrul.engine.engine import Engine
from streamrul.formats.messages.finished_lives import decode_lives, encode_life
from streamrul.records import Event, Status
from streamrul.training.history import segment
from tests.conditioning.plant import median, run, wearing
from tests.fleets import make_fleet, series

NOISE = np.random.default_rng(5).normal(0, 0.05, 200)


def like_left_out(wear, bad, settled):
    left_out = wear.copy()
    left_out[bad] = np.nan
    updates, expected = run(wear), run(left_out)
    assert (updates.life[settled:] == 0).all() and Status.FAILED not in updates.status[settled:]
    assert updates.age[-1] == len(wear) - 1 and updates.seq.tolist() == list(range(len(wear)))
    np.testing.assert_allclose(median(updates)[settled:], median(expected)[settled:], rtol=0.15)
    (life,) = segment(make_fleet(), [series(wear)]).lives
    assert not life.failed and np.isnan(life.ticks.values[np.isin(life.ticks.age, bad), 0]).all()
    return updates


@pytest.mark.parametrize("length", [3, 8, 25])
def test_an_excursion_past_the_threshold_leaves_nothing_behind(length):
    wear, bad = wearing(), np.arange(90, 90 + length)
    wear[bad] = 7.6 + NOISE[bad]
    assert like_left_out(wear, bad, bad[-1] + 4).status[92] == Status.FAILED


@pytest.mark.parametrize("length", [12, 60])
def test_a_wild_excursion_of_a_part_that_is_hardly_worn_is_no_replacement(length):
    wear, bad = wearing(noise=0.02), np.arange(25, 25 + length)
    wear[bad] = 8.5 + 6 * NOISE[bad]
    like_left_out(wear, bad, bad[-1] + 8)


def test_a_new_part_after_a_long_sudden_failure_is_a_replacement():
    wear = np.concatenate([wearing(40), 8.5 + NOISE[:50], wearing(60, seed=1)])
    assert run(wear).life[[89, 95, -1]].tolist() == [0, 1, 1]


@pytest.mark.parametrize("level", [7.5, 12.0, 200.0])
def test_a_sudden_failure_is_reported_at_once_and_stands(level):
    wear = wearing()
    wear[90:] = level * (1 + 0.2 * NOISE[90:180])
    failed = np.flatnonzero(run(wear).status == Status.FAILED)
    assert failed[0] <= 93 and failed.tolist() == list(range(failed[0], 180))


@pytest.mark.parametrize("length", [4, 30])
def test_a_replacement_that_was_none_gives_the_life_back(length):
    wear, bad = wearing(), np.arange(110, 110 + length)
    wear[bad] = 1.0 + NOISE[bad]
    assert like_left_out(wear, bad, bad[-1] + 4).life[113] == 1


def test_an_early_step_down_is_no_replacement_once_the_part_has_worn():
    wear = np.concatenate([wearing(), wearing(40, seed=1)])
    wear[35:] -= 1.5
    assert run(wear).life[[179, 186]].tolist() == [0, 1]


def test_a_life_that_ended_twice_is_history_once_and_whole():
    wear, events = wearing(), np.zeros(180)
    wear[110:120], events[-1] = 1.0 + NOISE[:10], Event.FAILURE
    finished = run(wear, events=events).finished
    assert [(life.life, life.duration) for life in finished] == [(0, 110), (0, 179)]
    readings = decode_lives([encode_life(make_fleet(), life) for life in finished], make_fleet())
    assert [(life.failed, life.duration) for life in segment(make_fleet(), [readings]).lives] == [(True, 179)]


@pytest.mark.parametrize("wild", [[30.0, 31, 29, 30], [-40.0, -41], [4.5] * 2])
def test_wild_first_readings_are_outvoted(wild):
    wear = wearing()
    wear[: len(wild)] = wild
    like_left_out(wear, np.arange(len(wild)), 70)


def test_a_replacement_is_found_behind_wild_first_readings():
    second = wearing()
    second[:7] = 900, -12, -12.2, -12.1, 70, -9, -9.1
    updates = run(np.r_[wearing(200), second])
    assert updates.life[-1] == 1 and updates.age[-1] == pytest.approx(179, abs=7)
    assert median(updates)[-1] == pytest.approx(21, rel=0.25)


def test_every_cell_of_one_position_is_found(public_data):
    cells = pl.read_csv(public_data / "hnei-cells" / "as-exported.csv.gz")
    fleet = streamrul.load_fleet({"time_unit": "cycles", "signals": {"discharge": {"fails_below": 1200}}})
    readings = cells.select(asset=pl.lit("a"), time=pl.int_range(pl.len()), discharge="Discharge Time (s)")
    lives = streamrul.replay(fleet, readings)["life"].to_numpy()
    truth = (cells["Cycle_Index"].diff() < 0).fill_null(False).cum_sum().to_numpy()
    assert lives[-1] == 13 and (lives == truth).mean() > 0.99


def test_after_a_repair_the_asset_is_as_old_as_it_reads():
    wear, events = np.r_[wearing(140), wearing(seed=1)[60:]], np.zeros(260)
    events[140] = Event.REPAIR
    updates = run(wear, events=events)
    assert not updates.life.any() and not updates.faults.any() and updates.elapsed[-1] == 259
    np.testing.assert_allclose(updates.age[145:], np.arange(65, 180), atol=3)
    np.testing.assert_allclose(median(updates)[200:], 200 - np.arange(120, 180), rtol=0.25)
    (life,) = segment(make_fleet(), [series(wear, events=events)]).lives
    assert (np.diff(life.ticks.age) > 0).all() and life.duration == pytest.approx(179, abs=3)


def test_a_repair_ends_a_failure_without_ending_the_life():
    wear, events = np.r_[wearing(215), wearing()[100:120]], np.zeros(235)
    events[215] = Event.REPAIR
    updates = Engine(make_fleet()).step(series(wear, events=events))
    assert (updates.status[214], updates.status[220], updates.life[-1]) == (
        Status.FAILED,
        Status.DEGRADING,
        0,
    )
