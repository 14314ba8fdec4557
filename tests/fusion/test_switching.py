import numpy as np
import pytest

from streamrul.config.fleet import Fusion
from streamrul.distributions import LEVELS, MEDIAN
from streamrul.errors import CannotLearn
from streamrul.fusion.switching import Switching
from streamrul.history import History
from tests.members.drawn_lives import HEATED, heated

RNG = np.random.default_rng(1)
LIVES = [heated(RNG) for _ in range(8)]


def predictions(*relative_errors):
    medians = [
        np.column_stack(
            [life.rul * RNG.normal(1, error(life.ticks.age), len(life.rul)) for error in relative_errors]
        )
        for life in LIVES
    ]
    return [np.repeat(median[:, :, None], len(LEVELS), 2) for median in medians]


def weights_for(predicted):
    weigher = Switching(HEATED, Fusion(), Switching.learn(HEATED, Fusion(), History(tuple(LIVES)), predicted))
    weights = np.ones(predicted[0].shape[:2])
    weigher.step({}, LIVES[0].ticks, predicted[0], weights, np.zeros_like(weights))
    return weights


def test_switches_at_the_age_that_a_search_over_every_age_finds():
    predicted = predictions(lambda age: age / 200, lambda age: 0.9, lambda age: 0.2)

    def accuracy_index(switch):
        indices = []
        for life, said in zip(LIVES, predicted, strict=True):
            chosen = np.where(life.ticks.age < switch, said[:, 0, MEDIAN], said[:, 2, MEDIAN])
            indices.append(np.mean(np.abs(chosen - life.rul)[:-1] / life.rul[:-1]))
        return np.mean(indices)

    best = min(range(120), key=accuracy_index)
    assert 25 < best < 55
    assert weights_for(predicted).tolist() == [[age < best, 0, age >= best] for age in LIVES[0].ticks.age]


def test_a_lone_member_keeps_all_the_weight():
    assert weights_for(predictions(lambda age: 0.1)).all()


def test_needs_a_failure():
    life = heated(RNG, stop=9)
    with pytest.raises(CannotLearn, match="ended in failure"):
        Switching.learn(HEATED, Fusion(), History((life,)), [np.ones((10, 2, len(LEVELS)))])
