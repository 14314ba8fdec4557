"""The fuel-cell and crack papers' recipes, through `fit` and the engine."""

import numpy as np
import pytest

from streamrul.config.load import parse_fleet
from streamrul.evaluation.backtest import coverage_of, error_of, predict
from streamrul.training.fit import fit_fleet
from streamrul_simulators import crack_pairs, simulate


def back_test(case, pairs=None, **options):
    fleet = parse_fleet("fleet", {"preset": case, "recipe": "paper"})
    past, new = (simulate(case, 50, seed, **options) for seed in (11, 12))
    model = fit_fleet(fleet, [past.readings(fleet)], pairs)
    return model, predict(fleet, model, [new.readings(fleet)], true_rul=new.true_rul)


def test_fused_fuel_cell_filters_beat_either_alone():
    model, lives = back_test("fuel-cell", interval=10)
    assert model.fusion["method"] == "nearest_lives"
    assert error_of(lives) < error_of(lives, "soh_particles") < error_of(lives, "voltage_particles")
    assert all(np.isfinite(life.member_quantiles).all() for life in lives)


def test_the_crack_filter_learns_its_sensor_where_fit_has_pairs():
    (plain, analytic), (taught, learned) = back_test("crack"), back_test("crack", crack_pairs())
    assert set(taught.arrays) - set(plain.arrays) == {"member/crack_particles/measurement"}
    assert error_of(learned) == pytest.approx(error_of(analytic), rel=0.1)
    assert coverage_of(learned) == pytest.approx(0.8, abs=0.1)
