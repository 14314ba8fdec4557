"""The stops to come, against the clock time that simulated patterns really take."""

import numpy as np
import pytest

from streamrul.arrays import allocate
from streamrul.conditioning.lives import MARK
from streamrul.distributions import HIGH, LEVELS, LOW, MEDIAN
from streamrul.engine import usage
from streamrul.engine.projection import project
from streamrul.engine.usage import FleetUse, Lengths
from streamrul.records import Flag
from streamrul.ticks import Ticks
from streamrul.training.stops import fleet_use

HOURS = np.arange(24 * 70)


def projected(running, needed, fleet=FleetUse()):  # noqa: B008
    """At each hour: the quantiles for an exact running time, and the clock time that it really takes."""
    count = len(running)
    marks, empty = np.zeros(count, MARK), np.zeros((count, 0))
    marks["is_update"], marks["time"], marks["flags"] = True, np.arange(count), ~running * Flag.STOPPED
    marks["stood"][1:] = ~running[:-1]
    age = np.cumsum(running) - running * 1.0
    ticks = Ticks(
        np.zeros(count, int), np.arange(count), age, age, empty, empty, age, age, np.zeros(count, np.uint64)
    )
    quantiles = np.full((count, len(LEVELS)), needed)
    project(fleet, *allocate(usage.LAYOUT, 1).values(), ticks, marks, quantiles)
    return quantiles, np.searchsorted(age, age + needed) - np.arange(count) - needed % 1


@pytest.mark.parametrize("needed", [3.5, 30.5, 200.5])
@pytest.mark.parametrize(
    "running",
    [HOURS % 24 < 16, (HOURS % 24 < 16) & (HOURS % 168 < 120)],
    ids=["shifts", "shifts and weekends"],
)
def test_a_regular_pattern_is_followed_to_the_hour(running, needed):
    quantiles, truth = projected(running, needed)
    known = slice(24 * 21, 24 * 42)
    assert np.median(np.abs(quantiles[known, MEDIAN] / truth[known] - 1)) < 0.01
    assert np.abs(quantiles[known, MEDIAN] / truth[known] - 1).mean() < 0.05


@pytest.mark.parametrize("needed", [40.5, 300.5])
def test_random_stops_are_covered(needed):
    random, held = np.random.default_rng(0), []
    for _ in range(40):
        lengths = np.ceil(random.exponential([20, 10], (200, 2))).astype(int).ravel()
        quantiles, truth = projected(np.repeat(np.arange(400) % 2 == 0, lengths)[:2500], needed)
        held += list(((quantiles[:, LOW] <= truth) & (truth <= quantiles[:, HIGH]))[400:1500])
    assert 0.7 < np.mean(held) < 0.9


def test_a_new_asset_is_taken_to_stop_as_its_fleet_did_until_it_does_not():
    fleet = FleetUse(Lengths(16.0, 1.0, 0.1), Lengths(8.0, 1.0, 0.1))
    quantiles, _ = projected(HOURS >= 0, 100.0, fleet)
    assert quantiles[[0, -1], MEDIAN] == pytest.approx([150, 100], rel=0.02)


def test_one_long_lay_up_is_no_pattern():
    quantiles, _ = projected((HOURS < 150) | (HOURS > 700), 100.0)
    assert quantiles[720, MEDIAN] == pytest.approx(100) and quantiles[600, MEDIAN] > 200


def test_where_each_asset_stopped_once_no_second_stop_is_added():
    uses, cycles, sums = allocate(usage.LAYOUT, 30).values()
    uses["cycles"], uses["run"], cycles[:, 0] = 1, 600, (400, 500)
    quantiles, _ = projected((HOURS < 400) | (HOURS >= 900), 300.5, fleet_use(uses, cycles, sums))
    assert quantiles[100, MEDIAN] > 350 and quantiles[1000, MEDIAN] == pytest.approx(300.5, rel=0.03)
