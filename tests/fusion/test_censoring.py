"""Censored lives in the score, the bias and the calibration."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

from streamrul.config.fleet import Fusion
from streamrul.distributions import LEVELS, MEDIAN
from streamrul.fusion.asset_evidence import AssetEvidence
from streamrul.fusion.calibration import calibrate, learn_calibration
from streamrul.fusion.samples import kaplan_meier, sample
from streamrul.fusion.score import Score
from streamrul.history import History
from tests.members.drawn_lives import life_of, rising_to

TYPICAL = 1000.0
TRUTH = stats.expon(scale=TYPICAL).ppf(LEVELS)


@pytest.fixture(scope="module")
def lives():
    """A constant hazard. They are watched for so short a time that one in ten fails."""
    random = np.random.default_rng(0)
    ends, stops = random.exponential(TYPICAL, 3000), random.uniform(20, 200, 3000)
    return [
        replace(
            life_of(ages := np.arange(0, min(end, stop), 10.0), ages * 0, failed=end < stop),
            duration=min(end, stop),
        )
        for end, stop in zip(ends, stops, strict=True)
    ]


def saying(quantiles, lives):
    return [np.tile(quantiles, (len(life.ticks.age), 1, 1)) for life in lives]


def test_the_survival_curve_is_scipys():
    random = np.random.default_rng(1)
    values, exact = random.integers(30, size=200).astype(float), random.random(200) < 0.6
    steps, above = kaplan_meier(values, exact, np.ones(200))
    expected = stats.ecdf(stats.CensoredData.right_censored(values, ~exact)).sf
    last = np.r_[np.diff(steps) > 0, True]
    np.testing.assert_allclose(above[last], expected.evaluate(steps[last]), atol=1e-12)


def test_the_truth_scores_best_and_doom_does_not_pay(lives):
    samples = sample(lives, saying(TRUTH, lives))
    score, factors = Score(samples), [0.05, 0.5, 0.7, 1.0, 1.4, 2.0, 20.0]
    losses = [score(np.log(factor * samples.quantiles[:, 0]))[0] for factor in factors]
    assert factors[np.argmin(losses)] == 1.0


def test_the_scores_gradient_is_its_slope(lives):
    samples = sample(lives[:40], saying(TRUTH / 20, lives[:40]))
    samples = samples.take(np.arange(0, len(samples.age), 20))
    score, logs = Score(samples), np.log(samples.quantiles[:, 0])
    slope = optimize.approx_fprime(logs.ravel(), lambda flat: score(flat.reshape(logs.shape))[0])
    np.testing.assert_allclose(score(logs)[1].ravel(), slope, atol=1e-6)


def test_a_sound_member_keeps_its_weight_and_is_given_no_bias(lives):
    predictions = saying(np.array([TRUTH, TRUTH / 15]), lives)
    learned = AssetEvidence.learn(rising_to(1), Fusion(), History(tuple(lives)), predictions)
    assert not learned["bias"][0].any()
    assert learned["outlook/overall"][0] > 0.9


def test_calibration_mends_the_tail_in_sight_and_leaves_the_rest(lives):
    fearful = np.where(LEVELS < 0.5, TRUTH / 3, TRUTH)
    samples = sample(lives, saying(fearful, lives))
    fused = fearful[None].copy()
    calibrate(
        learn_calibration(samples, samples.quantiles[:, 0], 1e5), np.array([30.0]), np.array([1e5]), fused
    )
    np.testing.assert_allclose(fused[0, :3], TRUTH[:3], rtol=0.3)
    np.testing.assert_allclose(fused[0, MEDIAN:-2], TRUTH[MEDIAN:-2])
