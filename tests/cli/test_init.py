import orjson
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
