"""Models and snapshots stored by each release must open, and carry on where they stopped."""

import json
from pathlib import Path

import numpy as np
import pytest

from streamrul.config.load import load_config
from streamrul.engine.engine import Engine
from streamrul.formats.messages.finished_lives import decode_lives
from streamrul.records import Event, Readings
from streamrul.training.store import load_models

FOLDER = Path(__file__).parents[1] / "fixtures" / "format-1"
FLEETS = load_config(FOLDER / "config.toml", {}).fleets
STORED = json.loads((FOLDER / "expected.json").read_text())


@pytest.mark.parametrize("with_models", [True, False], ids=["its models", "cold"])
@pytest.mark.parametrize("name", FLEETS)
def test_format_1(name, with_models):
    fleet, expected = FLEETS[name], STORED[name]
    engine = Engine(fleet, load_models(FOLDER / "models", [fleet])[name] if with_models else None)
    assert not engine.restore({"pump-0": (FOLDER / f"{name}.snapshot").read_bytes()}).refused
    updates = engine.step(Readings.of(["pump-0"] * len(STORED["time"]), STORED["time"], STORED["values"]))
    assert (updates.life[-1], updates.seq[-1], updates.age[-1]) == (
        expected["life"],
        expected["seq"],
        expected["age"],
    )
    if with_models:
        assert updates.model == expected["model"]
        # Particle filters turn another CPU's rounding into other draws.
        np.testing.assert_allclose(updates.member_rul[-1], expected["members"], rtol=0.1)
        np.testing.assert_allclose(updates.quantiles[-1], expected["quantiles"], rtol=0.05)


def test_a_finished_life_of_format_1_is_history_again():
    message = (FOLDER / "finished-life.json").read_bytes()
    stored, readings = json.loads(message), decode_lives([message], FLEETS["pumps"])
    assert readings.time.tolist() == stored["ages"] and readings.time[-1] == stored["duration"]
    np.testing.assert_array_equal(readings.values.T, np.array([*stored["signals"].values()], float))
    assert np.flatnonzero(readings.event).tolist() == [len(readings) - 1]
    assert readings.event[-1] == Event.FAILURE
