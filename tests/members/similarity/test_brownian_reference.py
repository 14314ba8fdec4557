import numpy as np
import pytest

from streamrul.channels import Channel, Context
from streamrul.distributions import MEDIAN
from streamrul.errors import CannotLearn
from streamrul.members.base import predict_lives
from streamrul.members.similarity.brownian_reference import nearest_reference, time_to_threshold
from streamrul.members.similarity.reference_profiles import TOP, filter_drift
from tests.members.drawn_lives import fitted, life_of, rescaled, rising_to

KIND, MACHINES = "brownian_reference", rising_to(28.0, normal=-10.0)
HEIGHTS = np.arange(TOP + 1.0)


def noisy(seed, length=1800, power=2.0):
    ages = np.arange(length + 1.0)
    return life_of(
        ages, -12 + 40 * (ages / length) ** power + np.random.default_rng(seed).normal(0, 3, len(ages))
    )


@pytest.fixture(scope="module")
def member():
    return fitted(KIND, MACHINES, [noisy(1)])


def test_one_life_gives_a_hundred_rising_references(member):
    times = member.learned["times"]
    assert times.shape == (100, TOP + 1)
    assert (np.diff(times) >= 0).all()
    assert times[49] == pytest.approx(1800 * np.sqrt((2 + 38 * HEIGHTS / TOP) / 40), abs=80)
    fixed = fitted(KIND, MACHINES, [noisy(1)], reference="fixed")
    assert fixed.learned["times"].tolist() == [times[49].tolist()]


def test_the_drift_filter_matches_equations_8_to_10():
    profile = np.cumsum(np.random.default_rng(2).uniform(5, 40, TOP + 1))
    profile[[0, 7, 8]] = np.nan
    first, diffusion, noise = 0.03, 0.02, 1e-6
    drifts = np.empty(TOP + 1)
    filter_drift(profile, TOP + 1, np.array([first, diffusion, noise]), drifts)
    kept, drift, variance, expected = np.flatnonzero(np.isfinite(profile)), first, first**2, []
    for rise, gap in zip(np.diff(kept), np.diff(profile[kept]), strict=True):
        ahead = variance + noise * gap
        innovation = gap**2 * ahead + diffusion * gap
        drift += ahead * gap / innovation * (rise - drift * gap)
        variance = ahead - ahead * gap**2 / innovation * ahead
        expected.append(drift)
    assert drifts[kept[1:]] == pytest.approx(expected)


@pytest.mark.parametrize("tip", [1, 2, 10, 33, 60])
def test_the_nearest_reference_matches_equations_12_and_14(member, tip):
    times = member.learned["times"]
    profile = times[40] + 60 * np.sin(HEIGHTS / 20) + HEIGHTS
    profile[[0, 9, 31, 32]] = np.nan
    kept = np.isfinite(profile)
    window = profile[tip] - np.arange(51)
    window = window[window >= profile[1]]
    own = np.interp(window, profile[kept], HEIGHTS[kept])
    distances = [((own - np.interp(window, reference, HEIGHTS)) ** 2).sum() for reference in times]
    assert nearest_reference(times, profile, tip, 51, 1.0) == np.argmin(distances)


@pytest.mark.parametrize(
    ("level", "now", "drift"), [(3, 500.0, 0.02), (30, 1200.0, 0.07), (55, 1900.0, 0.058)]
)
def test_the_roll_out_matches_equations_15_to_20(member, level, now, drift):
    times, drifts = member.learned["times"][60], member.learned["drifts"][60]

    def drift_at(time):
        return drifts[times <= time][-1] if time >= times[0] else drifts[0]

    residual, height, steps = abs(drift - drift_at(now)), level, 0
    while height < TOP:
        height += drift_at(times[level] + steps) + residual
        steps += 1
    assert time_to_threshold(times, drifts, level, now, drift) == pytest.approx(steps, abs=1.5)


def test_it_follows_a_much_shorter_life_than_the_one_it_learned_from(member):
    life = noisy(3, length=1300)
    answers = predict_lives(member, [life])[0]
    assert answers[900:, MEDIAN] == pytest.approx(life.rul[900:], abs=150)


def test_a_falling_signal_in_another_unit_gives_the_same_answers(member):
    falling = Context((Channel("wear", direction=-1, threshold=5 - 0.028, normal=5.01),))
    other = fitted(KIND, falling, [rescaled(noisy(1), -0.001, 5)])
    expected = predict_lives(member, [noisy(4)])[0]
    assert predict_lives(other, [rescaled(noisy(4), -0.001, 5)])[0] == pytest.approx(expected, rel=1e-3)


def test_refuses_a_signal_that_starts_at_its_threshold():
    with pytest.raises(CannotLearn, match="starts at the threshold"):
        fitted(KIND, rising_to(1.0), [life_of(range(9), np.arange(9) + 1.0)])
