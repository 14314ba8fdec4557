import sys
from pathlib import Path

import orjson
import pytest

from streamrul.cli.app import main
from streamrul.evaluation.scores import METRICS
from streamrul_simulators import simulate

CONFIG = """
[fleets."[red]cracks\\u001b[2J"]
preset = "crack"
topics = ["cracks"]
members = { lifetime = {}, trend = {} }
"""


@pytest.fixture
def command(monkeypatch, capfd, tmp_path):
    monkeypatch.chdir(tmp_path)
    Path("fleet.toml").write_text(CONFIG)
    simulate("crack", 8, 0, late=0.01).frame.write_csv("history.csv")

    def run(arguments):
        monkeypatch.setattr(sys, "argv", ["streamrul", "evaluate", "fleet.toml", *arguments.split()])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code, *capfd.readouterr()

    return run


def test_table_json_and_report_agree(command):
    status, table, progress = command("history.csv --folds 2 --json scores.json --report report.html")
    assert status == 0
    scores = orjson.loads(Path("scores.json").read_bytes())
    assert (scores["folds"], scores["assets"], scores["censored"], len(scores["lives"])) == (2, 8, 0, 8)
    assert set(scores["members"]) == {"lifetime", "trend"}
    assert list(scores["fused"]) == [*(metric.key for metric in METRICS), "lives"]
    assert scores["fused"]["error"] == pytest.approx(sum(life["error"] for life in scores["lives"]) / 8)
    report = Path("report.html").read_text(encoding="utf-8")
    (risk,) = scores["risks"]
    assert f"{risk['fused']['auc']:.3f}" in table.splitlines()[-2]
    assert f"<td>{risk['fused']['auc']:.3f}</td>" in report
    titles = {
        "Fusion": "fused",
        "Equal pool": "equal_pool",
        "Best member": "best_member",
        "Age alone": "age_only",
    }
    for title, row in ((title, scores[key]) for title, key in titles.items()):
        line = next(line for line in table.splitlines() if line.startswith(title))
        assert line.removeprefix(title).split()[:2] == [f"{row['error']:.3f}", f"{row['coverage']:.0%}"]
        assert f"<td>{row['error']:.3f}</td>" in report
    assert table.startswith("[red]cracks\\x1b[2J: 8 lives scored")
    assert "reading the history" in progress
    assert "out of order" in progress


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("absent.csv", "absent.csv"),
        ("history.csv --fleet pumps", "no fleet 'pumps'"),
        ("history.csv --json history.csv", "also uses that file"),
        ("history.csv --report nowhere/report.html", "a folder that exists"),
        ("history.csv --pairs absent.csv", "absent.csv"),
    ],
)
def test_bad_arguments_are_named(command, arguments, cause):
    status, table, said = command(arguments)
    assert (status, table) == (2, "")
    assert cause in said
