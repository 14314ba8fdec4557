import subprocess
import sys
import tomllib
from datetime import UTC, datetime
from pathlib import Path

import orjson
import pandas as pd
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from typer.testing import CliRunner

import streamrul
from streamrul.cli.app import build_app
from tests.guessing.test_config import DATED, HISTORY

CONFIG = """
[fleets.pumps]
time_unit = "h"
horizons = [24]
signals = { wear = { fails_above = 50 } }
members = { lifetime = {}, trend = {} }
"""
MAINTENANCE = "maintenance = { planned_cost = 1, failure_cost = 10, every = 5 }"
FLEET = streamrul.load_fleet({"time_unit": "h", "signals": {"wear": {"fails_above": 50}}})


def test_importing_the_package_loads_nothing_heavy():
    code = "import sys, streamrul.cli.app as a; a.build_app(); print({'numpy', 'polars'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"


def test_every_public_name_exists():
    assert all(getattr(streamrul, name) is not None for name in streamrul.__all__)
    assert not hasattr(streamrul, "nothing")


def test_fit_save_and_replay_agree_with_the_command(tmp_path):
    (config := tmp_path / "fleet.toml").write_text(CONFIG)
    HISTORY.write_csv(data := tmp_path / "data.csv")
    fleet = streamrul.load_fleet(config)
    streamrul.save_model(tmp_path / "models", fleet, streamrul.fit(fleet, HISTORY))
    frame = streamrul.replay(fleet, data, streamrul.load_model(tmp_path / "models", fleet))
    result = CliRunner().invoke(
        build_app(), ["replay", str(config), str(data), "--models", str(tmp_path / "models")]
    )
    updates = [orjson.loads(line) for line in result.stdout.splitlines()]
    assert len(updates) == len(frame) == len(HISTORY)
    for update, row in zip(updates, frame.iter_rows(named=True), strict=True):
        assert all(row[name] == update[name] for name in ("asset", "life", "seq", "time", "status", "flags"))
        assert row["rul_p10"] == pytest.approx(update["rul"]["p10"], rel=1e-5)
        assert row["p_fail_24"] == pytest.approx(update["p_fail"]["24"], rel=1e-5)
        assert row["trend.weight"] == pytest.approx(
            update["members"].get("trend", {}).get("weight"), abs=2e-6
        )
    with pytest.raises(streamrul.InputError, match="other signals"):
        streamrul.replay(
            streamrul.load_fleet({"time_unit": "h", "signals": {"wear": {}}}),
            data,
            streamrul.load_model(tmp_path / "models", fleet),
        )


def test_stepping_equals_replay():
    predictor = streamrul.Predictor(FLEET)
    steps = [predictor.step(part) for part in (DATED[:0], *DATED.iter_slices(50))]
    assert_frame_equal(pl.concat([*steps, predictor.finish()]), streamrul.replay(FLEET, DATED))


def test_pandas_in():
    frame = pd.DataFrame(DATED.to_dict(as_series=False)).astype({"asset": "category", "wear": "Float64"})
    frame["time"] = frame["time"].dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
    updates = streamrul.replay(FLEET, frame.set_index("time"))
    assert_frame_equal(updates, streamrul.replay(FLEET, DATED))
    row = updates.row(20, named=True)
    assert row["timestamp"] == datetime(2026, 1, 5, 8, tzinfo=UTC)
    assert (row["failure_at"] - row["timestamp"]).total_seconds() == pytest.approx(
        3600 * row["rul_p50"], abs=1e-3
    )


def test_bad_rows_are_named_and_late_ones_logged(caplog):
    predictor = streamrul.Predictor(FLEET)
    with pytest.raises(streamrul.InputError, match="data frame: row 1: wear is 'x'"):
        predictor.step(pl.DataFrame({"asset": "a", "time": [1, 2], "wear": ["1", "x"]}))
    assert predictor.step(pl.DataFrame({"asset": "a", "time": [1, 3, 2], "wear": 1}))["seq"].to_list() == [
        0,
        1,
    ]
    assert "rejected 1 of the readings" in caplog.text


def test_decisions_come_from_python_as_from_the_commands(tmp_path):
    (config := tmp_path / "fleet.toml").write_text(CONFIG + MAINTENANCE)
    HISTORY.write_csv(data := tmp_path / "data.csv")
    fleet = streamrul.load_fleet(config)
    for command in (["replay", "--notices"], ["evaluate", "--folds", "2", "--json"]):
        arguments = [command[0], str(config), str(data), *command[1:], str(tmp_path / command[0])]
        printed = CliRunner().invoke(build_app(), arguments, catch_exceptions=False).stdout
    evaluation = streamrul.evaluate(fleet, HISTORY, folds=2)
    assert evaluation == orjson.loads((tmp_path / "evaluate").read_bytes())
    assert f"{evaluation['decisions']['policies']['advice']['excess']:.1%}" in printed.split("Fusion")[0]

    predictor = streamrul.Predictor(fleet)
    predictor.step(HISTORY)
    assert (
        predictor.notices() == list(map(orjson.loads, (tmp_path / "replay").read_bytes().splitlines())) != []
    )


def test_a_plan_from_python_lists_who_is_due():
    predictor = streamrul.Predictor(
        streamrul.load_fleet(tomllib.loads(CONFIG + MAINTENANCE)["fleets"]["pumps"])
    )
    assert predictor.plan()["spares_expected"].to_list() == [0] * 6
    readings = [
        {"asset": name, "time": at, "wear": rate * at}
        for name, rate in (("a", 1.2), ("b", 0.1))
        for at in range(40)
    ]
    last = predictor.step(pl.DataFrame(readings)).filter(time=39)
    assert last["advice"].to_list() == ["replace", "run"]
    assert predictor.plan(last["advice_in"][1] / 1.5, 3)["assets"].to_list() == [["a"], ["b"], []]
    with pytest.raises(streamrul.InputError, match="'c' has had no update"):
        predictor.reasons("c")
    with pytest.raises(streamrul.InputError, match="needs `maintenance`"):
        streamrul.Predictor(FLEET).plan()


def test_the_manuals_example_runs(tmp_path, monkeypatch, capsys):
    page = (Path(__file__).parents[1] / "docs" / "python.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    HISTORY.write_csv("history.csv")
    HISTORY.filter(pl.col("time") < 20).write_csv("live.csv")
    exec(page.split("```python")[1].split("```")[0], names := {})
    assert "P5" in capsys.readouterr().out
    assert 25 < names["update"]["rul_p50"].item() < 70
