import numpy as np
import pytest

from streamrul.distributions import MEDIAN
from streamrul.errors import CannotLearn, InputError
from streamrul.members.base import predict_lives
from streamrul.members.common.patterns import learn_library, learn_window
from tests.members.drawn_lives import HEATED, fitted, heated, life_of, nearest_stretches

KIND = "fuzzy_similarity"
RNG = np.random.default_rng(1)
PAST, NEW = [heated(RNG) for _ in range(12)], [heated(RNG) for _ in range(12)]


def error_on_new_lives(member):
    answers = predict_lives(member, NEW)
    return np.mean(
        [np.mean(abs(said[:-5, MEDIAN] / life.rul[:-5] - 1)) for said, life in zip(answers, NEW, strict=True)]
    )


@pytest.mark.parametrize(("alpha", "beta"), [(0.5, 2.0), (0.9, 0.3)])
def test_matches_equations_1_to_7(alpha, beta):
    answers = predict_lives(fitted(KIND, HEATED, PAST, window=5, alpha=alpha, beta=beta), NEW[:1])[0]
    for tick in range(0, len(answers), 7):
        distances, ends = nearest_stretches(NEW[0], tick, PAST, 5)
        similarity = np.exp(-(-np.log(alpha) / beta**2) * distances**2)
        weights = similarity * np.exp(-(1 - similarity) / beta)
        left = [life.rul[end] for life, end in zip(PAST, ends, strict=True)]
        assert answers[tick, MEDIAN] == pytest.approx(np.average(left, weights=weights), rel=1e-4, abs=1e-4)


def test_the_nearest_life_decides_where_every_similarity_underflows():
    stranger = life_of(NEW[0].ticks.age, NEW[0].ticks.values + np.array([0.0, 5.0]))
    answers = predict_lives(fitted(KIND, HEATED, PAST, window=5, alpha=0.1, beta=0.01), [stranger])[0]
    distances, ends = nearest_stretches(stranger, 30, PAST, 5)
    assert answers[30, MEDIAN] == pytest.approx(PAST[distances.argmin()].rul[ends[distances.argmin()]])


def test_tuning_beats_a_bell_that_is_far_too_wide():
    wide = fitted(KIND, HEATED, PAST, alpha=0.999, beta=30)
    assert error_on_new_lives(fitted(KIND, HEATED, PAST)) < 0.8 * error_on_new_lives(wide)


def test_slots_average_dense_readings_and_hold_over_gaps():
    life = life_of([0, 0.5, 1, 1.5, 2, 5, 5, 6], [0, 1, 3, np.nan, 5, 7, 9, 11])
    window = learn_window(HEATED, [life], [0], 10.0)
    library, closing = learn_library(window, [life])
    assert (window.step, window.slots) == (1.0, 10)
    assert library.series[0, 9:] / window.gain + window.centre == pytest.approx(
        [0, 2, 4, 7, 7, 7, 10], abs=1e-5
    )
    assert closing[0][9:].tolist() == [0, 2, 4, 5, 5, 5, 7]


def test_refuses_censored_histories_and_unknown_signals():
    with pytest.raises(CannotLearn, match="ended in failure"):
        fitted(KIND, HEATED, [heated(np.random.default_rng(2), stop=20)])
    with pytest.raises(InputError, match="did you mean 'heat'"):
        fitted(KIND, HEATED, PAST, signals=["haet"])
