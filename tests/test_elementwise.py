import numpy as np
import pytest

from streamrul.elementwise import exps, logs

RANDOM = np.random.default_rng(0)
POSITIVE = np.r_[10.0 ** RANDOM.uniform(-300, 300, 5000), 1 + RANDOM.normal(0, 1e-3, 5000)]
EXPONENTS = np.r_[RANDOM.uniform(-708, 708, 5000), RANDOM.normal(0, 1, 5000)]
CASES = [(logs, np.log, POSITIVE), (exps, np.exp, EXPONENTS)]


@pytest.mark.parametrize(("ours", "numpys", "values"), CASES)
def test_fifteen_digits(ours, numpys, values):
    np.testing.assert_allclose(ours(values.copy()), numpys(values), rtol=1e-15)


@pytest.mark.parametrize(("ours", "_", "values"), CASES)
def test_a_result_does_not_depend_on_its_place(ours, _, values):
    assert ours(values[:999].copy()).tolist() == [ours(np.array([value]))[0] for value in values[:999]]


def test_the_edges():
    inf, nan = np.inf, np.nan
    np.testing.assert_array_equal(logs(np.array([1, 0, -0.0, -1, inf, nan])), [0, -inf, -inf, nan, inf, nan])
    np.testing.assert_array_equal(exps(np.array([0, -inf, -1e9, 1e9, inf, nan])), [1, 0, 0, inf, inf, nan])


def test_an_array_that_would_be_copied_is_refused():
    with pytest.raises(ValueError, match="copy"):
        logs(np.ones((3, 3))[:, :2])
