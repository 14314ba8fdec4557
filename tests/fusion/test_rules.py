import numpy as np
import pytest

from streamrul.fusion.rules import BORDA, INVERSE_ERROR, LOG_INVERSE_ERROR, weigh


def shares(rule, errors, worst):
    weights = np.empty(len(errors))
    weigh(rule, np.array(errors, float), worst, weights)
    return weights / weights.sum()


@pytest.mark.parametrize(
    ("rule", "expected"),
    [(INVERSE_ERROR, [4, 1, 2, 0]), (LOG_INVERSE_ERROR, [3, 1, 2, 0]), (BORDA, [3, 1, 2, 0])],
)
def test_weights_worked_by_hand(rule, expected):
    assert shares(rule, [1, 4, 2, np.nan], 8.0) == pytest.approx(np.divide(expected, sum(expected)))


def test_borda_ties_share_their_places():
    assert shares(BORDA, [1, 1, 5], 5.0) == pytest.approx(np.array([2.5, 2.5, 1]) / 6)


@pytest.mark.parametrize("rule", [INVERSE_ERROR, LOG_INVERSE_ERROR, BORDA])
def test_flawless_members_keep_finite_weights(rule):
    assert shares(rule, [0, 0], 0.0) == pytest.approx([0.5, 0.5])
    assert shares(rule, [0, 3], 3.0)[0] > 0.6
