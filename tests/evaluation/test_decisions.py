import numpy as np
import pytest

from streamrul.advice.rehearsal import rehearse
from streamrul.evaluation.decisions import RATIOS, Course, Trial, compare, outcome_of, outcomes
from streamrul.evaluation.verdict import cost_rows, headline
from streamrul.records import OUTLOOK
from tests.advice.lives import drawn, lognormal, terms


def course(duration, failed=True, born=0.0, predicted=None):
    """Its indicator rises evenly from 0 to 1."""
    age = np.arange(0.0, duration, 0.5)
    outlook = np.zeros(len(age), OUTLOOK)
    outlook["distribution"] = lognormal(duration - age) if predicted is None else predicted
    outlook["watched"], outlook["mean"] = outlook["distribution"][:, [1, 4]].T
    return Course(born, duration, failed, age, age / duration, outlook)


def test_costs_are_those_worked_out_by_hand():
    lives = [course(100), course(100), course(100, born=3), course(50, False), course(50, False)]
    found = outcome_of(lives, np.array([71, 91, 91, 33, np.inf]), terms(notice=2))
    assert found.used.tolist() == [82, 100, 99, 42, 50]
    assert found.cost.tolist() == [1, 10, 1, 1, 0]
    np.testing.assert_equal(
        [found.unused, found.warning], [[18, 0, 1, np.nan, np.nan], [29, 9, 9, np.nan, np.nan]]
    )
    assert found.rate == 13 / 373


def test_foresight_takes_the_last_chance_and_baselines_come_from_the_training_lives():
    training, held_out = [course(200), course(210)], [course(100), course(305), course(70, False)]
    found = outcomes([Trial(training, held_out, {}, 1)], terms())
    assert found["perfect"].used.tolist() == [90, 300, 70]
    assert found["fixed_age"].used.tolist() == [100, 190, 70]
    assert found["fixed_limit"].used.tolist() == [100, 290, 70]
    assert found["run_to_failure"].cost.tolist() == [10, 10, 0]
    assert "fixed_limit" not in outcomes([Trial(training, held_out, {}, 0)], terms())


def test_the_comparison_ranks_the_policies_at_every_ratio():
    past, fresh = drawn(60, 0), drawn(60, 1)
    training, held_out = (
        [course(life.duration, predicted=predicted) for life, predicted in zip(*each, strict=True)]
        for each in (past, fresh)
    )
    decisions = compare([Trial(training, held_out, rehearse(*past)._asdict(), 0)], terms(), False)
    excess, advice = decisions.excess_by_ratio, decisions.costs["advice"]
    assert excess["advice"][RATIOS.index(10)] == advice.excess
    assert np.all(np.diff([excess[name] for name in ("perfect", "advice", "fixed_age")], axis=0) > 0)
    lengths = np.array([life.duration for life in held_out])
    worst = decisions.costs["run_to_failure"]
    assert worst.rate == pytest.approx(10 / lengths.mean())
    assert (worst.high - worst.low) / worst.rate == pytest.approx(
        2 * 1.645 * lengths.std() / lengths.mean() / 60**0.5, rel=0.1
    )
    assert f"{1 - advice.rate / worst.rate:.0%} less than running to failure" in headline(decisions)
    assert cost_rows(decisions)[1][:2] == ["Run to failure", f"{1000 * worst.rate:.1f}"]
