import numpy as np
import pytest
from scipy.special import logit

from streamrul.distributions import LEVELS, MEDIAN, NORMAL_SCORES
from streamrul.fusion.calibration import calibrate, learn_calibration
from streamrul.fusion.samples import Samples
from streamrul.fusion.similar_stages import apply_grid, learn_grid

POINTS = 20


def samples_of(lives, seed, error, claimed=0.1):
    """`error(stage)` gives each member's (bias, deviation) in logs. A life's errors move together."""
    random = np.random.default_rng(seed)
    life, stage = np.repeat(np.arange(lives), POINTS), np.tile(np.linspace(0.03, 0.97, POINTS), lives)
    duration = np.exp(random.normal(5, 0.3, lives))[life]
    rul, medians = duration * (1 - stage), []
    for bias, deviation in error(stage):
        score = 0.8 * random.normal(size=lives)[life] + 0.6 * random.normal(size=len(life))
        medians.append(rul * np.exp(bias + deviation * score))
    quantiles = np.array(medians).T[:, :, None] * np.exp(claimed * NORMAL_SCORES)
    limit, weight = np.full(len(life), np.inf), np.full(len(life), 1 / POINTS)
    return Samples(
        np.ascontiguousarray(quantiles), duration * stage, rul, limit, life, weight, np.arange(len(life))
    )


def weigh(samples, rule):
    weights, bias = np.ones(samples.quantiles.shape[:2]), np.zeros(samples.quantiles.shape[:2])
    apply_grid(learn_grid(samples, rule, True), samples.age, samples.quantiles, weights, bias)
    return weights, bias


@pytest.mark.parametrize("rule", ["stacking", "inverse_error", "log_inverse_error", "borda"])
def test_each_member_leads_where_it_did_better(rule):
    samples = samples_of(200, 0, lambda stage: [(0, 0.02 + 0.3 * stage), (0, 0.32 - 0.3 * stage)])
    first = weigh(samples, rule)[0][:, 0].reshape(-1, POINTS).mean(0)
    assert first[1] > 0.6 and first[-2] < 0.4


def test_stacking_finds_the_inverse_variance_weights():
    weights, _ = weigh(samples_of(600, 1, lambda stage: [(0, 0.1), (0, 0.2)]), "stacking")
    assert weights[:, 0].mean() == pytest.approx(0.8, abs=0.04)


def test_bias_is_predicted_minus_true():
    samples = samples_of(200, 2, lambda stage: [(np.log(1.25), 0.05), (0, 0.05)])
    relative = weigh(samples, "stacking")[1] / samples.quantiles[:, :, MEDIAN]
    np.testing.assert_allclose(relative.mean(0), [0.2, 0.0], atol=0.015)


def held(history, test):
    fused = test.quantiles[:, 0].copy()
    calibrate(
        learn_calibration(history, history.quantiles[:, 0], 1e6), test.age, np.full(len(fused), 1e6), fused
    )
    assert (np.diff(fused) >= 0).all()
    np.testing.assert_array_equal(fused[:, MEDIAN], test.quantiles[:, 0, MEDIAN])
    return test.rul[:, None] <= fused


def test_calibrated_quantiles_hold_at_every_stage():
    def error(stage):
        return [(0, 0.05 + 0.15 * stage)]

    below = held(samples_of(1000, 3, error), samples_of(4000, 4, error))
    np.testing.assert_allclose(logit(below.mean(0)), logit(LEVELS), atol=0.35)
    by_stage = (below[:, 6] & ~below[:, 2]).reshape(-1, 4, POINTS // 4).mean((0, 2))
    np.testing.assert_allclose(by_stage, 0.8, atol=0.06)


@pytest.mark.parametrize("lives", [4, 10, 40])
@pytest.mark.parametrize("deviation", [0.1, 0.25])
def test_calibration_is_sound_on_average_with_few_lives(lives, deviation):
    def error(stage):
        return [(0, deviation)]

    test = samples_of(300, 1000, error)
    below = [held(samples_of(lives, seed, error), test) for seed in range(20)]
    assert np.mean([each[:, 6] & ~each[:, 2] for each in below]) == pytest.approx(0.8, abs=0.06)
