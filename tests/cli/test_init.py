import re

import orjson
import polars as pl
import pytest
from typer.testing import CliRunner

from streamrul.cli.app import build_app
from tests.guessing.test_config import HISTORY


def run(*arguments, given=None):
    result = CliRunner().invoke(build_app(), list(map(str, arguments)), given, catch_exceptions=False)
    assert result.exit_code == 0
    return result.stdout


def test_a_sample_on_standard_input():
    assert "fails_above = 50" in run("init", "-", given=HISTORY.write_csv())


def test_a_rigs_own_export_goes_from_init_to_replay(public_data, tmp_path):
    export = public_data / "fclab-stacks" / "as-exported.csv"
    (config := tmp_path / "fleet.toml").write_text(run("init", export), encoding="utf-8")
    updates = [orjson.loads(line) for line in run("replay", config, export).splitlines()]
    assert len(updates) == len(export.read_bytes().splitlines()) - 1
    assert (updates[0]["time"], updates[0]["unit"]) == (1046.9, "h")
    assert updates[-1]["rul"]["p50"] > 0


@pytest.mark.slow
def test_a_filtration_plants_logs_replay_with_no_false_failure(public_data, tmp_path):
    logs = public_data / "membrane-plant" / "as-exported"
    text = run("init", logs, "--picture", tmp_path / "lives.svg")
    assert 'running = { signal = "active_program_number", equals = [10] }' in text
    text, edits = re.subn(
        r"(?m)^permeability_tc = \{.*# GUESS.*", "permeability_tc = { fails_below = 4 }", text
    )
    (config := tmp_path / "fleet.toml").write_text(text, encoding="utf-8")
    run("replay", config, logs, "--out", tmp_path / "updates.parquet")
    updates = pl.read_parquet(tmp_path / "updates.parquet")
    assert (edits, len(updates), updates["life"].max()) == (1, 15_245, 0)
    assert "failed" not in updates["status"]


@pytest.mark.parametrize(
    ("export", "lives"),
    [
        ("azure-machines/as-exported", "comp4: 100 assets"),
        ("backblaze-drives/as-exported.csv", "927 assets and 927 lives, 36 of them to failure"),
        ("hnei-cells/as-exported.csv.gz", "14 assets"),
        ("milling-tools/as-exported.csv", "16 assets and 16 lives"),
        ("xjtu-cells/as-exported", "15 assets and 15 lives"),
    ],
)
@pytest.mark.slow
def test_public_data_as_it_was_exported(public_data, export, lives):
    text = run("init", public_data / export)
    assert lives in text
    assert not re.search(r"(?m)^(rul|n_fails|max_hours|run|running) =", text)
