import numpy as np
import pytest
from scipy import stats

from streamrul.advice.adviser import LAYOUT, Adviser
from streamrul.advice.rehearsal import rehearse
from streamrul.arrays import allocate
from tests.advice.lives import advise, drawn, lognormal, terms

REHEARSAL = rehearse(*drawn(60, 0))._asdict()
both_ways = pytest.mark.parametrize("rehearsal", [REHEARSAL, {}], ids=["learned", "cold"])


@pytest.mark.parametrize("given", [terms(3), terms(10), terms(10, notice=15)])
def test_cold_it_acts_when_the_exact_cost_rate_says_so(given):
    age = np.arange(0, 200, 0.1)
    says = advise(Adviser(given, {}), age, lognormal(200 - age))["replace"]

    def rate(at, after):
        left, times = stats.lognorm(0.2, scale=200 - at), np.linspace(0, after, 50)
        return (1 + (given.ratio - 1) * left.cdf(after)) / (at + np.trapezoid(left.sf(times), times))

    exact = next(
        at for at in range(140, 200) if rate(at, given.notice) < rate(at, given.notice + given.every)
    )
    assert exact - 4 < age[says][0] <= exact  # a little sooner: the published tails are heavier


@pytest.mark.parametrize("ratio", [3, 100])
def test_cold_it_never_replaces_what_does_not_age(ratio):
    exponential = stats.expon(scale=5000).ppf([0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99])
    assert not advise(Adviser(terms(ratio), {}), np.arange(40.0), np.tile(exponential, (40, 1)))[
        "replace"
    ].any()


def test_cold_it_waits_out_a_vague_estimate_early_in_life_but_not_late():
    def says(age, spread):
        return advise(Adviser(terms(), {}), [age], lognormal([6], spread))["replace"]

    assert says(3, 0.2) and not says(3, 1.0) and says(100, 1.0)


def test_cold_it_allows_for_updates_that_are_rarer_than_chances():
    age = np.arange(0.0, 200, 30)
    assert advise(Adviser(terms(every=1), {}), age, lognormal(200 - age))["replace"][-1]


@both_ways
def test_a_wavering_estimate_turns_the_advice_once_in_each_life(rehearsal):
    age = np.tile(np.arange(200.0), 2)
    median = (200 - age) * np.exp(np.random.default_rng(0).normal(0, 0.3, 400))
    says = advise(Adviser(terms(), rehearsal), age, lognormal(median), np.repeat([0, 1], 200))["replace"]
    assert np.flatnonzero(np.diff(says))[1::2].tolist() == [199]
    assert says[[199, 399]].all() and not says[:150].any()


@both_ways
def test_the_time_until_it_turns_is_about_right(rehearsal):
    age = np.arange(200.0)
    outlook = advise(Adviser(terms(), rehearsal), age, lognormal(200 - age))
    assert outlook["due"] == pytest.approx(np.maximum(age[outlook["replace"]][0] - age, 0), abs=4)


@both_ways
def test_it_is_withdrawn_by_a_repair_or_by_outliving_it(rehearsal):
    age, adviser = np.arange(100.0, 130), Adviser(terms(), rehearsal)
    false_alarm = lognormal(np.where(age == 105, 8, 150))
    assert age[advise(adviser, age, false_alarm)["replace"]].tolist() == list(range(105, 122))
    assert age[advise(adviser, age, false_alarm, is_update=age != 108)["replace"]].tolist() == [105, 106, 107]


@both_ways
def test_it_outlasts_new_models_but_not_new_costs(rehearsal):
    state = allocate(LAYOUT, 1)
    assert advise(Adviser(terms(), REHEARSAL), [150], lognormal([12]), state=state)["replace"]
    assert advise(Adviser(terms(), rehearsal), [151], lognormal([40]), state=state)["replace"]
    assert not advise(Adviser(terms(3), rehearsal), [152], lognormal([40]), state=state)["replace"]


@both_ways
def test_no_rul_means_run_and_a_failure_means_replace(rehearsal):
    outlook = advise(Adviser(terms(1), rehearsal), [0, 1], lognormal([np.nan, 0]))
    assert outlook["replace"].tolist() == [False, True]
    np.testing.assert_equal(outlook["due"], [np.nan, 0])
