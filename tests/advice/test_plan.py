import numpy as np
import pytest
from scipy import stats

from streamrul.advice.plan import make_plan, time_behind
from streamrul.records import OUTLOOK
from tests.advice.lives import lognormal

LEAD = 15.0


def outlook_of(medians):
    outlook = np.zeros(len(medians), OUTLOOK)
    outlook["distribution"], outlook["mean"] = lognormal(medians), medians
    outlook["due"] = np.maximum(outlook["mean"] - LEAD, 0)
    outlook["replace"] = outlook["due"] == 0
    return outlook


@pytest.mark.parametrize(("assets", "failures_seen"), [(30, 50), (300, 50), (3000, 20)])
def test_the_intervals_hold_on_fleets_that_share_their_models_error(assets, failures_seen):
    random, held = np.random.default_rng(0), []
    for _ in range(150):
        medians = random.uniform(30, 100, assets)
        left = medians * np.exp(0.2 * (random.normal(0, failures_seen**-0.5) + random.normal(size=assets)))
        for period in make_plan(outlook_of(medians), np.zeros(assets), 20, failures_seen, 4).periods[1:]:
            failures = np.count_nonzero((period.start < left) & (left <= period.end))
            spares = np.count_nonzero(left - LEAD <= period.end)
            held.append(
                [
                    it.low <= count <= it.high
                    for it, count in ((period.failures, failures), (period.spares, spares))
                ]
            )
    assert np.mean(held, 0) == pytest.approx([0.8, 0.8], abs=0.07)


def test_the_expected_failures_are_the_sum_of_the_chances():
    medians = np.linspace(20, 90, 40)
    exact = np.diff(stats.lognorm(0.2, scale=medians[:, None]).cdf(np.arange(7) * 10).sum(0))
    plan = make_plan(outlook_of(medians), np.zeros(40), 10, 50)
    assert [period.failures.expected for period in plan.periods] == pytest.approx(exact, abs=0.05)


def test_assets_fall_due_by_their_advice_and_the_age_of_their_update():
    plan = make_plan(outlook_of([0, 10, 40, 40, 900, np.nan]), np.array([0, 0, 0, 10, 0, 0]), 10, 50, 3)
    assert plan.period_of.tolist() == [1, 1, 3, 2, 0, 0]
    assert [period.due for period in plan.periods] == [2, 1, 1]
    first = plan.periods[0]
    assert first.failures.expected == pytest.approx(0.5, abs=0.01)  # one has failed already
    assert first.replacements.low == 2
    total = sum(period.replacements.expected for period in plan.periods)
    assert plan.periods[-1].spares.expected == pytest.approx(total)


def test_an_empty_fleet_needs_nothing():
    assert make_plan(outlook_of([]), np.zeros(0), 10, 0).periods[0].spares == (0, 0, 0)


def test_one_wild_clock_does_not_age_the_fleet():
    time, stamped = np.array([100.0, 100, 90, 1e9, 5]), np.array([1, 1, 1, 1, 0], bool)
    assert time_behind(time, stamped).tolist() == [0, 0, 10, 0, 0]
