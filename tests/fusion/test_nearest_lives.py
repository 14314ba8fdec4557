import numpy as np
import pytest

from streamrul.arrays import allocate
from streamrul.channels import Channel, Context
from streamrul.config.fleet import Fusion
from streamrul.distributions import LEVELS
from streamrul.errors import CannotLearn, InputError
from streamrul.fusion.nearest_lives import NearestLives
from streamrul.history import History, stack
from tests.members.drawn_lives import life_of

CONTEXT = Context((Channel("voltage"), Channel("soh", direction=1, threshold=1.0)), member_signals=(1, 0))


def drawn(random, duration, failed=True, ages=None):
    """A life, and two members' medians at its ticks."""
    ages = np.arange(duration + 1.0) if ages is None else ages
    life = life_of(ages, np.cumsum(random.normal(size=(len(ages), 2)), axis=0), failed=failed)
    return life, life.rul[:, None] + random.normal([3, -8], [2, 9], (len(ages), 2))


def learn(past, context=CONTEXT, **settings):
    fusion, history = Fusion(**settings), History(tuple(life for life, _ in past))
    predictions = [np.repeat(medians[:, :, None], len(LEVELS), axis=2) for _, medians in past]
    return NearestLives(context, fusion, NearestLives.learn(context, fusion, history, predictions))


def judge(weigher, ticks, state=None):
    weights, bias = np.ones((len(ticks.row), 2)), np.zeros((len(ticks.row), 2))
    state = state or allocate(weigher.layout(), ticks.row.max() + 1)
    weigher.step(state, ticks, np.empty(0), weights, bias)
    return weights, bias


@pytest.fixture(scope="module")
def past():
    random = np.random.default_rng(0)
    return [drawn(random, duration) for duration in range(30, 70, 2)]


@pytest.mark.parametrize("neighbours", [1, 5])
def test_matches_equations_9_to_12(past, neighbours):
    life, _ = drawn(np.random.default_rng(1), 66)
    weights, bias = judge(learn(past, window=10, neighbours=neighbours), life.ticks)
    for age in range(67):
        window, errors = slice(max(age - 9, 0), age + 1), []
        for member, channel in enumerate(CONTEXT.member_signals):
            scored = sorted(
                (
                    np.linalg.norm(other.ticks.values[window, channel] - life.ticks.values[window, channel]),
                    medians[age, member] - other.rul[age],
                )
                for other, medians in past
                if other.duration >= age
            )
            errors.append([error for _, error in scored[:neighbours]])
        inverse = 1 / np.abs(errors).mean(axis=1)
        assert weights[age] / weights[age].sum() == pytest.approx(inverse / inverse.sum(), rel=1e-4)
        assert bias[age] == pytest.approx(np.mean(errors, axis=1), abs=1e-4)


@pytest.mark.parametrize("window", [3.0, 40.0])
def test_a_past_life_with_irregular_steps_is_its_own_nearest(window):
    random = np.random.default_rng(2)
    past = [drawn(random, 0, ages=np.cumsum(random.exponential(1.0, 60))) for _ in range(8)]
    life, medians = past[3]
    _, bias = judge(learn(past, window=window, neighbours=1), life.ticks)
    entering = np.diff(np.floor(life.ticks.age / (window / 10)), prepend=-1) > 0
    assert bias[entering] == pytest.approx((medians - life.rul[:, None])[entering], abs=1e-4)


def test_batches_and_earlier_lives_change_nothing(past):
    weigher, random = learn(past, window=25), np.random.default_rng(3)
    earlier, life = drawn(random, 50)[0], drawn(random, 40)[0]
    state = allocate(weigher.layout(), 1)
    judge(weigher, earlier.ticks, state)
    one_by_one = [judge(weigher, life.ticks.take(slice(at, at + 1)), state) for at in range(41)]
    together = np.array(judge(weigher, stack([earlier, life])))[:, 51:]
    assert np.array_equal(np.concatenate(one_by_one, axis=1), together)


def test_an_asset_older_than_every_past_life_gets_no_favourite_and_no_bias(past):
    weights, bias = judge(learn(past), drawn(np.random.default_rng(4), 90)[0].ticks)
    assert (weights[75:, 0] == weights[75:, 1]).all() and not bias[75:].any() and bias[:60].all()


def test_the_rule_and_the_bias_are_settings(past):
    weights, bias = judge(learn(past, rule="borda", bias=False), past[0][0].ticks)
    assert (np.sort(weights) == [1, 2]).all() and not bias.any()


def test_a_member_that_was_silent_on_past_lives_gets_no_weight(past):
    silent = [(life, medians * [1, np.nan]) for life, medians in past]
    weights, bias = judge(learn(silent), past[0][0].ticks)
    assert weights[:, 0].all() and not weights[:, 1].any() and not bias[:, 1].any()


def test_what_it_cannot_use_is_refused(past):
    with pytest.raises(CannotLearn, match="ended in failure"):
        learn([drawn(np.random.default_rng(5), 30, failed=False)])
    with pytest.raises(InputError, match="not 'stacking'"):
        learn(past, rule="stacking")
