from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from streamrul.distributions import LEVELS, probabilities_within
from streamrul.members.base import predict_lives
from tests.members.drawn_lives import fitted, life_of, rising_to


def watched(ends, starts, stops):
    """The lives that lasted until their start, as seen from then until their stop."""
    return [
        life_of([start, min(end, stop)], [0, 0], failed=end <= stop)
        for end, start, stop in zip(ends, starts, stops, strict=True)
        if end > start
    ]


def quantiles_at(ages, lives):
    return predict_lives(fitted("lifetime", rising_to(1), lives), [life_of(ages, np.zeros(len(ages)))])[0]


def test_censored_lives_give_scipys_weibull():
    ends = 100 * np.random.default_rng(3).weibull(3, 400)
    shape, _, scale = stats.weibull_min.fit(
        stats.CensoredData.right_censored(ends.clip(0, 95), ends > 95), floc=0
    )
    life, ages = stats.weibull_min(shape, scale=scale), np.array([0.0, 50.0, 80.0])
    expected = life.isf(life.sf(ages)[:, None] * (1 - LEVELS)) - ages[:, None]
    found = quantiles_at(ages, watched(ends, np.zeros(400), np.full(400, 95)))
    np.testing.assert_allclose(found[:, 1:-1], expected[:, 1:-1], rtol=0.04)
    np.testing.assert_allclose(found, expected, rtol=0.08)


def test_lives_first_seen_in_service_do_not_make_life_look_long():
    random, life = np.random.default_rng(0), stats.weibull_min(1.5, scale=100)
    starts = random.uniform(0, 150, 3000)
    lives = watched(life.rvs(3000, random), starts, starts + 60)
    np.testing.assert_allclose(quantiles_at([0.0], lives)[0, 3:6], life.ppf(LEVELS[3:6]), rtol=0.1)
    from_birth = [replace(each, ticks=life_of([0, each.duration], [0, 0]).ticks) for each in lives]
    assert quantiles_at([0.0], from_birth)[0, 4] > 1.3 * life.median()


def test_rare_failures_give_their_rate():
    ends = np.random.default_rng(1).exponential(5000, 5000)
    quantiles = quantiles_at([30.0], watched(ends, np.zeros(5000), np.full(5000, 100)))
    assert probabilities_within(quantiles, np.array([10.0]))[0] == pytest.approx(
        np.mean(ends < 100) / 10, rel=0.25
    )
