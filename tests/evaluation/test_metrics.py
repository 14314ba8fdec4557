"""Every metric against a case worked by hand."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

from streamrul.evaluation import metrics

AGE = np.array([0.0, 20, 50, 80, 98])
TRUTH = 100 - AGE  # 100, 80, 50, 20, 2
MEDIAN = np.array([130.0, 60, 55, 20, 4])  # off by +30, -20, +5, 0, +2
UNIFORM = 100 * metrics.LEVELS[None]  # on 0 to 100
MISSING = np.full((1, 7), np.nan)


def test_error_and_coverage_leave_out_the_ends_of_the_life():
    assert metrics.error(AGE, MEDIAN, 100) == pytest.approx((0.25 + 0.1 + 0) / 3)
    assert metrics.coverage(AGE, MEDIAN - 5, MEDIAN + 5, 100) == pytest.approx(2 / 3)


def test_accuracy_index_and_accuracy_take_the_whole_life():
    assert metrics.accuracy_index(MEDIAN, TRUTH) == pytest.approx((0.3 + 0.25 + 0.1 + 0 + 1) / 5)
    assert metrics.accuracy(MEDIAN, TRUTH) == pytest.approx(0.67)


def test_alpha_lambda():
    assert metrics.alpha_lambda(MEDIAN, TRUTH) == 2 / 5
    assert metrics.alpha_lambda(MEDIAN, TRUTH, alpha=0.25) == 3 / 5
    # 40 to 60 holds 0.2 of the uniform, 80 to 120 another 0.2, and a missing prediction nothing.
    quantiles = np.vstack([UNIFORM, UNIFORM, MISSING])
    assert metrics.alpha_lambda_probability(quantiles, np.array([50.0, 100, 50])) == pytest.approx(0.4 / 3)


def test_risk():
    assert metrics.risk(MEDIAN, TRUTH) == 3 / 5
    assert metrics.risk(np.array([9, np.nan]), np.array([5.0, 4])) == 1
    assert metrics.risk_probability(np.vstack([UNIFORM, MISSING]), np.array([30.0, 30])) == pytest.approx(0.7)


def test_precision():
    assert metrics.precision(MEDIAN - 1, MEDIAN + 1, TRUTH) == pytest.approx(
        (0.02 + 0.025 + 0.04 + 0.1 + 1) / 5
    )


def test_steadiness():
    # Predicted ends 130, 80, 105, 100, 102; a window of 30 holds each with the one before it.
    assert metrics.steadiness(AGE, MEDIAN, 100, 30) == pytest.approx((25 + 12.5 + 2.5 + 1) / 4 / 100)
    assert metrics.steadiness(AGE, TRUTH + 7, 100, 60) == pytest.approx(0, abs=1e-8)


def test_rmse():
    assert metrics.rmse(MEDIAN, TRUTH) == pytest.approx(math.sqrt((900 + 400 + 25 + 0 + 4) / 5))
    assert metrics.rmse(MEDIAN, TRUTH, cap=70) == pytest.approx(math.sqrt((0 + 100 + 25 + 0 + 4) / 5))
    assert metrics.rmse(np.array([np.nan]), np.array([8.0])) == 8


def test_score_s_is_steeper_for_late_predictions():
    assert metrics.score_s(np.array([37.0, 50, 70]), np.full(3, 50.0)) == pytest.approx(
        math.e - 1 + math.e**2 - 1
    )
    assert metrics.score_s(np.array([1e6]), np.array([1.0])) == math.inf


@pytest.mark.parametrize(
    ("quantiles", "truth", "expected"),
    [
        (UNIFORM, 50, 100 / 12),
        (UNIFORM, 20, 100 * (0.2**3 + 0.8**3) / 3),
        (UNIFORM, 130, 100 / 3 + 30),
        (np.full((1, 7), 40.0), 25, 15),
        (MISSING, 25, 25),
    ],
)
def test_crps(quantiles, truth, expected):
    assert metrics.crps(quantiles, np.array([float(truth)])) == pytest.approx(expected)


def test_crps_of_seven_quantiles_is_near_that_of_the_whole_distribution():
    life = stats.gamma(6, scale=10)
    exact = integrate.quad(lambda x: life.cdf(x) ** 2, 0, 75)[0]
    exact += integrate.quad(lambda x: life.sf(x) ** 2, 75, np.inf)[0]
    assert metrics.crps(life.ppf(metrics.LEVELS)[None], np.array([75.0])) == pytest.approx(exact, rel=0.03)


def test_prognostic_horizon_needs_the_predictions_to_stay_in_the_band():
    assert metrics.prognostic_horizon(AGE, MEDIAN, 100) == 50
    assert metrics.prognostic_horizon(AGE, TRUTH, 100) == 100
    assert metrics.prognostic_horizon(AGE, np.array([100, 80, 50, np.nan, 2]), 100) == 2
    assert metrics.prognostic_horizon(AGE, TRUTH + 11, 100) == 0
