import numpy as np
import pytest

from streamrul.advice.limit import choose_limit, expected_outcome
from streamrul.advice.rehearsal import rehearse
from tests.advice.lives import drawn, life_of, lognormal, terms


def played_out(lives, predictions, limit, given):
    """The cost per unit of life, by walking through the chances to act at many phases."""
    cost = used = 0.0
    for life, predicted in zip(lives, predictions, strict=True):
        reached = life.ticks.age[predicted[:, 1] <= limit]
        for phase in np.arange(0.05, 1, 0.1) * given.every:
            chances = np.arange(phase, 400, given.every)
            done = chances[chances >= reached[0]][0] + given.notice if len(reached) else np.inf
            cost += given.planned_cost if done < life.duration else given.failure_cost
            used += min(done, life.duration)
    return cost / used


def limit_of(history, given):
    return choose_limit(rehearse(*history), given)


@pytest.mark.parametrize(
    ("given", "bias"), [(terms(), 1.0), (terms(3), 0.6), (terms(100), 1.5), (terms(notice=25), 1.0)]
)
def test_the_limit_is_nearly_the_best_for_new_lives_however_biased_the_predictions(given, bias):
    chosen, fresh = limit_of(drawn(80, 0, bias=bias), given).p05, drawn(300, 1, bias=bias)
    best = min(played_out(*fresh, chosen * factor, given) for factor in np.geomspace(0.6, 1.5, 9))
    assert played_out(*fresh, chosen, given) < 1.04 * best


def test_the_expected_outcome_is_the_mean_over_waits():
    advised, waits = np.array([0.0, 80, 88, 94, 97, np.inf]), np.linspace(0, 10, 100_001)
    done = advised[:, None] + 4 + waits
    in_time, until = expected_outcome(advised, np.full(6, 100.0), terms(notice=4))
    assert in_time == pytest.approx((done < 100).mean(1), abs=1e-4)
    assert until == pytest.approx(np.minimum(done, 100).mean(1), abs=1e-4)


def test_dearer_failures_longer_waits_and_shorter_histories_call_for_earlier_work():
    history = drawn(200, 0)
    usual = limit_of(history, terms()).p05
    assert limit_of(history, terms(2)).p05 < usual < limit_of(history, terms(100)).p05
    assert limit_of(history, terms(notice=10)).p05 > 1.5 * usual
    assert np.median([limit_of(drawn(4, seed), terms()).p05 for seed in range(9)]) > 1.1 * usual
    assert limit_of(drawn(2, 0), terms()) is None


def test_a_plant_that_replaced_just_in_time_does_not_teach_that_waiting_is_free():
    # Its only failures are the five that came while all looked well.
    lives, predictions = drawn(100, 0, stop_at=18)
    age = np.arange(60.0)
    lives += [life_of(age, 60, True)] * 5
    predictions += [lognormal(200 - age)] * 5
    chosen, fresh = limit_of((lives, predictions), terms()).p05, drawn(200, 1)
    assert played_out(*fresh, chosen, terms()) < 0.2 * played_out(*fresh, 0.0, terms())


def test_survivors_show_that_a_warning_is_mostly_false():
    age = np.arange(100.0)
    warned = lognormal(np.where(age < 50, 5000, 300), 1.5)
    failures = [life_of(age, 100, True)] * 10, [warned] * 10
    healthy = [life_of(age, 99, False)] * 500, [lognormal(np.full(100, 5000), 1.5)] * 500
    survivors = [life_of(age, 99, False)] * 300, [warned] * 300

    def acts(*groups):
        history = [[entry for group in groups for entry in group[part]] for part in (0, 1)]
        limit = limit_of(history, terms()).p05
        assert limit < warned[0, 1]
        return limit >= warned[-1, 1]

    assert acts(failures, healthy)
    assert not acts(failures, healthy, survivors)
