import numpy as np
import pytest
from scipy.stats import norm

from streamrul.channels import Channel, Context
from streamrul.distributions import HIGH, LEVELS, LOW, MEDIAN
from streamrul.errors import CannotLearn
from streamrul.members.base import predict_lives
from streamrul.members.curves.line_crossing import crossing_quantiles
from tests.members.drawn_lives import clogging, fitted, life_of, rescaled, rising_to

KIND, FILTERS = "bayesian_exponential", rising_to(2.4)
RNG = np.random.default_rng(1)
PAST = [clogging(length, RNG) for length in (40, 55, 70, 85, 100, 120, 140, 160)]
NEW = clogging(60, RNG)
AHEAD = np.r_[0.0, np.geomspace(1e-3, 1e5, 40_000)]


def first_crossings(mean, variance):
    """The quantiles of the truncated P(log > threshold), by a search along AHEAD."""
    alive = norm.sf(mean / np.sqrt(variance))
    failed = 1 - np.minimum.accumulate(alive) / alive[0]
    return np.r_[AHEAD, np.inf][np.searchsorted(failed, LEVELS)]


def run_of(life, last=None):
    after = life.ticks.since_onset[:last] >= 0
    return life.ticks.since_onset[:last][after], np.log(life.ticks.values[:last, 0][after] / 2.4)


def literal_prior(name, tick):
    lines = [np.polyfit(*run_of(life), 1, cov="unscaled") for life in PAST]
    noise = np.array(
        [
            np.var(run_of(life)[1] - np.polyval(line, run_of(life)[0]))
            for life, (line, _) in zip(PAST, lines, strict=True)
        ]
    )
    fits, doubts = (
        np.array([line for line, _ in lines]),
        np.array([np.diag(cov) for _, cov in lines]) * noise[:, None],
    )
    doubts[:, 0] += (0.25 * fits[:, 0] / len(PAST)) ** 2
    times, logs = run_of(NEW, 31)  # the first 5 h
    similar = np.argsort([np.linalg.norm(np.exp(logs) - np.exp(np.polyval(fit, times))) for fit in fits])[:3]
    every = np.arange(len(PAST))
    chosen = {"average": [4], "extremes": [0, 4, 7], "similar": similar if tick >= 30 else every}.get(
        name, every
    )
    mean, over = fits[chosen].mean(0), every if len(chosen) == 1 else chosen
    variance = ((fits[over] - mean) ** 2).sum(0) / (len(over) - 1) + doubts[over].mean(0)
    return mean, np.diag(0 * variance if name == "none" else 1 / variance), noise.mean()


@pytest.mark.parametrize("prior", ["none", "all", "average", "extremes", "similar"])
def test_matches_batch_bayesian_regression(prior):
    member = fitted(KIND, FILTERS, PAST, prior=prior, intercept=0, choose_after=5, correlated=False)
    answers = predict_lives(member, [NEW])[0]
    for tick in (26, 31, 60, 130, 139):
        mean, precision, noise = literal_prior(prior, tick)
        times, logs = run_of(NEW, tick + 1)
        design, future = np.vander(times, 2), np.vander(times[-1] + AHEAD, 2)
        covariance = np.linalg.inv(precision + design.T @ design / noise)
        posterior = covariance @ (precision @ mean + design.T @ logs / noise)
        expected = first_crossings(future @ posterior, (future @ covariance * future).sum(1) + noise)
        assert answers[tick] == pytest.approx(expected, rel=0.02, abs=0.01)


def test_crossing_quantiles_match_a_search_even_for_flat_and_falling_lines():
    rng, quantiles = np.random.default_rng(2), np.empty((1, len(LEVELS)))
    for _ in range(100):
        level, slope, slope_deviation = rng.uniform(-8, 2.5), rng.normal(0.3, 0.5), rng.uniform(0.01, 0.6)
        covariance = rng.uniform(-0.9, 0.9) * slope_deviation
        crossing_quantiles(level, slope, 1.0, covariance, slope_deviation**2, quantiles, 0)
        expected = first_crossings(
            level + slope * AHEAD, 1 + 2 * covariance * AHEAD + (slope_deviation * AHEAD) ** 2
        )
        assert quantiles[0] == pytest.approx(expected, rel=0.01, abs=0.002)


def test_allowing_for_correlated_residuals_widens_an_interval_that_is_too_sure():
    rng, lives = np.random.default_rng(3), []
    for length in rng.uniform(40, 160, 40):
        logs = np.log(0.2) + np.cumsum(rng.normal(np.log(12) / length / 10, 0.005, 3000))
        logs = logs[: np.argmax(logs > np.log(2.4)) + 1]
        lives.append(life_of(np.arange(len(logs)) / 10, np.exp(logs + rng.normal(0, 0.02, len(logs)))))

    def coverage(correlated):
        member = fitted(KIND, FILTERS, lives[:20], prior="all", intercept=0, correlated=correlated)
        pairs = zip(predict_lives(member, lives[20:]), lives[20:], strict=True)
        return np.mean(
            [np.mean((said[:, LOW] < life.rul) & (life.rul < said[:, HIGH])) for said, life in pairs]
        )

    assert coverage(True) > coverage(False) + 0.2


def test_it_finds_the_intercept_of_a_falling_signal():
    falling = Context((Channel("wear", direction=-1, threshold=-7 - 240.0),))
    member = fitted(KIND, falling, [rescaled(life, -100, -7) for life in PAST])
    answers = predict_lives(member, [rescaled(NEW, -100, -7)])[0]
    assert answers[60:120, MEDIAN] == pytest.approx(NEW.rul[60:120], rel=0.2)


def test_refuses_an_intercept_beyond_the_healthy_level():
    with pytest.raises(CannotLearn, match="intercept must lie on the healthy side"):
        fitted(KIND, FILTERS, PAST, intercept=1)
