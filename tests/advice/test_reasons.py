"""Reasons, on a fleet whose causes are known."""

from functools import cache

import numpy as np
import pytest

from streamrul.config.load import parse_fleet
from streamrul.engine.engine import Engine
from streamrul.records import Event, Readings
from streamrul.training.fit import fit_fleet
from tests.fleets import make_fleet, series

CAUSES = ("vibration", "heat")
FLEET = parse_fleet("pumps", {"time_unit": "h", "signals": {"dust": {}, "vibration": {}, "heat": {}}})


def life(asset, cause, duration, seed, share=1.0):
    """One of two symptoms rises by 10 until the failure. Dust drifts further, and means nothing."""
    random, age = np.random.default_rng(seed), np.arange(0.0, share * duration + 1, 2)
    values = 20.0 + random.normal(0, 0.15, (len(age), 3))
    values[:, 0] += random.uniform(-0.4, 0.4) * age
    values[:, 1 + CAUSES.index(cause)] += 10 * (age / duration) ** 2
    events = np.where((age == age[-1]) & (share == 1.0), Event.FAILURE, Event.NONE)
    return Readings.of([asset] * len(age), age, values, events)


@cache
def model():
    lengths = np.repeat(np.arange(70, 170, 6), 2)
    past = [
        life(f"{CAUSES[at % 2]}-{length}", CAUSES[at % 2], length, at) for at, length in enumerate(lengths)
    ]
    return fit_fleet(FLEET, past)


def reasons_for(cause, duration, seed, share=0.8):
    engine = Engine(FLEET, model())
    engine.step(life("live", cause, duration, 100 + seed, share))
    return engine.trace("live", with_reasons=True).reasons


@pytest.mark.parametrize("cause", CAUSES)
@pytest.mark.parametrize("duration", [84, 100, 130, 150])
def test_the_true_cause_is_named_and_not_the_signal_that_moved_most(cause, duration):
    reasons = reasons_for(cause, duration, duration)
    first, *others = reasons["signals"]
    assert first["signal"] == cause and reasons["text"][0].startswith(f"{cause} is ")
    assert (first["change"], first["change_at_failure"]) == pytest.approx((6.4, 10), abs=0.9)
    assert all(abs(np.log(other["effect"])) < 0.3 * np.log(first["effect"]) for other in others)
    for similar in reasons["similar"]:
        assert similar["asset"].startswith(cause) and similar["failed"]
        assert similar["duration"] == pytest.approx(duration, rel=0.16)


@pytest.mark.parametrize("duration", [80, 160])
def test_the_pace_of_wear_is_measured_against_the_fleet(duration):
    assert reasons_for("heat", duration, 0)["wear"]["times_fleet"] == pytest.approx(118 / duration, rel=0.15)


def test_a_cold_start_explains_from_the_asset_alone_and_asking_changes_nothing():
    engine = Engine(make_fleet())
    engine.step(series(1 + 0.05 * np.arange(81) + 0.01 * (-1) ** np.arange(81)))
    before, reasons = engine.snapshot(["a"]), engine.trace("a", with_reasons=True).reasons
    assert reasons["signals"][0]["change"] == pytest.approx(4, abs=0.15)
    assert reasons["wear"]["rate"] == pytest.approx(0.05, rel=0.05)
    assert reasons["similar"] == [] and "past lives" not in " ".join(reasons["text"])
    assert engine.snapshot(["a"]) == before


@pytest.mark.parametrize("wear", [[1.0], [np.nan, np.nan], [1.0, 1.0, 1.0], [1.0, 9.0, 9.0, 9.0]])
def test_hardly_any_readings_still_get_an_answer(wear):
    for engine, values in ((Engine(make_fleet()), 2), (Engine(FLEET, model()), 3)):
        engine.step(
            Readings.of(["a"] * len(wear), range(len(wear)), np.tile(np.array(wear)[:, None], values))
        )
        reasons = engine.trace("a", with_reasons=True).reasons
        assert reasons is None or "nan" not in " ".join(reasons["text"])
