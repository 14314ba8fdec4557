import numpy as np
import pytest

from streamrul.channels import Channel, Context
from streamrul.distributions import probabilities_within
from streamrul.members.base import predict_lives
from tests.members.drawn_lives import fitted, life_of

COUNTS = Context((Channel("warnings"), Channel("noise")))


def daily(random, chance, days=60):
    """`chance(day, warned)` is that of failing by the next day."""
    counts = np.column_stack([random.random(days) < 0.03, random.poisson(1, days)])
    fatal = np.flatnonzero(random.random(days) < chance(np.arange(days), counts[:, 0]))
    last = fatal[0] + 1 if len(fatal) else days
    return life_of(np.arange(last + 1), np.vstack([counts[:last], [0, 0]]), failed=bool(len(fatal)))


def risk_by_tomorrow(chance):
    """The ticks of new lives, and the risk at each."""
    random = np.random.default_rng(0)
    member = fitted("hazard", COUNTS, [daily(random, chance) for _ in range(500)])
    lives = [daily(random, chance) for _ in range(200)]
    quantiles = np.concatenate([each[:-1] for each in predict_lives(member, lives)])
    days, warned = np.concatenate([np.c_[life.ticks.age, life.ticks.values[:, 0]][:-1] for life in lives]).T
    return days, warned > 0, probabilities_within(quantiles, np.ones(len(days)))


def test_a_warning_raises_the_risk_to_its_true_size():
    _, warned, risk = risk_by_tomorrow(lambda day, warned: np.where(warned, 0.6, 0.002))
    assert risk[warned].mean() == pytest.approx(0.6, rel=0.2)
    assert risk[~warned].mean() < 0.01


def test_failures_that_keep_to_a_calendar_are_expected_on_it():
    days, _, risk = risk_by_tomorrow(lambda day, warned: np.where(day % 10 == 9, 0.1, 0.0))
    assert risk[days % 10 == 9].mean() == pytest.approx(0.1, rel=0.3)
    assert risk[days % 10 < 8].mean() < 0.005
