import numpy as np
import pytest

from streamrul.arrays import allocate
from streamrul.config.fleet import Fusion
from streamrul.distributions import MEDIAN, NORMAL_SCORES
from streamrul.errors import InputError
from streamrul.fusion.nearest_patterns import NearestPatterns
from streamrul.fusion.pooling import POOLS, pool
from streamrul.history import History
from tests.members.drawn_lives import HEATED, heated, nearest_stretches

RNG = np.random.default_rng(1)
PAST, NEW, CENSORED = [heated(RNG) for _ in range(6)], heated(RNG), heated(RNG, stop=30)


def three_members(life):
    """Good early, good late, and always late by 9."""
    errors = np.column_stack([0.2 * life.ticks.age, -0.2 * life.rul, np.full(len(life.rul), 9.0)])
    return (life.rul[:, None] + errors + RNG.normal(0, 1, errors.shape))[:, :, None] + 0.1 * NORMAL_SCORES


PREDICTED, SAID = [three_members(life) for life in PAST], three_members(NEW)


def weighed(predicted=PREDICTED, **settings):
    fusion, history = Fusion(window=5, **settings), History((CENSORED, *PAST))
    learned = NearestPatterns.learn(HEATED, fusion, history, [three_members(CENSORED), *predicted])
    weigher, weights, bias = NearestPatterns(HEATED, fusion, learned), *np.ones((2, *SAID.shape[:2]))
    weigher.step(allocate(weigher.layout(), 1), NEW.ticks, SAID, weights, bias)
    return weights, bias


def local_errors(tick):
    distances, ends = nearest_stretches(NEW, tick, PAST, 5)
    errors = [PREDICTED[at][end, :, MEDIAN] - PAST[at].rul[end] for at, end in enumerate(ends)]
    return np.array(errors)[np.argsort(distances)]


@pytest.mark.parametrize("rule", ["inverse_error", "log_inverse_error", "borda", "auto"])
def test_matches_equations_8_to_15(rule):
    weights, bias = weighed(rule=rule)
    fused = pool(POOLS.index("average"), SAID, weights, bias, np.full(len(SAID), 1e3))
    for tick in range(0, len(SAID) - 10, 13):
        errors = local_errors(tick)
        mae = np.abs(errors).mean(0)
        by_rule = {"inverse_error": 1 / mae, "borda": np.argsort(np.argsort(-mae)) + 1}
        expected = by_rule.get(rule, np.log(np.abs(errors).max() / mae))
        assert weights[tick] == pytest.approx(expected / expected.sum())
        assert bias[tick] == pytest.approx(errors.mean(0))
        assert fused[tick, MEDIAN] == pytest.approx(
            np.average(SAID[tick, :, MEDIAN] - errors.mean(0), weights=expected)
        )


def test_neighbours_keeps_only_the_nearest_lives():
    assert weighed(neighbours=2)[1][40] == pytest.approx(local_errors(40)[:2].mean(0))


def test_bias_can_be_turned_off():
    weights, bias = weighed(bias=False)
    assert not bias.any() and (weights == weighed()[0]).all()


def test_a_member_that_was_always_silent_gets_no_weight():
    weights, bias = weighed([np.where(np.arange(3)[:, None] == 1, np.nan, said) for said in PREDICTED])
    assert not weights[:, 1].any() and not bias[:, 1].any() and weights[:, [0, 2]].all()


def test_refuses_a_rule_it_does_not_have():
    with pytest.raises(InputError, match=r"weighs by inverse_error, .* not 'stacking'"):
        weighed(rule="stacking")
