"""The worked example of docs/extending.md, run as that page says."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import orjson
import polars as pl
import pytest

EXAMPLE = Path(__file__).parents[2] / "examples" / "brake_pads"


def python(*arguments):
    environment = os.environ | {"PYTHONPATH": str(EXAMPLE), "PYTHONDONTWRITEBYTECODE": "1"}
    done = subprocess.run([sys.executable, *arguments], env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout


@pytest.mark.slow
def test_own_members_go_through_fit_and_replay(tmp_path):
    config, history, live, models = (
        EXAMPLE / "fleet.toml",
        *(tmp_path / name for name in ("a.csv", "b.csv", "m")),
    )
    history.write_bytes(python(EXAMPLE / "make_data.py", "20", "1"))
    live.write_bytes(python(EXAMPLE / "make_data.py", "5", "2"))
    python("-m", "streamrul", "fit", config, history, "--out", models)
    lines = python("-m", "streamrul", "replay", config, live, "--models", models).splitlines()

    failures = dict(pl.read_csv(live).filter(event="failure").select("asset", "time").iter_rows())
    updates = [(update, failures[update["asset"]]) for update in map(orjson.loads, lines)]
    scored = [(update, end - update["time"]) for update, end in updates if 0.3 < update["time"] / end < 0.9]
    assert len(scored) > 40 and not any("member_failed" in update["flags"] for update, _ in updates)

    def error(median):
        return np.mean([abs(median(update) / truth - 1) for update, truth in scored])

    archard = error(lambda update: update["members"]["archard"]["rul"])
    assert archard < 0.1 and archard < error(lambda update: update["members"]["rule_of_thumb"]["rul"])
    assert error(lambda update: update["rul"]["p50"]) < 0.1
