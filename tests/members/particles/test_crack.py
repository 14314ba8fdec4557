import numpy as np
import pytest
from scipy import stats

from streamrul.channels import Channel, Context
from streamrul.distributions import LEVELS
from streamrul.errors import CannotLearn
from streamrul.history import History
from streamrul.members.particles.crack import DISTANCE, LOG_WEIGHT, PARAMETER, CrackParticles
from streamrul.members.particles.crack_growth import Growth
from streamrul.members.particles.measurement import learn_measurement
from tests.members.drawn_lives import fitted, life_of
from tests.members.random_walks import follow, walks

CRACKS = Context((Channel("wear", direction=1, threshold=7.25, sensor_bias=0.25),))
GROWTH = Growth(drift=0.045, diffusion=0.116**2, start=6.5, start_variance=0.01)


def deviation(depth):
    return -(depth**2) / 120 + depth / 10 + 0.5


def given(**settings):
    return CrackParticles(CRACKS, CrackParticles.Settings(**settings), {"growth": np.array(GROWTH)})


def readings(steps, seed):
    depth = 0.5 + 0.045 * np.arange(steps)
    return life_of(np.arange(steps), np.random.default_rng(seed).normal(depth + 0.25, deviation(depth)))


def pairs_of(sensor, count=1000, seed=0):
    random = np.random.default_rng(seed)
    depth = random.uniform(0, 7.5, count)
    return np.column_stack([depth, random.normal(sensor(depth), deviation(depth))])


def roll_out(cloud, growth=3e-4, paths=30_000):
    """Eqs. 14 and 15, step by step. Failures at step n are spread over n ± ½, so quantiles are continuous."""
    random, weights = np.random.default_rng(1), np.exp(cloud[LOG_WEIGHT].astype(float))
    chosen = random.choice(len(weights), paths, p=weights / weights.sum())
    depth, parameter = 7.0 - cloud[DISTANCE, chosen].astype(float), cloud[PARAMETER, chosen].astype(float)
    failures, step = [], 0
    while len(depth):
        step += 1
        depth = depth + growth * (0.05 + 0.1 * parameter) ** 3 + random.normal(0.045, 0.116, len(depth))
        parameter = parameter + random.normal(0, 0.01, len(depth))
        failures.append(step + random.uniform(-0.5, 0.5, np.count_nonzero(depth >= 7)))
        depth, parameter = depth[depth < 7], parameter[depth < 7]
    return np.quantile(np.concatenate(failures), LEVELS[1:-1])


@pytest.mark.parametrize("steps", [1, 60, 110, 135])
def test_quantiles_are_within_3_percent_or_a_fifth_of_a_step_of_a_roll_out(steps):
    quantiles, state = follow(given(), readings(steps, steps))
    assert quantiles[-1, 1:-1] == pytest.approx(roll_out(state["cloud"]), rel=0.03, abs=0.2)


def test_the_second_state_speeds_the_crack_up():
    quantiles, state = follow(given(growth=50.0), readings(60, 2))
    assert quantiles[-1, 1:-1] == pytest.approx(roll_out(state["cloud"], growth=50.0), rel=0.08)
    assert quantiles[-1, 4] < 0.9 * follow(given(), readings(60, 2))[0][-1, 4]


def test_the_cloud_is_the_posterior_of_a_filter_on_a_fine_grid():
    life, depth = readings(80, 3), np.linspace(-2, 7, 900)
    transition = stats.norm.pdf(depth[:, None], depth + 0.045, 0.116)
    density = stats.norm.pdf(depth, 0.5, 0.1)
    for step, value in enumerate(life.ticks.values[:, 0]):
        density = (transition @ density if step else density) * stats.norm.pdf(
            value, depth + 0.25, deviation(depth)
        )
        density /= density.sum()
    cloud = follow(given(particles=8192), life)[1]["cloud"]
    weights, mean = np.exp(cloud[LOG_WEIGHT]), density @ depth
    assert 7 - np.average(cloud[DISTANCE], weights=weights) == pytest.approx(mean, abs=0.02)
    assert np.cov(cloud[DISTANCE], aweights=weights) == pytest.approx(density @ (depth - mean) ** 2, rel=0.08)


@pytest.mark.parametrize(("rate", "spread"), [(0.045, 0.116), (0.1, 0.08)])
def test_growth_is_learned_from_the_history(rate, spread):
    member = fitted("crack_particles", CRACKS, walks(100, 4, rate=rate, deviation=spread), noise=[0.5])
    growth = Growth(*member.learned["growth"])
    assert growth.drift == pytest.approx(rate, rel=0.05)
    assert np.sqrt(growth.diffusion) == pytest.approx(spread, rel=0.1)
    assert growth.start == pytest.approx(6.5, abs=0.1)


def test_networks_learn_a_curved_sensor_and_its_noise():
    def sensor(depth):
        return depth + np.sin(depth)

    model = learn_measurement(pairs_of(sensor, 4000), seed=0)
    assert np.mean((model.mean - sensor(model.state)) ** 2) < 0.004
    assert model.noise_variance == pytest.approx(deviation(model.state) ** 2, rel=0.25)
    assert 0 < model.model_variance.mean() < 0.01 * model.noise_variance.mean()


def test_a_filter_with_learned_pairs_sees_through_an_unknown_sensor():
    def sensor(depth):
        return 1.0 + 0.8 * depth

    history, life = walks(40, 5, noise=0.7), readings(90, 6)
    expected = follow(fitted("crack_particles", CRACKS, history, noise=[0.7]), life)[0]

    def through_sensor(life):
        return life_of(life.ticks.age, sensor(life.ticks.values - 0.25))

    random, settings = np.random.default_rng(7), CrackParticles.Settings()
    depth = random.uniform(0, 7.5, 2000)
    pairs = np.column_stack([depth, sensor(random.normal(depth, 0.7))])
    learned = CrackParticles.learn(CRACKS, settings, History(tuple(map(through_sensor, history)), pairs))
    answers = follow(CrackParticles(CRACKS, settings, learned), through_sensor(life))[0]
    assert answers[:, 1:-1] == pytest.approx(expected[:, 1:-1], rel=0.1)


def test_the_analytic_model_can_be_kept_although_there_are_pairs():
    history = History(tuple(walks(5, 8)), pairs_of(lambda depth: depth))
    assert set(CrackParticles.learn(CRACKS, CrackParticles.Settings(measurement="analytic"), history)) == {
        "growth"
    }


@pytest.mark.parametrize(
    ("pairs", "message"),
    [
        (None, "--pairs"),
        (np.ones((50, 3)), "two columns"),
        (np.full((50, 2), np.nan), "has 0"),
        (np.ones((50, 2)), "more than one true state"),
    ],
)
def test_unusable_pairs_are_refused(pairs, message):
    with pytest.raises(CannotLearn, match=message):
        CrackParticles.learn(CRACKS, CrackParticles.Settings(measurement="learned"), History((), pairs))
