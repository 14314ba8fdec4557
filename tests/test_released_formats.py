"""Models and snapshots stored by each release must open, and carry on where they stopped."""

import json
from pathlib import Path

import numpy as np
import pytest

from streamrul.config.load import load_config
from streamrul.engine.engine import Engine
from streamrul.records import Readings
from streamrul.training.store import load_models

FOLDER = Path(__file__).parent / "fixtures" / "format-1"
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
