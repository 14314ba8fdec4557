import numpy as np
import pytest

from streamrul.config.load import parse_fleet
from streamrul.engine.engine import Engine
from streamrul.evaluation.backtest import coverage_of, error_of, predict
from streamrul.records import P10, P50, P90, Readings
from streamrul_simulators import simulate

CRACKS = parse_fleet("cracks", {"preset": "crack", "members": {"trend": {}}})


def test_predictions_are_the_engines_updates_beside_the_true_rul():
    simulation = simulate("crack", 4, 0, lives=2)
    readings = simulation.readings(CRACKS)
    lives = predict(CRACKS, None, [readings.take(slice(300)), readings.take(slice(300, None))])
    updates = Engine(CRACKS).step(readings)
    truth = simulation.true_rul(updates.assets, updates.time)
    assert len(lives) == 8
    errors, coverages = [], []
    for life in lives:
        own = (np.array(updates.assets) == life.asset) & (updates.life == life.life) & (truth > 0)
        np.testing.assert_array_equal(life.true_rul, truth[own])
        np.testing.assert_array_equal(life.quantiles, updates.quantiles[own])
        np.testing.assert_array_equal(life.weights, updates.weights[own])
        np.testing.assert_allclose(life.quantiles_of("trend")[:, P50], updates.member_rul[own, 0], rtol=1e-6)
        rows = [
            (row, left)
            for row, left, age in zip(updates.quantiles[own], truth[own], updates.age[own], strict=True)
            if 0.1 * (age + left) <= age <= 0.95 * (age + left)
        ]
        errors.append(
            np.mean([1 if np.isnan(row[P50]) else abs(row[P50] - left) / left for row, left in rows])
        )
        coverages.append(np.mean([row[P10] <= left <= row[P90] for row, left in rows]))
    assert (error_of(lives), coverage_of(lives)) == pytest.approx((np.mean(errors), np.mean(coverages)))


def test_censored_lives_are_scored_only_where_their_truth_is_given():
    simulation = simulate("crack", 4, 0)
    readings = simulation.readings(CRACKS)
    batches = [readings.take(np.isin(readings.assets, ["crack-1", "crack-2"]) | (readings.time < 30))]
    assert [life.asset for life in predict(CRACKS, None, batches)] == ["crack-1", "crack-2"]
    known = predict(CRACKS, None, batches, true_rul=simulation.true_rul)
    assert [life.duration for life in known] == simulation.lives["failure"].to_list()


def test_given_truth_cuts_lives_that_the_engine_cannot_tell_apart():
    fleet = CRACKS.model_copy(update={"detect_replacement": False})
    simulation = simulate("crack", 1, 0, lives=3, events=False)
    lives = predict(fleet, None, [simulation.readings(fleet)], true_rul=simulation.true_rul)
    assert [life.duration for life in lives] == (
        simulation.lives["failure"] - simulation.lives["start"]
    ).to_list()
    assert [life.age[0] for life in lives] == [0, 0, 0]


def test_a_life_first_seen_in_service_keeps_its_age():
    readings = Readings.of(["a"] * 3, [500, 510, 520], [[3.0], [3.5], [4.0]], [0, 0, 1], [80, np.nan, np.nan])
    for truth in (None, lambda assets, times: 520 - times):
        (life,) = predict(CRACKS, None, [readings], true_rul=truth)
        assert (life.duration, life.age.tolist()) == (100, [80, 90])
