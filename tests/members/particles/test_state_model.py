import numpy as np
import pytest
from scipy import stats

from streamrul.channels import Channel, Context
from streamrul.distributions import LEVELS, MEDIAN
from streamrul.errors import CannotLearn, InputError
from streamrul.members.base import predict_lives
from streamrul.members.particles.state_model import StateModel
from tests.members.drawn_lives import life_of, rising_to
from tests.members.random_walks import follow, late

AGES = np.arange(0.0, 50.0, 5.0)
READINGS = 0.1 * AGES + np.random.default_rng(0).normal(0, 0.3, len(AGES))


class Walk(StateModel):
    def start(self, count, random):
        return random.normal(0, 0.2, (count, 1))

    def advance(self, states, dt, conditions, random):
        return states + random.normal(0.1 * conditions.get("load", 1.0) * dt, 0.1 * np.sqrt(dt), states.shape)

    def measure(self, states):
        return states[:, 0], 0.3


def make(model=Walk, context=None, **settings):
    return model(context or rising_to(10.0), model.Settings(**settings), {})


@pytest.mark.parametrize("time_step", [1.0, 0.5])
def test_it_agrees_with_a_kalman_filter_and_the_inverse_gaussian_at_any_time_step(time_step):
    mean, variance = 0.0, 0.2**2
    for dt, reading in zip(np.diff(AGES, prepend=0), READINGS, strict=True):
        mean, variance = mean + 0.1 * dt, variance + 0.01 * dt
        gain = variance / (variance + 0.3**2)
        mean, variance = mean + gain * (reading - mean), variance * (1 - gain)
    distance = 10 - np.random.default_rng(1).normal(mean, np.sqrt(variance), 100_000)
    times = stats.invgauss(0.1 / distance, scale=distance**2 / 0.01).rvs(random_state=2)
    quantiles = follow(make(particles=4000, time_step=time_step), life_of(AGES, READINGS))[0]
    assert quantiles[-1, 1:-1] == pytest.approx(np.quantile(times, LEVELS[1:-1]), rel=0.03)


@pytest.mark.parametrize("bad", [np.nan, 1e3, 1e300])
def test_a_nan_or_a_spike_is_passed_over(bad):
    spiked = follow(make(), life_of(AGES, np.where(AGES == 20, bad, READINGS)))[0]
    assert spiked[:, MEDIAN] == pytest.approx(follow(make(), life_of(AGES, READINGS))[0][:, MEDIAN], rel=0.05)


def test_an_asset_does_not_depend_on_the_others_in_its_batch():
    life, other = life_of(AGES, READINGS), life_of(AGES, READINGS + 0.5)
    assert np.array_equal(predict_lives(make(), [other, life])[1], predict_lives(make(), [life])[0])


def test_a_delayed_reading_counts_from_when_it_was_taken():
    delayed = late(life_of([0, 40], [0.0, 2.5]), [0, 20])
    on_time = life_of([0, 20, 40], [0.0, 2.5, np.nan])
    assert np.array_equal(follow(make(), delayed)[0][-1], follow(make(), on_time)[0][-1])


def test_conditions_reach_the_model_and_particles_that_last_never_fail():
    context = Context((*rising_to(10.0).channels, Channel("load", is_condition=True)))
    member = make(context=context, max_steps=200)
    assert follow(member, life_of([0], [[0.0, 2.0]]))[0][0, MEDIAN] == pytest.approx(50, rel=0.05)
    assert np.isposinf(follow(member, life_of([0], [[0.0, 0.0]]))[0]).all()


def test_a_signal_with_no_threshold_needs_has_failed():
    class Hidden(Walk):
        def has_failed(self, states):
            return states[:, 0] > 5

    context = Context((Channel("wear"),))
    with pytest.raises(CannotLearn, match="needs fails_above"):
        make(Walk, context, signal="wear")
    median = follow(make(Hidden, context, signal="wear"), life_of([0], [0.0]))[0][0, MEDIAN]
    assert median == pytest.approx(50, rel=0.05)


@pytest.mark.parametrize(
    ("method", "mistake"),
    [
        ("start", lambda self, count, random: np.zeros(count)),
        ("advance", lambda self, states, dt, conditions, random: None),
        ("measure", lambda self, states: states[:, 0]),
        ("has_failed", lambda self, states: False),
    ],
)
def test_a_method_that_returns_the_wrong_shape_is_named_at_start_up(method, mistake):
    with pytest.raises(InputError, match=f"Mine.{method} must return"):
        make(type("Mine", (Walk,), {method: mistake})).layout()
