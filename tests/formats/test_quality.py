import json
import tomllib

import numpy as np
import pytest

from streamrul.config.load import parse_fleet
from streamrul.engine.engine import Engine
from streamrul.formats.files.reader import read_files
from streamrul.formats.messages.decoder import MessageDecoder
from streamrul.guessing.config import guess_config
from streamrul.records import P50
from tests.formats.samples import BAD, INPUTS, listed, pumps, read

CASES = ["quality-capital", "quality-kepware", "quality-opcua", "quality-wide", "pi-system-state"]
MARKS = [  # name, good, bad
    ("quality", 192, 0),
    ("Quality", 216, 24),
    ("OPCQuality", 192, 68),
    ("quality", "0xC0", "0x18"),
    ("quality", 1, 0),
    ("quality", "Good", "Bad - Comm Failure"),
    ("QUALITY", "GoodLocalOverride", "UncertainLastUsableValue"),
    ("Quality", "OK (0x0)", "Bad (0x80000000)"),
    (
        "Quality",
        "The operation succeeded. StatusGood (0x0)",
        "No access. StatusBadUserAccessDenied (0x801F0000)",
    ),
    ("StatusCode", 0, 0x808C0000),
    ("status_code", 0x00960000, 0x808C0000 - 2**32),
    ("status", "Bad", "BadSensorFailure"),
    ("q", True, False),
    ("Good", True, False),
    ("Questionable", False, True),
]


def decoded(*messages, **settings):
    result = MessageDecoder(pumps(**settings)).decode([json.dumps(message).encode() for message in messages])
    assert not result.bad
    return [row[2:4] for row in listed(result.readings)]


def csv(rows):
    return "\n".join(",".join(map(str, cells)) for cells in [rows[0], *(row.values() for row in rows)])


@pytest.mark.parametrize("form", ["row", "own", "long"])
@pytest.mark.parametrize(("name", "good", "bad"), MARKS)
def test_tables_and_messages_read_marks_alike(tmp_path, form, name, good, bad):
    good = "Good" if (name, form) in (("status", "own"), ("status", "long")) else good
    value = {"tag": "dp", "value": 5} if form == "long" else {"dp": 5, "flow": 2}
    name, settings = f"dp_{name}" if form == "own" else name, {"long_form": {}} if form == "long" else {}
    rows = [{"asset": "a", "time": time, **value, name: mark} for time, mark in enumerate([good, bad])]
    expected = {"row": [(5, 2), (BAD, BAD)], "own": [(5, 2), (BAD, 2)], "long": [(5, None), (BAD, None)]}
    assert decoded(*rows, **settings) == expected[form]
    assert [row[2:4] for row in read(tmp_path, csv(rows), **settings)] == expected[form]


def test_a_mark_beside_a_nested_value():
    message = {"asset": "a", "time": 1, "dp": {"Value": "?!", "Status": {"Code": 2**31}}, "flow": 2}
    assert decoded(message, fields={"dp": "dp.Value"}) == [(BAD, 2)]


def test_states_in_place_of_values():
    states = [
        {"Name": "Unit Down", "Value": 213, "IsSystem": True},
        {"Name": "On", "Value": 1},
        "I/O Timeout",
    ]
    messages = [{"asset": "a", "time": 1, "dp": state} for state in states]
    assert decoded(*messages) == [(BAD, None), (1, None), (BAD, None)]


def test_a_mark_after_each_column(tmp_path):
    content = "asset,time,dp,Quality,flow,Quality\na,1,5,192,2,24\na,2,,0,3,192\n"
    assert read(tmp_path, content) == [("a", 1, 5, BAD, 0), ("a", 2, BAD, 3, 0)]


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("quality", [0, 0, 0]),
        ("quality", [4, 7, 8]),
        ("quality", [0.5, 0, 1]),
        ("Q", [0, 20, 24]),
        ("good", [0, 4, 9]),
    ],
)
def test_columns_that_only_look_like_bad_marks(tmp_path, name, cells):
    rows = [{"asset": "a", "time": at, "dp": 5 + at, name: cell} for at, cell in enumerate(cells)]
    assert [row[2] for row in read(tmp_path, csv(rows))] == [5, 6, 7]


def test_the_config_settles_what_zero_means(tmp_path, caplog):
    rows = [{"asset": "a", "time": at, "dp": 5 + at, "quality": 0} for at in range(9)]
    assert decoded(rows[0]) == [(BAD, None)]
    assert decoded(rows[0], quality="opc_ua") == decoded(rows[0], quality="none") == [(5, None)]
    assert decoded(rows[0], fields={"flow": "quality"}) == [(5, 0)]
    read(tmp_path, "\n".join(map(json.dumps, rows)))
    assert "every value of 'dp' is marked as bad" in caplog.text
    assert 'quality = "opc_ua"' in guess_config(tmp_path / "a.csv")


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("guessed", [False, True])
def test_four_marked_zeros_cost_no_life(case, guessed):
    (path,) = (INPUTS / case).glob("input.*")
    text = guess_config(path) if guessed else (INPUTS / case / "fleet.toml").read_text()
    (table,) = tomllib.loads(text)["fleets"].values()
    fleet = parse_fleet("pumps", table)
    (readings,) = read_files([path], fleet)
    assert readings.values.shape == (41, 1)
    assert np.flatnonzero(readings.values == BAD).tolist() == [25, 26, 27, 28]
    if not guessed:
        updates = Engine(fleet).step(readings)
        assert not updates.life.any()
        assert updates.quantiles[-1, P50] == pytest.approx(58.95, rel=0.1)
