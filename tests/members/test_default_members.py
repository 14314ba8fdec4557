"""The default members' numerics against textbook forms."""

import numpy as np
import pytest
from scipy import stats

from streamrul.arrays import allocate
from streamrul.distributions import LEVELS
from streamrul.engine.engine import Engine
from streamrul.members.kalman import filter as kalman
from streamrul.members.kalman.load_forecast import learn_load, load_ahead, track_load, usual_load
from streamrul.members.learned.features import (
    _SCALES,
    BENDS_AT,
    END_SLOPES_AT,
    SLOPES_AT,
    Series,
    feature_layout,
    features_of,
)
from streamrul.members.learned.network import Network
from streamrul.members.learned.regression import Examples
from streamrul.members.learned.staged_regression import StagedRegression
from streamrul.ticks import Ticks
from tests.fleets import make_fleet, series


def ticks_of(ages, values):
    count, values = len(ages), np.array(values, float)
    held = values.copy()
    for at in range(1, count):
        held[at] = np.where(np.isnan(held[at]), held[at - 1], held[at])
    nothing = np.zeros(count)
    dt = np.diff(ages, prepend=ages[0])
    return Ticks(
        nothing.astype(int),
        np.arange(count),
        ages,
        dt,
        values,
        held,
        nothing,
        nothing,
        nothing.astype(np.uint64),
    )


def test_the_drift_filter_is_the_textbook_extended_kalman_filter():
    random = np.random.default_rng(0)
    ages = np.r_[0, np.cumsum(random.uniform(0.002, 0.02, 60))]
    values = 1.2 * ages[:, None] + random.normal(0, [0.01, 0.05], (61, 2))
    values[np.arange(61) % 10 > 0, 0] = np.nan  # the indicator is sparse, its helper fast
    sensors = np.array([[0, 1, 0.01, 0, 0.005, 0.3], [0, 1, 0.05, 0, 0.02, 0.1]])
    process, none = np.array([1, 0.02, 0.3, 0.1, 0.05, 0, 0, 0, 0]), np.zeros(0)
    model = kalman.Model(
        np.arange(2), sensors, process, np.linspace(0, 1, 65), none.astype(int), none, none, none, none
    )
    state = allocate(kalman.state_layout(2), 1)
    ticks, wanted = ticks_of(ages, values), np.ones(len(ages), bool)
    likelihood = -kalman.run(model, state["mean"], state["covariance"], state["load"], ticks, wanted)[
        :, 2
    ].sum()

    mean, covariance, expected = np.zeros(4), np.diag(np.square([0.02, 0.3, 0.005, 0.02])), 0.0
    for dt, readings in zip(np.diff(ages, prepend=0), values, strict=True):
        kept = np.exp(-dt / sensors[:, 5])
        jacobian = np.diag([1, 1, *kept])
        jacobian[0, 1] = np.exp(mean[1]) * dt
        mean = np.r_[mean[0] + jacobian[0, 1], mean[1], kept * mean[2:]]
        noise = np.diag([0.05**2 * dt, 0.1**2 * dt, *(sensors[:, 4] ** 2 * (1 - kept**2))])
        covariance = jacobian @ covariance @ jacobian.T + noise
        seen = np.isfinite(readings)
        output = np.array([[1, 0, 1, 0], [1, 0, 0, 1]])[seen]
        innovation = output @ covariance @ output.T + np.diag(sensors[seen, 2] ** 2)
        expected += stats.multivariate_normal(output @ mean, innovation).logpdf(readings[seen])
        gain = covariance @ output.T @ np.linalg.inv(innovation)
        mean, covariance = (
            mean + gain @ (readings[seen] - output @ mean),
            covariance - gain @ output @ covariance,
        )
    used = [0, 1, 4, 5]
    np.testing.assert_allclose(state["mean"][0, used], mean, atol=1e-10)
    np.testing.assert_allclose(state["covariance"][0][np.ix_(used, used)], covariance, atol=1e-12)
    assert likelihood - 0.5 * np.log(2 * np.pi) * np.isfinite(values).sum() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("left_doubt", "rate_doubt", "diffusion"), [(0, 0, 0.15), (0.05, 0, 0.05), (0.03, 0.2, 0.1)]
)
def test_first_passage_matches_sampled_inverse_gaussians(left_doubt, rate_doubt, diffusion):
    random = np.random.default_rng(1)
    left, rate = random.normal(0.5, left_doubt, 200_000), np.exp(random.normal(0.2, rate_doubt, 200_000))
    expected = np.quantile(random.wald(left / rate, (left / diffusion) ** 2), LEVELS[1:-1])
    centre, spread = kalman.first_passage(0.5, left_doubt**2, 0.2, rate_doubt**2, 0.0, diffusion, 0.0)
    np.testing.assert_allclose(np.exp(centre + spread * stats.norm.ppf(LEVELS[1:-1])), expected, rtol=0.02)


