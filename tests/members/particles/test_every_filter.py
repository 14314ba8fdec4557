"""What both compiled particle filters must do."""

import numpy as np
import pytest

from streamrul.channels import Channel, Context
from streamrul.distributions import HIGH, LOW, MEDIAN
from streamrul.errors import CannotLearn
from streamrul.members.base import predict_lives
from tests.members.drawn_lives import fitted, life_of, rising_to
from tests.members.random_walks import follow, late, walks

SETTINGS = {"particles": {}, "crack_particles": {"noise": [0.5]}}
AGES = np.arange(61.0)
READINGS = 0.75 + 0.045 * AGES + np.random.default_rng(0).normal(0, 0.5, len(AGES))
PUBLISHED = slice(1, -1)


@pytest.fixture(scope="module", params=SETTINGS)
def kind(request):
    return request.param


@pytest.fixture(scope="module")
def member(kind):
    return fitted(kind, rising_to(7.25), walks(60, 1), particles=8192, **SETTINGS[kind])


def last(member, life):
    return follow(member, life)[0][-1, PUBLISHED]


def changed(at, values):
    readings = READINGS.copy()
    readings[at] = values
    return life_of(AGES, readings)


@pytest.mark.parametrize("bad", [np.nan, np.inf, 50.0, -1e5, 1e14, 1e29])
def test_weights_survive_a_nan_and_a_huge_spike(member, bad):
    quantiles, state = follow(member, changed([30, 31], bad))
    assert np.isfinite(state["cloud"]).all() and np.isfinite(quantiles).all()
    expected = follow(member, changed([30, 31], np.nan))[0]
    assert quantiles[30:, PUBLISHED] == pytest.approx(expected[30:, PUBLISHED], rel=0.05)


@pytest.mark.parametrize("bad", [500.0, -500.0])
def test_it_recovers_from_a_spike_in_the_first_reading(member, bad):
    assert last(member, changed(0, bad)) == pytest.approx(last(member, life_of(AGES, READINGS)), rel=0.1)


def test_a_lasting_jump_is_followed(member):
    jumped = life_of(AGES[:20], np.r_[READINGS[:10], np.full(10, 6.5)])
    assert follow(member, jumped)[0][-1, MEDIAN] < 25


def test_halving_the_time_step_leaves_the_distribution_as_it_was(member):
    between = np.insert(READINGS, np.arange(1, len(AGES)), np.nan)
    halved = last(member, life_of(np.arange(0, 60.5, 0.5), between))
    assert halved == pytest.approx(last(member, life_of(AGES, READINGS)), rel=0.03)


def test_noise_grows_with_time_and_not_with_the_number_of_steps(member):
    """Readings so implausible that they are passed over still move the filter on, in steps of their own."""
    stepped = last(member, life_of([*AGES, 70, 80, 90], [*READINGS, 100, 100, 5.0]))
    assert stepped == pytest.approx(last(member, life_of([*AGES, 90], [*READINGS, 5.0])), rel=0.04)


def test_between_measurements_it_counts_down_but_never_to_zero(member):
    ages = np.arange(400.0)
    medians = follow(member, life_of(ages, np.r_[READINGS, np.full(339, np.nan)]))[0][:, MEDIAN]
    assert medians[70] == pytest.approx(medians[60] - 10, abs=0.5)
    assert 1 < medians[-1] < medians[100]


def test_a_delayed_reading_counts_from_when_it_was_taken(member):
    on_time = life_of([0, 40, 70], [0.75, 3.5, np.nan])
    delayed = late(life_of([0, 40, 70], [0.75, np.nan, 3.5]), [0, 0, 30])
    assert last(member, delayed) == pytest.approx(last(member, on_time), rel=0.03)


def test_a_reading_older_than_the_newest_still_counts(member):
    in_order = last(member, life_of([0, 50, 60], [0.75, 4.3, 3.4]))
    swapped = last(member, late(life_of([0, 60, 60], [0.75, 3.4, 4.3]), [0, 0, 10]))
    without = last(member, life_of([0, 60], [0.75, 3.4]))
    assert abs(swapped[3] - in_order[3]) < 0.35 * abs(without[3] - in_order[3])


def test_the_80_percent_interval_holds_80_percent(kind):
    member = fitted(kind, rising_to(7.25), walks(60, 1), **SETTINGS[kind])
    lives = walks(200, 2)
    inside = [
        ((answers[:, LOW] <= life.rul) & (life.rul <= answers[:, HIGH]))[20:70]
        for life, answers in zip(lives, predict_lives(member, lives), strict=True)
    ]
    assert np.concatenate(inside).mean() == pytest.approx(0.8, abs=0.07)


def test_a_falling_signal_is_a_mirrored_rising_one(kind, member):
    falling = Context((Channel("wear", direction=-1, threshold=-7.25),))
    history = [life_of(life.ticks.age, -life.ticks.values) for life in walks(60, 1)]
    mirrored = fitted(kind, falling, history, particles=8192, **SETTINGS[kind])
    expected = last(member, life_of(AGES, READINGS))
    assert last(mirrored, life_of(AGES, -READINGS)) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    "values",
    [np.full(20, np.nan), np.full(20, 1.0), np.linspace(5, 1, 20)],
    ids=["absent", "flat", "healing"],
)
def test_a_history_with_no_wear_is_refused(kind, values):
    with pytest.raises(CannotLearn):
        fitted(kind, rising_to(7.25), [life_of(np.arange(20), values, failed=False)])
