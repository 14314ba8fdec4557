import numpy as np
import pytest
from scipy import stats

from streamrul.distributions import LEVELS, MEDIAN
from streamrul.members.base import predict_lives
from streamrul.members.markov.consensus import find_states, nearest_centre
from streamrul.members.markov.semi_markov import STILL_THERE, VISIT, simulate_rul
from streamrul.members.markov.sojourn import fit_sojourn
from tests.members.drawn_lives import HEATED, fitted, heated, life_of, rising_to


def sojourns(rng, count, scale=12.0, shape=2.5, stop=np.inf):
    steps = np.ceil(scale * rng.weibull(shape, count))
    return np.minimum(steps, stop), steps <= stop


def test_the_censored_weibull_fit_matches_scipy():
    steps, left = sojourns(np.random.default_rng(1), 400, stop=11)
    data = stats.CensoredData(interval=np.column_stack([steps[left] - 1, steps[left]]), right=steps[~left])
    shape, _, scale = stats.weibull_min.fit(data, floc=0)
    assert np.exp(fit_sojourn(steps, left).estimate) == pytest.approx([scale, shape], rel=0.003)


def test_fisher_information_gives_the_scatter_of_repeated_fits():
    rng = np.random.default_rng(2)
    fits = [fit_sojourn(*sojourns(rng, 100, stop=14)) for _ in range(100)]
    stated = np.sqrt(np.mean([np.diag(fit.covariance) for fit in fits], 0))
    assert stated == pytest.approx(np.std([fit.estimate for fit in fits], 0), rel=0.2)


def test_a_state_that_no_life_has_left_lasts_longer_than_any_stay():
    fit = fit_sojourn(np.array([5.0, 9.0]), np.array([False, False]))
    assert 9 < np.exp(fit.estimate[0]) < np.inf
    assert np.isfinite(fit.draw(np.array([0.0, 20.0]), 100, np.random.default_rng(3))).all()


def test_the_table_matches_a_step_by_step_roll_out():
    rng, laws = np.random.default_rng(4), [(20.0, 3.0), (10.0, 1.5)]
    visits = np.empty((2, 4000), VISIT)
    for state, law in enumerate(laws):
        visits[state]["state"] = state
        visits[state]["steps"], left = sojourns(rng, 4000, *law, stop=25)
        visits[state]["next"] = np.where(left, np.where(rng.random(4000) < 0.7, state + 1, 2), STILL_THERE)
    reach, table = simulate_rul(visits.ravel(), 2, rng)

    def roll_out(spent):
        state, rul = 0, 0
        while state < 2:
            scale, shape = laws[state]
            stays = rng.random() < np.exp((spent / scale) ** shape - ((spent + 1) / scale) ** shape)
            state, spent = (state, spent + 1) if stays else (state + 1 if rng.random() < 0.7 else 2, 0)
            rul += 1
        return rul

    grid = np.linspace(0, reach[0], table.shape[1])
    for spent in (0, 15):
        expected = np.quantile([roll_out(spent) for _ in range(3000)], LEVELS[1:-1])
        assert [np.interp(spent, grid, column) for column in table[0].T[1:-1]] == pytest.approx(
            expected, abs=1.5
        )


@pytest.mark.parametrize(("heat_at_worst", "expected"), [((0.0, 0.0), 3), ((-3.0, 3.0), 4)])
def test_consensus_splits_a_level_of_wear_only_where_conditions_divide_it(heat_at_worst, expected):
    rng = np.random.default_rng(5)
    group = np.repeat(np.arange(4), 100)
    centres = np.array([(0.0, 0.0), (3.0, 0.0), (6.0, heat_at_worst[0]), (6.0, heat_at_worst[1])])
    points = centres[group] + rng.normal(0, 0.1, (400, 2))
    found = find_states(points, np.array([False, True]), group.astype(float), rng)
    states = found.states[nearest_centre(points, found.behaviour), nearest_centre(points, found.conditions)]
    assert states.tolist() == np.minimum(group, expected - 1).tolist()


def test_it_counts_down_within_each_state():
    rng = np.random.default_rng(6)
    plateaus = [np.repeat([0.0, 1.0, 2.0], rng.integers(28, 33, 3)) for _ in range(30)]
    lives = [life_of(range(len(values)), values + rng.normal(0, 0.03, len(values))) for values in plateaus]
    answers = predict_lives(fitted("semi_markov", rising_to(3.0), lives[1:], window=1), lives[:1])[0]
    assert answers[:, MEDIAN] == pytest.approx(lives[0].rul, abs=4)


def test_censored_lives_lengthen_its_predictions():
    rng = np.random.default_rng(7)
    lives = [heated(rng, stop=75) for _ in range(40)]
    histories = (lives, [life for life in lives if life.failed])
    every, failed = (predict_lives(fitted("semi_markov", HEATED, past), lives[:1])[0] for past in histories)
    assert every[0, MEDIAN] > failed[0, MEDIAN] + 5
