import numpy as np
import pytest

from streamrul.training.score import life_coverage, life_error, scored


def test_the_scored_span_includes_both_ends():
    assert scored(np.array([0, 9.9, 10, 95, 95.1, 100]), 100).tolist() == [0, 0, 1, 1, 0, 0]
    assert not scored(np.zeros(1), 0.0).any()


def test_a_missing_prediction_is_an_error_of_one_and_a_miss():
    truth = np.array([100.0, 50, 10])
    assert life_error(np.array([110, 25, np.nan]), truth) == pytest.approx((0.1 + 0.5 + 1) / 3)
    assert life_coverage(np.array([100, 10, np.nan]), np.array([120, 49, np.nan]), truth) == pytest.approx(
        1 / 3
    )


def test_a_life_with_nothing_to_score_has_no_score():
    nothing = np.empty(0)
    assert np.isnan([life_error(nothing, nothing), life_coverage(nothing, nothing, nothing)]).all()
