import numpy as np
import pytest

from streamrul.arrays import allocate
from streamrul.config.fleet import Fusion
from streamrul.distributions import MEDIAN, NORMAL_SCORES
from streamrul.fusion.asset_evidence import AssetEvidence
from streamrul.fusion.samples import sample
from streamrul.fusion.score import losses_of
from streamrul.history import History, stack
from streamrul.training.selection import choose_members
from tests.members.drawn_lives import life_of, rising_to

TICKS = 30


def draw(count, errors, shows_kind=False):
    """Lives of two kinds in turn. `errors(kind, random)` gives each member's log error and claimed spread."""
    random, lives, predictions = np.random.default_rng(count), [], []
    for number in range(count):
        ages = np.linspace(0, random.uniform(80, 120), TICKS + 1)
        lives.append(life_of(ages, np.full(len(ages), number % 2 * shows_kind)))
        logs = [
            np.broadcast_to(error, len(ages))[:, None] + spread * NORMAL_SCORES
            for error, spread in errors(number % 2, random)
        ]
        predictions.append(lives[-1].rul[:, None, None] * np.exp(np.stack(logs, axis=1)))
    return History(tuple(lives)), predictions


def weigh(errors, **options):
    """Weights and relative biases [life, tick, member] on new lives."""
    learned = AssetEvidence.learn(rising_to(1), Fusion(), *draw(200, errors, **options))
    weigher, (history, predictions) = (
        AssetEvidence(rising_to(1), Fusion(), learned),
        draw(40, errors, **options),
    )
    quantiles = np.concatenate(predictions)
    weights, bias = np.ones(quantiles.shape[:2]), np.zeros(quantiles.shape[:2])
    weigher.step(allocate(weigher.layout(), 40), stack(history.lives), quantiles, weights, bias)
    found = weights / weights.sum(1, keepdims=True), bias / (quantiles[:, :, MEDIAN] + 1e-300)
    return [each.reshape(40, TICKS + 1, -1)[:, 5:-2] for each in found]


def by_kind(kind, random):
    return [(random.normal(0, 0.03 if member == kind else 0.3), 0.1) for member in (0, 1)]


def by_restlessness(kind, random):
    return [(random.normal(0, 0.03 if member == kind else 0.3, TICKS + 1), 0.1) for member in (0, 1)]


def by_confession(kind, random):
    return [(random.normal(0, spread), spread) for spread in ((0.03, 0.3), (0.3, 0.03))[kind]]


@pytest.mark.parametrize("errors", [by_kind, by_restlessness, by_confession])
def test_the_member_that_suits_this_asset_leads(errors):
    first = weigh(errors, shows_kind=errors is by_kind)[0][:, :, 0]
    assert first[0::2].mean() > 0.75 and first[1::2].mean() < 0.25


def test_a_clear_bias_is_predicted_minus_true():
    bias = weigh(lambda kind, random: [(random.normal(mean, 0.05), 0.05) for mean in (np.log(1.25), 0)])[1]
    assert bias[:, :, 0].mean() == pytest.approx(0.2, abs=0.025)
    assert bias[:, :, 1].mean() == pytest.approx(0, abs=0.015)


@pytest.mark.parametrize(("spreads", "expected"), [((0.3, 0.05, 0.4), {1}), ((0.1, 0.5, 0.1), {0, 2})])
def test_one_member_may_win_and_equals_are_pooled(spreads, expected):
    history, predictions = draw(60, lambda kind, random: [(random.normal(0, each), each) for each in spreads])
    samples = sample(history.lives, predictions)
    assert set(choose_members(samples, losses_of(samples), history)) == expected
