import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

from streamrul.channels import Channel, Context
from streamrul.distributions import LEVELS, MEDIAN
from streamrul.errors import CannotLearn
from streamrul.members.particles import level_and_rate as particles
from streamrul.members.particles.level_and_rate import (
    DIFFUSION,
    LEVEL,
    LEVEL_VARIANCE,
    LOG_WEIGHT,
    NOISE,
    RATE,
    Particles,
)
from streamrul.members.particles.variogram import fit_motion
from tests.members.drawn_lives import fitted, life_of, rising_to
from tests.members.random_walks import follow, walks

MODEL = particles.Model(
    life=100.0,
    wear=1.0,
    failure_level=1.0,
    failure_variance=0.0,
    rate_spread=0.5,
    diffusion=0.01,
    noise=0.002,
    passing=0.001,
    memory=0.05,
)
NO_THRESHOLD = Context((Channel("voltage"),))


def given(model=MODEL, count=8192):
    return Particles(rising_to(1.0), Particles.Settings(particles=count), {"model": np.array(model)})


def covariance(times, diffusion, noise):
    swing = MODEL.passing * np.exp(-np.abs(times[:, None] - times) / MODEL.memory)
    return diffusion * np.minimum(times[:, None], times) + swing + noise * np.eye(len(times))


def drawn(ages, rate, noise, seed):
    times = ages / MODEL.life
    path = np.random.default_rng(seed).multivariate_normal(rate * times, covariance(times, 0.01, noise))
    return life_of(ages, path)


def test_the_posterior_is_that_of_the_whole_series_at_once():
    """The oracle weighs draws from the prior by the joint normal density of all the readings' changes."""
    ages = np.r_[0.0, np.sort(np.random.default_rng(0).uniform(0, 40, 39))]
    life, times = drawn(ages, 1.5, 0.0007, 1), ages / MODEL.life
    changes = np.diff(np.eye(len(ages)), axis=0)
    draws = np.random.default_rng(2).normal(np.log([1, 0.01, 0.002]), [0.5, 0.6, 0.6], (4000, 3))
    covariances = changes @ covariance(times, *np.exp(draws[:, 1:]).T[:, :, None, None]) @ changes.T
    misses = changes @ life.ticks.values[:, 0] - np.exp(draws[:, :1]) * np.diff(times)
    distances = np.sum(misses * np.linalg.solve(covariances, misses[:, :, None])[:, :, 0], axis=1)
    weights = np.exp(-0.5 * (distances + np.linalg.slogdet(covariances)[1]))
    mean = np.average(draws, axis=0, weights=weights)
    spread = np.sqrt(np.average((draws - mean) ** 2, axis=0, weights=weights))

    cloud = follow(given(), life)[1]["cloud"].astype(float)
    logs, own = np.log(cloud[[RATE, DIFFUSION, NOISE]]).T, np.exp(cloud[LOG_WEIGHT])
    assert (np.abs(np.average(logs, axis=0, weights=own) - mean) < 0.2 * spread).all()
    assert np.sqrt(np.diag(np.cov(logs.T, aweights=own))) == pytest.approx(spread, rel=0.15)


def test_quantiles_match_a_roll_out_of_the_particles():
    quantiles, state = follow(given(), drawn(np.arange(40.0), 1.2, 0.002, 3))
    random, cloud, dt = np.random.default_rng(4), state["cloud"].astype(float), 0.002
    weights = np.exp(cloud[LOG_WEIGHT])
    cloud = cloud[:, random.choice(len(weights), 20_000, p=weights / weights.sum())]
    level = random.normal(cloud[LEVEL], np.sqrt(cloud[LEVEL_VARIANCE]))
    steps, running = np.zeros(len(level)), np.arange(len(level))
    while len(running):  # Algorithm 2
        level[running] += random.normal(cloud[RATE, running] * dt, np.sqrt(cloud[DIFFUSION, running] * dt))
        steps[running] += 1
        running = running[level[running] < 0]
    assert quantiles[-1, 1:-1] == pytest.approx(np.quantile(steps * dt * MODEL.life, LEVELS[1:-1]), rel=0.03)


def test_rejuvenation_finds_a_rate_and_noise_that_no_particle_started_with():
    ages = np.linspace(0, 18, 3000)
    readings = np.random.default_rng(5).normal(5.0 * ages / MODEL.life, np.sqrt(3e-4))
    cloud = follow(given(MODEL._replace(passing=0.0), 192), life_of(ages, readings))[1]["cloud"]
    assert len(np.unique(cloud[RATE])) > 180
    assert np.median(cloud[NOISE]) == pytest.approx(3e-4, rel=0.25)
    assert np.median(cloud[RATE]) == pytest.approx(5.0, rel=0.25)


def test_the_variogram_tells_a_passing_swing_from_wear():
    random, ages, series = np.random.default_rng(6), np.arange(1000.0), []
    for _ in range(300):
        wear = np.cumsum(random.normal(-random.normal(1e-3, 2e-4), np.sqrt(2e-5), len(ages)))
        swing = lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], random.normal(0, 0.06, len(ages)))
        series.append((ages, wear + swing + random.normal(0, 0.05, len(ages))))
    motion = fit_motion(series)
    assert motion.rate == pytest.approx(-1e-3, rel=0.05)
    assert motion[1:] == pytest.approx((4e-8, 2e-5, 0.05**2, 0.06**2, -1 / np.log(0.9)), rel=0.3)


def test_a_signal_with_no_threshold_learns_where_assets_fail():
    def voltage(life):
        return life_of(life.ticks.age, 3.3 - 0.1 * life.ticks.values)

    history = walks(60, 7)
    member = fitted("particles", NO_THRESHOLD, map(voltage, history), signal="voltage")
    assert particles.Model(*member.learned["model"]).failure_level == pytest.approx(3.3 - 0.725, abs=0.03)
    told, life = fitted("particles", rising_to(7.25), history), walks(1, 8)[0]
    expected = follow(told, life)[0][:60, MEDIAN]
    assert follow(member, voltage(life))[0][:60, MEDIAN] == pytest.approx(expected, rel=0.1)


def test_with_no_threshold_it_needs_a_failure():
    running = life_of(np.arange(20), np.linspace(3, 2, 20), failed=False)
    with pytest.raises(CannotLearn, match="needs a life that failed"):
        fitted("particles", NO_THRESHOLD, [running], signal="voltage")


def test_one_short_life_gives_a_wide_forecast():
    member = fitted("particles", rising_to(3.0), [life_of([0, 1, 2, 3], [0.0, 1.0, 2.0, 3.0])])
    quantiles = follow(member, life_of([0], [0.0]))[0][0]
    assert quantiles == pytest.approx(stats.lognorm(0.3, scale=3).ppf(LEVELS), rel=0.15)
