"""Notices, and both kinds of message against their published schemas."""

from functools import cache
from pathlib import Path

import numpy as np
import orjson
import pytest
from jsonschema import Draft202012Validator, FormatChecker

from streamrul.engine.engine import Engine
from streamrul.formats.output.json_lines import encode_updates
from streamrul.formats.output.notices import encode_notices, notices_of
from streamrul.records import Fault, Flag
from tests.fleets import fitted, make_fleet, make_readings, moved

SCHEMAS = Path(__file__).parents[3] / "docs/schemas"
KEYS = {
    "maintenance": {"planned_cost": 1, "failure_cost": 10, "every": 5},
    "horizons": [10],
    "signals": {"wear": {"fails_above": 7.0, "valid": [-5, 50]}, "load": {"role": "condition"}},
}


@cache
def readings():
    """Three pumps with two lives each. The first has a spell of impossible readings."""
    made = make_readings(3, 7, lives=2)
    made.values[(np.array(made.assets) == "pump-0") & (made.time > 30) & (made.time < 40), 0] = 999.0
    return made


def run(engine, batch, given=None, restart=False):
    given, updates, notices = given or readings(), [], []
    for start in range(0, len(given), batch):
        stepped = engine.step(given.take(slice(start, start + batch)))
        updates += encode_updates(stepped)
        notices += encode_notices(notices_of(stepped, engine.explain))
        engine = moved(engine)[0] if restart else engine
    return list(map(orjson.loads, updates)), list(map(orjson.loads, notices))


def engine_of(is_fitted, **keys):
    return Engine(make_fleet(**KEYS | keys), fitted()[1] if is_fitted else None)


@pytest.mark.parametrize("is_fitted", [False, True])
def test_there_is_one_notice_for_each_change_whatever_the_batches_and_restarts(is_fitted):
    updates, notices = run(engine_of(is_fitted), 10_000)
    said, expected = {}, []
    for update in updates:
        now = {"action": update["advice"]["action"], "sensor_faults": update.get("sensor_faults", {})}
        before = said.get(update["asset"], {"action": "run", "sensor_faults": {}})
        if now != before:
            expected.append((update["asset"], update["seq"], update["rul"], before))
        said[update["asset"]] = now
    assert [(it["asset"], it["seq"], it["rul"], it["previous"]) for it in notices] == expected
    assert len({notice["id"] for notice in notices}) == len(notices)
    assert [it["summary"].split(":")[0] for it in notices if it["asset"] == "pump-0"] == [
        "wear is not trusted",
        "wear is trusted again.",
        "Replace pump-0 at the next chance",
        "pump-0 no longer needs replacing.",
        "Replace pump-0 at the next chance",
    ]
    assert all(
        it["reasons"]["text"][0].startswith("wear is ") for it in notices if "Replace" in it["summary"]
    )
    assert run(engine_of(is_fitted), 37, restart=True)[1] == notices


def test_other_models_do_not_repeat_a_notice():
    cold, one_life = engine_of(False), make_readings(1, 7)
    assert len(run(cold, 1000, one_life.take(slice(-3)))[1]) == 1
    successor, restored = moved(cold, model=fitted()[1])
    assert restored.rebuilt == ["pump-0"]
    assert successor.trace("pump-0", with_reasons=True).reasons["signals"][0]["signal"] == "wear"
    assert run(successor, 1000, one_life.take(slice(-3, None)))[1] == []


def closed(schema):
    """The schemas allow for later fields; today's output must have none that they do not describe."""
    if not isinstance(schema, dict):
        return schema
    inner = {key: closed(value) for key, value in schema.items()}
    return inner | {"additionalProperties": False} if "required" in schema else inner


@pytest.mark.parametrize("is_fitted", [False, True])
@pytest.mark.parametrize("keys", [{}, {"maintenance": None, "running": {"signal": "load", "above": -0.9}}])
def test_the_output_follows_its_schemas(is_fitted, keys):
    given = readings().take(slice(None))
    given.stamped[:] = not keys
    for name, messages in zip(
        ("update", "notice"), run(engine_of(is_fitted, **keys), 10_000, given), strict=True
    ):
        schema = orjson.loads((SCHEMAS / f"{name}.json").read_bytes())
        Draft202012Validator.check_schema(schema)
        validator = Draft202012Validator(closed(schema), format_checker=FormatChecker())
        for message in messages[:: 1 + len(messages) // 100]:
            validator.validate(message)
        assert not validator.is_valid(messages[0] | {"seq": "1"})
        assert schema["properties"]["flags"]["items"]["examples"] == [flag.name.lower() for flag in Flag]
        assert schema["$defs"]["faults"]["additionalProperties"]["examples"] == [
            it.name.lower() for it in Fault if it
        ]
