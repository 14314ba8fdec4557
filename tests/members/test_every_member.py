"""What every registered member must do, through the real engine."""

import tracemalloc

import numpy as np
import pytest

from streamrul.arrays import allocate, section
from streamrul.conditioning.scaling import context_of
from streamrul.distributions import LEVELS
from streamrul.engine.engine import Engine
from streamrul.evaluation.backtest import error_of, predict
from streamrul.history import stack
from streamrul.members.base import predict_lives
from streamrul.members.registry import KINDS, resolve
from streamrul.records import Flag
from streamrul.training.history import segment
from tests.fleets import fitted, make_readings, moved, published, series

pytestmark = pytest.mark.parametrize("kind", KINDS)
# Those that do not follow the wear closely, or that assume another shape of curve than this fleet's.
MOST_ERROR = {
    "lifetime": 0.33,
    "hazard": 0.33,
    "trend": 0.28,
    "particles": 0.26,
    "semi_markov": 0.21,
    "crack_particles": 0.19,
    "fuzzy_similarity": 0.16,
    "brownian_reference": 0.15,
    "bayesian_exponential": 0.15,
}


def assert_sound(updates, answers=0.5):
    quantiles = updates.member_quantiles[:, 0]
    spoke = ~np.isnan(quantiles).all(1)
    assert not (updates.flags & Flag.MEMBER_FAILED).any()
    assert spoke.mean() >= answers
    assert np.isfinite(quantiles[spoke]).all()
    assert (quantiles[spoke] >= 0).all()
    assert (np.diff(quantiles[spoke]) >= 0).all()


@pytest.mark.parametrize("direction", [1, -1])
def test_quantiles_are_ordered_finite_and_near_the_truth(kind, direction):
    fleet, model = fitted(kind, direction)
    live = make_readings(6, 1, direction)
    assert_sound(Engine(fleet, model).step(live))
    assert error_of(predict(fleet, model, [live]), kind) < MOST_ERROR.get(kind, 0.06)


def test_missing_values(kind):
    engine = Engine(*fitted(kind))
    assert_sound(engine.step(make_readings(4, 2, missing=0.4)))
    assert_sound(engine.step(series(np.full(20, np.nan))), answers=0)


def test_irregular_and_zero_steps(kind):
    random = np.random.default_rng(3)
    times = np.cumsum(random.choice([0.0, 1e-6, 0.1, 1.0, 4.0], 90))
    wear = 1 + 6 * (times / 110) ** 1.3 + random.normal(0, 0.1, len(times))
    assert_sound(Engine(*fitted(kind)).step(series(wear, times)))


@pytest.mark.parametrize(
    "wear",
    [
        np.full(600, 1.0),
        np.linspace(1, -50, 100),
        np.linspace(6, 60, 100),
        np.r_[np.linspace(1, 3, 40), [1e20] * 5, np.linspace(3, 6, 40)],
    ],
    ids=["flat far beyond any life", "recovering", "far past the limit", "absurd values"],
)
def test_assets_unlike_the_history(kind, wear):
    assert_sound(Engine(*fitted(kind)).step(series(wear)), answers=0)


def test_batches_do_not_matter(kind):
    live = make_readings(3, 4, missing=0.1)
    assert published(Engine(*fitted(kind)), live, 7) == published(Engine(*fitted(kind)), live)


def test_snapshot_and_restore(kind):
    live, engine = make_readings(3, 5, missing=0.1), Engine(*fitted(kind))
    engine.step(live.take(slice(150)))
    successor, restored = moved(engine)
    assert len(restored.exact) == 3
    rest = live.take(slice(150, None))
    assert published(successor, rest) == published(engine, rest)


def test_a_new_life_owes_nothing_to_the_last(kind):
    fleet, model = fitted(kind)
    member_class, settings = resolve(kind, {})
    member = member_class(
        context_of(fleet, model.scaling(fleet)), settings, section(f"member/{kind}", model.arrays)
    )
    lives = segment(fleet, [make_readings(2, 6)]).lives
    ticks = stack(lives)
    in_one_row = np.full((len(ticks.row), len(LEVELS)), np.nan)
    member.step(allocate(member.layout(), 1), ticks._replace(row=np.zeros_like(ticks.row)), in_one_row)
    np.testing.assert_array_equal(in_one_row, np.concatenate(predict_lives(member, lives)))


def test_memory_does_not_grow_with_age(kind):
    engine = Engine(*fitted(kind))
    times = np.arange(5500) / 60
    live = series(1 + 6 * (times / 100) ** 1.3 + np.random.default_rng(7).normal(0, 0.1, len(times)), times)
    engine.step(live.take(slice(500)))
    tracemalloc.start()
    engine.step(live.take(slice(500, None)))
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert kept < 20_000  # half of what one number per tick would take
