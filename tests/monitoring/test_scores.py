import asyncio
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from streamrul.engine.engine import Engine
from streamrul.monitoring.scores import Coverage, DriftWatch
from streamrul.records import FinishedLife, Trace


def life(asset, bias, failed=True, start=0.0):
    """100 long. The median is `bias` times the truth, but wild in the ends that are not scored."""
    age = np.arange(100.0)
    median = np.where((age < 10) | (age > 95), 1e4, bias * (100 - age))
    rul = median[:, None] * [0.75, 1, 1.25]
    return FinishedLife(asset, 0, failed, 100.0, Trace(start, False, age, age, age, rul, age, age))


def finish(watched, lives):
    watched.show("pumps", {one.asset: 0 for one in lives}, finished=lives)


async def score_of(watched, error):
    """The fleet's entry, once its rolling error has come to this, which only the last life may bring."""
    async with asyncio.timeout(120):
        while (entry := (await watched.json("api/fleets"))["fleets"][0])["error"] != pytest.approx(error):
            await asyncio.sleep(0.02)
    return entry


def use_model(watched, horizon):
    cold = watched.engines["pumps"].model
    model = replace(cold, horizon=horizon, summary={"error": 0.1, "coverage": 0.8})
    watched.monitor.set_model(Engine(watched.config.fleet("pumps"), model))


async def test_failures_are_scored_and_a_life_cut_short_says_nothing(watched):
    assert await watched.series("model_error_ratio") == {}
    finish(watched, [life("c", 1e20, failed=False), life("a", 1.1), life("b", 1.5)])
    assert (await score_of(watched, 0.3))["coverage"] == 0.5
    assert await watched.series("model_coverage_ratio", "fleet") == {"pumps": 0.5}
    assert await watched.series("lives_total", "outcome", fleet="pumps") == {"failed": 2, "censored": 1}
    finish(watched, [life(f"d{number}", 0.9) for number in range(50)])
    assert (await score_of(watched, 0.1))["coverage"] == pytest.approx(1)


@pytest.mark.parametrize(("scale", "expected"), [(1.0, 0.8), (0.3, 0.47)], ids=["sound", "dooming"])
def test_censored_lives_count_in_the_coverage(scale, expected):
    """Lives have a constant hazard, and most are replaced before they fail."""
    band, found = -scale * np.log1p(-np.array([[0.1, 0.5, 0.9]])), []
    for seed in range(8):
        random, coverage = np.random.default_rng(seed), Coverage()
        for end, stop in zip(
            random.exponential(1, 150), random.choice([0.12, 3.0], 150, p=[0.7, 0.3]), strict=True
        ):
            coverage.update(band, np.array([min(end, stop)]), end <= stop)
        found.append(coverage.get())
    assert np.mean(found) == pytest.approx(expected, abs=0.05)


async def test_new_models_clear_the_drift_and_are_not_blamed_for_old_predictions(watched):
    use_model(watched, 1e3)
    assert await watched.series("model_expected_error_ratio", "fleet") == {"pumps": 0.1}
    finish(watched, [*(life(f"a{number}", 1.6) for number in range(49)), life("last", 2.1)])
    assert (await score_of(watched, 0.61))["drift"]
    assert await watched.series("model_drift", "fleet") == {"pumps": 1, "wings": 0}
    old = [f"b{number}" for number in range(50)]
    watched.show("pumps", dict.fromkeys(old, 20), age=80)
    use_model(watched, 2e3)
    finish(watched, [life(asset, 1.7) for asset in old])
    assert not (await score_of(watched, 0.7))["drift"]
    finish(watched, [life(asset, 1.8, start=101) for asset in old])
    assert (await score_of(watched, 0.8))["drift"]


def alarms(watch, random, mean_error, lives):
    """Lives' errors scatter by a factor of two."""
    errors = mean_error * random.lognormal(-0.245, 0.7, lives)
    return [watch.update(error) or watch.drifting for error in errors]


@pytest.mark.parametrize("expected_error", [0.15, None])
@pytest.mark.parametrize("seed", range(5))
def test_drift_comes_with_a_lasting_rise_and_goes_with_it(expected_error, seed):
    watch, random = DriftWatch(expected_error), np.random.default_rng(seed)
    assert not any(alarms(watch, random, 0.15, 500))
    assert any(alarms(watch, random, 0.45, 25))
    assert all(alarms(watch, random, 0.45, 100))
    assert not alarms(watch, random, 0.15, 60)[-1]


def test_one_freak_life_is_no_drift():
    watch = DriftWatch(0.1)
    for error in [0.1, 1e6, 0.0, 0.1]:
        watch.update(error)
        assert not watch.drifting


def test_river_is_not_imported_at_start():
    script = "import sys, streamrul.monitoring.monitor; print('river' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"