def test_the_load_forecast_finds_a_cycle_and_its_phase():
    random, ages = np.random.default_rng(2), np.linspace(0, 1, 200)

    def load(level, phase, age):
        return level + 0.3 * np.sin(12 * age + phase)

    past = [
        load(random.normal(0, 0.2), random.uniform(0, 7), ages) + random.normal(0, 0.02, 200)
        for _ in range(40)
    ]
    settings, course = learn_load([ages] * 40, past)
    state = np.zeros((4, 3))
    for age in ages[:120]:
        track_load(state, settings, age == 0, ages[1], load(0.1, 1.0, age) - usual_load(course, age))
    expected = load(0.1, 1.0, np.linspace(age, age + 0.2, 100)).mean()
    assert load_ahead(state, settings, course, age, 0.2)[0] == pytest.approx(expected, abs=0.06)
    assert abs(load(0.1, 1.0, age) - expected) > 0.12  # so holding the last value would not pass


def test_streaming_slopes_are_weighted_least_squares():
    random = np.random.default_rng(4)
    ages = np.cumsum(random.uniform(0, 0.004, 300))
    values = ages**2 + random.normal(0, 0.01, 300)
    values[5:-1][random.random(294) < 0.3] = np.nan
    plain = Series(np.ones(1), np.ones((1, 1)), np.zeros(1), np.full(1, 1e-15))
    features = features_of(plain, allocate(feature_layout(plain), 1), ticks_of(ages, values[:, None]))[-1]
    seen, before = np.isfinite(values), ages - ages[-1]
    lines = [
        np.polyfit(before[seen], values[seen], 1, w=np.exp(before[seen] / scale / 2)) for scale in _SCALES
    ]
    np.testing.assert_allclose(features[SLOPES_AT:][:5], [slope for slope, _ in lines[1:]], rtol=1e-5)
    np.testing.assert_allclose(features[[4, 5, 0, 6, 7, 8]], [level for _, level in lines], rtol=1e-5)
    bend, end_slope, _ = np.polyfit(before[seen], values[seen], 2, w=np.exp(before[seen] / _SCALES[-1] / 2))
    np.testing.assert_allclose(features[[END_SLOPES_AT + 2, BENDS_AT + 2]], [end_slope, bend], rtol=5e-3)


@pytest.mark.parametrize("member", [StagedRegression, Network])
def test_regressions_recover_a_slope_that_changes_with_the_stage(member):
    random = np.random.default_rng(5)
    features = random.uniform(-1.5, 1.5, (3000, 4)).astype(np.float32)
    truth = 0.3 * features[:, 0] * features[:, 1] - 0.5 * features[:, 2] + 2.0
    regression = object.__new__(member)
    regression.learned, held_out = member.regress(
        Examples(features, truth + random.normal(0, 0.1, 3000), np.arange(3000) % 5)
    )
    assert np.abs(regression.predict(features) - truth).mean() < 0.03
    assert np.abs(held_out - truth).mean() < 0.03


@pytest.mark.parametrize(
    "shape",
    [lambda share: share, lambda share: share**2, lambda share: np.expm1(3 * share) / np.expm1(3)],
    ids=["straight", "square", "exponential"],
)
def test_a_cold_start_follows_the_assets_own_trend(shape):
    ages = np.arange(181.0)
    wear = 1 + 6 * shape(ages / 200) + np.random.default_rng(6).normal(0, 0.03, len(ages))
    quantiles, rul = Engine(make_fleet()).step(series(wear)).quantiles[120:], 200 - ages[120:]
    assert np.abs(quantiles[:, 3] / rul - 1).mean() < 0.15
    assert ((quantiles[:, 1] < rul) & (rul < quantiles[:, 5])).all()
