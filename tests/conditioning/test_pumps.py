"""Small plant cases, each with its true RUL. Unless a case says otherwise, the pump fails at hour 300."""

from functools import cache
from pathlib import Path

import polars as pl
import pytest

import streamrul

FOLDER = Path(__file__).parents[1] / "fixtures" / "inputs" / "pumps"
TABLE = {"time_unit": "h", "signals": {"vib": {"fails_above": 7}, "rpm": {"role": "condition"}}}
FLEET = streamrul.load_fleet(TABLE | {"members": {"kalman_drift": {}, "staged_regression": {}}})
TRUTH = {
    "off-at-night": {110: 190, 206: 94, 278: 22},
    "standstill-weeks": {660: 144, 704: 100, 744: 60},
    "sentinel-ends-life": {170: 130, 240: 60},
    "sentinel-latches-failed": {100: 200, 240: 60},
    "excursion-latches-failed": {120: 180, 240: 60},
    "stuck-sensor": {200: 100, 260: 40},
    "recalibration-step": {110: 190, 140: 160},
    "gap-then-spike-filter": {290: 10, 296: 4},
}


@cache
def model():
    return streamrul.fit(FLEET, FOLDER / "history.csv")


def replay(case, fitted=True):
    return streamrul.replay(FLEET, FOLDER / f"{case}.csv", model() if fitted else None)


def at(updates, time):
    return updates.filter(pl.col("time") == time).row(0, named=True)


@pytest.mark.parametrize("fitted", [True, False], ids=["fitted", "cold"])
@pytest.mark.parametrize("case", TRUTH)
def test_one_life_with_the_right_rul(case, fitted):
    updates = replay(case, fitted)
    assert updates["life"].max() == 0
    # Its third reading past the limit is a failure until the next says otherwise.
    assert (updates["status"] == "failed").sum() == (case == "excursion-latches-failed")
    for time, truth in TRUTH[case].items():
        update = at(updates, time)
        assert update["rul_p50"] == pytest.approx(
            truth, rel=0.12 if fitted else 0.3, abs=3 + 5 * (case == "stuck-sensor")
        )
        assert fitted or update["rul_p10"] < truth < update["rul_p90"]


def test_a_stop_is_no_failure_of_a_signal_that_fails_below():
    fleet = streamrul.load_fleet(
        TABLE | {"signals": {"flow": {"fails_below": 80}, "rpm": {"role": "condition"}}}
    )
    updates = streamrul.replay(fleet, FOLDER / "off-fails-below.csv")
    assert updates["life"].max() == 0 and "failed" not in updates["status"]
    assert "stopped" in at(updates, 104)["flags"]
    assert at(updates, 120)["rul_p10"] < 180 < at(updates, 120)["rul_p90"]
    assert at(updates, 240)["rul_p50"] == pytest.approx(60, rel=0.1)


@pytest.mark.parametrize("fitted", [True, False], ids=["fitted", "cold"])
def test_a_frozen_sensor_is_named_and_the_rul_keeps_falling(fitted):
    frozen = replay("stuck-sensor", fitted).filter(pl.col("time") >= 170)
    assert set(frozen["vib.fault"]) == {"frozen"} and frozen["flags"].list.contains("sensor_fault").all()
    assert (frozen["rul_p50"].diff() <= 0).all()
    assert frozen["rul_p05"][-1] < 2 < frozen["rul_p90"][-1]


def test_a_step_is_named_and_the_band_holds_what_it_would_mean_if_real():
    update = at(replay("recalibration-step"), 110)
    assert update["vib.fault"] == "step" and update["rul_p10"] < 190 and update["rul_p90"] > 215


@pytest.mark.parametrize(
    ("case", "lives", "updates"), [("clock-future-lockout", 1, 120), ("hour-meter-reset", 2, 222)]
)
def test_time_may_step_back(case, lives, updates):
    found = replay(case)
    assert (found["life"].n_unique(), len(found)) == (lives, updates)
    assert found["rul_p50"][-1] == pytest.approx(60, rel=0.1)
