import gzip
import os
import signal
import subprocess
import sys

import orjson
import polars as pl
import pytest
from typer.testing import CliRunner

from streamrul.cli.app import build_app
from streamrul.errors import InputError
from tests.brokers import PATIENCE
from tests.cli.test_init import run

CONFIG = '[fleets.pumps]\ntime_unit = "h"\nsignals = { dp = { fails_above = 99 } }\n'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "fleet.toml").write_text(CONFIG)
    (tmp_path / "a.csv").write_text("asset,time,dp\na,1,1\na,3,3\na,2,2\na,4,4\na,4,4\n")
    return tmp_path


def replay(*arguments):
    return CliRunner().invoke(build_app(), ["replay", "fleet.toml", *arguments], catch_exceptions=False)


def times(lines):
    return [orjson.loads(line)["time"] for line in lines.splitlines()]


def test_what_was_left_out_is_said():
    result = replay("a.csv")
    assert times(result.stdout) == [1, 3, 4]
    assert "a.csv: line 4: asset 'a' rejected" in result.stderr
    assert "1 late" in result.stderr
    assert "left out 1" in result.stderr


def test_readings_that_wait_for_lateness_come_out_at_the_end(folder):
    (folder / "fleet.toml").write_text(CONFIG + "lateness = 10\n")
    assert times(replay("a.csv").stdout) == [1, 2, 3, 4]


def test_out_is_written_whole_or_not_at_all(folder):
    assert replay("a.csv", "--out", "out.jsonl.gz").stdout == ""
    (folder / "bad.csv").write_text("asset,time,dp\na,1,x\n")
    with pytest.raises(InputError, match="line 2"):
        replay("bad.csv", "--out", "out.jsonl.gz")
    assert times(gzip.decompress((folder / "out.jsonl.gz").read_bytes())) == [1, 3, 4]
    assert len(list(folder.iterdir())) == 4


@pytest.mark.parametrize(("out", "cause"), [("a.csv", "overwrite an input"), ("absent/out", "cannot write")])
def test_a_bad_out(out, cause):
    with pytest.raises(InputError, match=cause):
        replay("a.csv", "--out", out)


def test_a_pipe_is_answered_line_by_line_and_a_bad_line_ends_it_cleanly():
    command = [sys.executable, "-m", "streamrul", "replay", "fleet.toml", "-"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, bufsize=0, **pipes) as process:
        process.stdin.write(b"asset,time,dp\n")
        for time in (1, 2):
            process.stdin.write(b"a,%d,5\n" % time)
            assert times(process.stdout.readline()) == [time]
        _, errors = process.communicate(b"a,3,\x1b[2J\n")
    assert process.returncode == 2
    assert errors.startswith(b"error: standard input: line 4: dp is '\\x1b[2J'")
    assert errors.count(b"\n") == 1


def test_ctrl_c_ends_the_wait_for_a_named_pipe():
    os.mkfifo("live.csv")
    command = [sys.executable, "-m", "streamrul", "replay", "fleet.toml", "live.csv", "--workers", "2"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process, open("live.csv", "wb", 0) as pipe:
        pipe.write(b"asset,time,dp\n")
        for time in (1, 2):
            pipe.write(b"a,%d,5\n" % time)
            assert times(process.stdout.readline()) == [time]
        process.send_signal(signal.SIGINT)
        assert process.wait(PATIENCE) == 130


@pytest.mark.parametrize("name", ["out.csv", "out.TSV", "out.csv.gz", "out.parquet"])
def test_tables_by_extension_keep_text_as_text(tmp_path, name):
    assets = ["007", '=HYPERLINK("x")', "a,\tb"]
    frame = pl.DataFrame(
        [{"asset": asset, "time": time, "dp": time} for time in range(9) for asset in assets]
    )
    frame.write_csv(tmp_path / "in.csv")
    (config := tmp_path / "fleet.toml").write_text("[fleets.pumps.signals]\ndp = { fails_above = 20 }")
    lines = [orjson.loads(line) for line in run("replay", config, tmp_path / "in.csv").splitlines()]
    run("replay", config, tmp_path / "in.csv", "--out", out := tmp_path / name)
    if name.endswith("parquet"):
        written = pl.read_parquet(out)
    else:
        written = pl.read_csv(
            out, separator="\t" if "TSV" in name else ",", schema_overrides={"asset": pl.String}
        )
        assets[1] = f"'{assets[1]}"
    assert written["asset"].to_list() == assets * 9
    assert written["rul_p50"][-1] == pytest.approx(lines[-1]["rul"]["p50"], rel=1e-5)
