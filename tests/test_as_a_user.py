"""The installed command, from files to a subscriber."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import orjson
import polars as pl
import pytest

from streamrul.config.load import load_config
from streamrul.daemon.kafka.local_broker import free_port
from streamrul.evaluation.backtest import error_of, predict
from streamrul.formats.files.reader import read_files
from streamrul.training.score import life_error, scored
from streamrul.training.store import load_models
from tests.brokers import PATIENCE, consume, noida, produce  # noqa: F401
from tests.daemon.harness import Process

ROOT = Path(__file__).parents[1]


def streamrul(*arguments, check=True):
    return subprocess.run(
        [sys.executable, "-m", "streamrul", *arguments], capture_output=True, text=True, check=check
    )


@pytest.mark.skipif(not shutil.which("kcat"), reason="the tutorial uses kcat")
@pytest.mark.slow
def test_the_tutorial(noida, tmp_path):  # noqa: F811
    script = "".join(re.findall(r"```sh\n(.*?)```", (ROOT / "docs" / "tutorial.md").read_text(), re.S))
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "KAFKA": noida.bootstrap,
        "STREAMRUL_HTTP__LISTEN": f"127.0.0.1:{free_port()}",
    }
    shell = subprocess.Popen(["bash", "-ec", script], cwd=tmp_path, env=environment, start_new_session=True)
    try:
        assert shell.wait(2 * PATIENCE) == 0
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
    replayed = (tmp_path / "updates.jsonl").read_text().splitlines()
    assert (tmp_path / "published.jsonl").read_text().splitlines() == replayed[:200]
    assert orjson.loads((tmp_path / "notice.json").read_bytes())["summary"].startswith("Replace ")
    assert "<svg" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_real_filters_through_kafka_equal_their_replay(public_data, noida, tmp_path):  # noqa: F811
    data, config, models = public_data / "air-filters", tmp_path / "fleet.toml", tmp_path / "models"
    shutil.copyfile(data / "fleet.toml", config)
    assert "chosen" in streamrul("fit", config, data / "history.csv.gz", "--out", models).stdout
    replayed = streamrul("replay", config, data / "live.csv.gz", "--models", models).stdout.splitlines()
    live = pl.read_csv(data / "live.csv.gz", infer_schema_length=None)
    produce(noida.bootstrap, "filters", live.iter_rows(named=True))
    with Process(config, models, bootstrap=noida.bootstrap) as daemon:
        published = [message.value().decode() for message in consume(noida.bootstrap, "rul", len(live))]
        assert daemon.stop() == 0
    assert len(published) == len(live)
    assert published == replayed

    updates, errors = [orjson.loads(line) for line in published], []
    for asset, failure in pl.read_csv(data / "truth.csv").iter_rows():
        time, median = np.array([(it["time"], it["rul"]["p50"]) for it in updates if it["asset"] == asset]).T
        counted = scored(time - time[0], failure - time[0])
        errors.append(life_error(median[counted], failure - time[counted]))
    assert np.mean(errors) < 0.25


@pytest.mark.slow
def test_a_cold_daemon_learns_from_the_lives_it_published(noida, tmp_path):  # noqa: F811
    config, models, live = tmp_path / "fleet.toml", tmp_path / "models", tmp_path / "live.csv"
    config.write_text(
        f"[kafka]\nbootstrap = '{noida.bootstrap}'\n"
        "[fleets.fuel-cell]\npreset = 'fuel-cell'\nmembers = { kalman_drift = {}, lifetime = {} }"
    )
    streamrul("simulate", "fuel-cell", "--assets", "8", "--kafka", noida.bootstrap, "--single-topic")
    with Process(config):
        consume(noida.bootstrap, "rul-lives", 8)
    assert "8 lives, 8 of them to failure" in streamrul("fit", config, "kafka:", "--out", models).stdout
    streamrul("simulate", "fuel-cell", "--assets", "10", "--seed", "1", "--out", live)
    fleet = load_config(config, {}).fleet()
    batches = list(read_files([live], fleet))
    learned = predict(fleet, load_models(models, [fleet])[fleet.name], batches)
    assert error_of(learned) < 0.6 * error_of(predict(fleet, None, batches))


@pytest.mark.parametrize(
    ("config", "history", "message"),
    [
        ("[fleets.a]\npreset = 'crack'\ntik = 1", "asset,time,depth\na,0,1\n", "did you mean 'tick'"),
        ("[fleets.a]\npreset = 'crack'", "asset,time,depth\na,0,1\na,1,deep\n", "line 3"),
        ("[fleets.a]\npreset = 'crack'", "asset,time,depth\na,0,1\n", "two readings"),
    ],
)
def test_fit_refuses_bad_input_with_one_message(tmp_path, config, history, message):
    (tmp_path / "c.toml").write_text(config)
    (tmp_path / "h.csv").write_text(history)
    result = streamrul("fit", tmp_path / "c.toml", tmp_path / "h.csv", "--out", tmp_path / "m", check=False)
    assert (result.returncode, result.stderr.count("error:")) == (2, 1)
    assert message in result.stderr and "Traceback" not in result.stderr
    assert not (tmp_path / "m").exists()


def test_links_between_pages_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]:
        for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            linked = page.parent / target if target else page
            assert linked.exists(), f"{page.name} links to {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", linked.read_text(), re.M)
                assert anchor in [
                    re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
                ]
