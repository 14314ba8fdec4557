import numpy as np
import pytest
from scipy.optimize import curve_fit

from streamrul.channels import Channel, Context
from streamrul.distributions import HIGH, LOW, MEDIAN
from streamrul.errors import CannotLearn
from streamrul.members.base import predict_lives
from streamrul.members.similarity.library_curves import fit_curve
from tests.members.drawn_lives import clogging, fitted, life_of, rescaled, rising_to

KIND, FILTERS = "trajectory_similarity", rising_to(2.4)
LENGTHS = (40, 55, 70, 85, 100, 120, 140, 160)


@pytest.mark.parametrize("distance", ["euclidean", "manhattan"])
@pytest.mark.parametrize("neighbours", [1, 3])
def test_matches_definitions_3_to_5(distance, neighbours):
    settings = {"curve": "exp1", "origin": "onset", "read_at": "time", "neighbours": neighbours}
    member = fitted(KIND, FILTERS, map(clogging, LENGTHS), distance=distance, **settings)
    life = clogging(90, np.random.default_rng(1))
    answers = predict_lives(member, [life])[0][:, MEDIAN]
    for tick in range(50, 160, 9):
        times, values = life.ticks.since_onset[20 : tick + 1], life.ticks.values[20 : tick + 1, 0]
        running = np.array([length for length in LENGTHS if length > times[-1]])
        gaps = (values - 0.2 * 12.0 ** (times / running[:, None])) / 2.2
        fit = np.exp(-np.linalg.norm(gaps, 1 if distance == "manhattan" else 2, axis=1))
        best = np.argsort(-fit)[:neighbours]
        assert answers[tick] == pytest.approx(
            np.average(running[best] - times[-1], weights=fit[best]), abs=0.1
        )


@pytest.mark.parametrize(
    ("kind", "form", "truth"),
    [
        ("poly2", lambda t, a, b, c: a + b * t + c * t**2, (1, -2, 5)),
        ("poly3", lambda t, a, b, c, d: a + b * t + c * t**2 + d * t**3, (1, 2, -5, 6)),
        ("exp1", lambda t, a, b, c: a + b * np.exp(c * t), (5, -0.2, 2.5)),
        ("exp2", lambda t, a, b, c, d, e: a + b * np.exp(c * t) + d * np.exp(e * t), (1, -1, -6, 0.02, 5)),
    ],
)
def test_curves_fit_as_well_as_scipy_started_at_the_truth(kind, form, truth):
    share = np.linspace(0, 1, 100)
    values = form(share, *truth) + np.random.default_rng(2).normal(0, 0.03, 100)
    best = np.std(values - form(share, *curve_fit(form, share, values, truth)[0]))
    assert np.std(values - fit_curve(kind, share, values)(share)) == pytest.approx(best, rel=0.03)


@pytest.mark.parametrize("curve", ["poly2", "poly3", "exp1", "exp2"])
def test_scale_sign_and_direction_do_not_matter(curve):
    rng = np.random.default_rng(3)
    lives = [clogging(length, rng) for length in (*LENGTHS, 90)]
    expected = predict_lives(fitted(KIND, FILTERS, lives[:-1], curve=curve), lives[-1:])[0]
    lives = [rescaled(life, -1e-6, -3e-3) for life in lives]
    falling = Context((Channel("wear", direction=-1, threshold=-3e-3 - 2.4e-6),))
    answers = predict_lives(fitted(KIND, falling, lives[:-1], curve=curve), lives[-1:])[0]
    assert answers == pytest.approx(expected, rel=1e-3)


def test_reading_at_the_level_follows_a_life_longer_than_any_past_one():
    life = clogging(200, np.random.default_rng(4))
    answers = predict_lives(fitted(KIND, FILTERS, map(clogging, LENGTHS)), [life])[0]
    late = slice(250, 400)
    assert answers[late, MEDIAN] == pytest.approx(life.rul[late], rel=0.2)


def test_the_interval_holds_on_new_lives_about_as_often_as_it_says():
    rng = np.random.default_rng(5)
    lives = [clogging(length, rng) for length in rng.integers(40, 160, 80)]
    answers = predict_lives(fitted(KIND, FILTERS, lives[:40]), lives[40:])
    inside = [
        np.mean((said[:, LOW] <= life.rul) & (life.rul <= said[:, HIGH]))
        for said, life in zip(answers, lives[40:], strict=True)
    ]
    assert 0.7 < np.mean(inside) < 0.92


def test_before_the_onset_it_adds_the_usual_wait_to_a_whole_run():
    member = fitted(KIND, FILTERS, map(clogging, (50, 80, 110)), origin="onset")
    assert predict_lives(member, [clogging(60)])[0][8, MEDIAN] == pytest.approx(10 - 4 + 80)


@pytest.mark.parametrize(
    ("life", "cause"),
    [
        (life_of(range(9), range(9), failed=False), "ended in failure"),
        (life_of(range(9), [1] * 9), "not change"),
    ],
)
def test_says_why_it_cannot_learn(life, cause):
    with pytest.raises(CannotLearn, match=cause):
        fitted(KIND, FILTERS, [life])
