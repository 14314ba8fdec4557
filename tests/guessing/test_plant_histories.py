"""`init` on histories as plants keep them."""

import tomllib
from datetime import datetime, timedelta
from xml.etree import ElementTree

import numpy as np
import polars as pl
import pytest

from streamrul.config.load import parse_config
from streamrul.guessing.config import guess
from streamrul.guessing.picture import draw
from tests.formats.files.test_reader import workbook
from tests.formats.samples import INPUTS, save
from tests.guessing.test_config import DATED, HISTORY, guessed_keys


def init(folder, files=None):
    """The fleets, the guess, and each fleet's (lives, failures)."""
    save(
        folder,
        {name: own if isinstance(own, str) else own.write_csv() for name, own in (files or {}).items()},
    )
    guessed = guess([folder])
    lives = [trial.found.lives if trial.found else [] for trial in guessed.trials]
    counts = [(len(own), sum(life.failed for life in own)) for own in lives]
    return list(parse_config(tomllib.loads(guessed.text)).fleets.values()), guessed, counts


def test_stops_are_found_and_marked():
    (fleet,), guessed, counts = init(INPUTS / "off-at-night-fit" / "history.csv")
    assert fleet.running.signal == "rpm" and 0 < fleet.running.above < 1400
    assert fleet.signals["vib"].fails_above == pytest.approx(7, rel=0.02)
    assert "running" in guessed_keys(guessed.text)
    assert counts == [(10, 10)]


def test_stops_that_a_word_tells_of(tmp_path):
    frame = pl.read_csv(INPUTS / "off-at-night-fit" / "history.csv")
    state = pl.when(pl.col("rpm") > 100).then(pl.lit("RUN")).otherwise(pl.lit("STOP"))
    (fleet,), _, counts = init(tmp_path, {"a.csv": frame.with_columns(state=state).drop("rpm")})
    assert (fleet.running.signal, counts) == ("state=RUN", [(10, 10)])


@pytest.mark.parametrize(
    "case", ["init-lvm", "lvm-segments", "init-influx-annotated", "grafana-units", "header-reordered"]
)
def test_it_takes_what_replay_reads(case):
    (fleet,), guessed, _ = init(next((INPUTS / case).glob("input.*")))
    assert next(iter(fleet.signals)) == "vib"
    (raw,) = guessed.trials[0].found.raw
    assert raw[:2, 0].tolist() == [1.94, 2.09]


def test_a_file_for_each_machine_with_no_time_and_a_setting_in_its_name(tmp_path):
    files = {
        f"{'hot' if at % 2 else 'cold'}_rig-{at}.csv": own.select(
            "wear", remaining_cycles=len(own) - pl.col("time")
        )
        for at, own in enumerate(HISTORY.partition_by("asset"))
    }
    (fleet,), guessed, counts = init(tmp_path, files)
    assert (fleet.fields["time"], fleet.asset_id, fleet.sensors) == ("{row}", "{file}", ["wear"])
    assert fleet.categories == {"word1": ["cold", "hot"]}
    assert {"time", "asset_id", "word1"} <= guessed_keys(guessed.text)
    assert counts == [(6, 6)]


def test_a_folder_for_each_machine(tmp_path):
    files = {f"{own['asset'][0]}/log.csv": own.drop("asset") for own in HISTORY.partition_by("asset")}
    _, guessed, _ = init(tmp_path, files)
    assert [life.asset for life in guessed.trials[0].found.lives] == [f"P{at}" for at in range(6)]


def test_machines_one_after_another_with_no_id(tmp_path):
    assert init(tmp_path, {"a.csv": HISTORY.drop("asset", "event")})[2] == [(6, 6)]


def test_readings_work_orders_and_a_list_of_machines(tmp_path):
    ends = DATED.filter(event="failure")
    orders = ends.select(
        Order=pl.int_range(9000, 9006),
        Equipment="asset",
        Date=pl.col("time").dt.strftime("%d.%m.%Y"),
        Type=pl.Series(["Breakdown"] * 4 + ["PM"] * 2),
        Cost=pl.int_range(6) * 99.5,
    )
    machines = ends.select(
        Tag="asset", Site=pl.Series(["north", "south"] * 3), Installed=pl.lit("2026-01-01")
    )
    files = {
        "trend.csv": DATED.drop("event"),
        "export 2026.csv": orders,
        "pumps.csv": machines,
        "notes.txt": "hi",
    }
    (fleet,), guessed, counts = init(tmp_path, files)
    assert [(source.files, source.holds) for source in fleet.sources] == [
        ("export *", "events"),
        ("pumps*", "assets"),
        ("notes*", "nothing"),
    ]
    assert fleet.sources[0].events == {"Breakdown": "failure", "PM": "replacement"}
    assert fleet.categories == {"site": ["north", "south"]}
    assert counts[0][0] == 6
    assert guessed.trials[0].found.lives[0].ticks.age[0] == pytest.approx(24 if fleet.time_unit == "h" else 1)


def test_logs_alone_give_a_fleet_for_each_part(tmp_path):
    def log(column, entries):
        rows = [
            (datetime(2026, 1, 1, 6) + timedelta(days=day), unit, word)
            for unit in (1, 2)
            for day, word in entries
        ]
        return pl.DataFrame(rows, ["when", "machineID", column], orient="row")

    files = {
        "alarms.csv": log("code", [(0, "E1"), (39, "E2"), (99, "E1")]),
        "failures.csv": log("failure", [(40, "seal"), (70, "motor")]),
        "maintenance.csv": log("comp", [(-9, "seal"), (40, "seal"), (80, "seal")]),
    }
    fleets, _, counts = init(tmp_path, files)
    assert [(fleet.name, fleet.sensors) for fleet in fleets] == [
        ("motor", ["e1", "e2"]),
        ("seal", ["e1", "e2"]),
    ]
    assert fleets[0].topics == fleets[1].topics
    assert counts == [(4, 2), (6, 2)]


@pytest.mark.parametrize(
    "table",
    [
        "hours,status,count\n100,F,2\n250,S,3\n200,F,1\n",
        "Age (h);Failed;Suspended\n100;2;0\n200;1;0\n250;0;3\n",
        "serial,life,censored\na,100,0\nb,100,0\nc,200,0\nd,250,1\ne,250,1\nf,250,1\n",
        "asset,time,event,count\nx,100,failure,2\ny,200,failure,1\nz,250,,3\n",
    ],
)
def test_a_life_table(tmp_path, table):
    (fleet,), guessed, _ = init(tmp_path, {"a.csv": table})
    lives = sorted((life.duration, life.failed) for life in guessed.trials[0].found.lives)
    assert (fleet.sensors, lives) == ([], [(100, True)] * 2 + [(200, True)] + [(250, False)] * 3)


def test_columns_that_give_the_answer_away_are_left_out(tmp_path):
    random, parts = np.random.default_rng(0), []
    for unit in range(24):
        time, fails = np.arange(20 + 3 * unit), unit % 2
        left = time[-1] - time
        honest = {
            "wear": time / len(time) + random.normal(0, 0.1, len(time)),
            "size": unit % 3,
            "state": time * 3 // len(time),
        }
        hindsight = {"a": np.minimum(left, 9), "b": (left < 5) * fails, "c": fails, "d": len(time) + 0.5}
        event = np.where((left == 0) & bool(fails), "failure", "")
        parts.append(pl.DataFrame({"asset": unit, "time": time, "event": event} | honest | hindsight))
    (fleet,), guessed, _ = init(tmp_path, {"a.csv": pl.concat(parts)})
    assert set(fleet.signals) == {"wear", "size", "state"}
    assert guessed.text.count("the answer in disguise") == 4


def test_a_guess_that_does_not_run_is_marked_and_explained(tmp_path):
    _, guessed, _ = init(tmp_path, {"a.csv": HISTORY.sample(fraction=1, shuffle=True, seed=0)})
    assert {"asset", "time"} <= guessed_keys(guessed.text)
    assert any("CHECK" in line for line in guessed.findings)


def test_the_picture_shows_each_life_and_keeps_text_as_text(tmp_path):
    name = "<script>&\x01"
    _, guessed, _ = init(tmp_path, {"a.csv": HISTORY.with_columns(pl.col("asset").replace("P0", name))})
    shapes = list(ElementTree.fromstring(draw(guessed.trials)))
    assert sum(shape.get("class") == "failure" for shape in shapes) == 6
    assert "<script>&?" in [shape.text for shape in shapes]


def test_a_workbook_with_a_sheet_for_each_machine_and_one_of_failures(tmp_path):
    sheets = {
        own["asset"][0]: [["time", "wear"], *own["time", "wear"].rows()]
        for own in HISTORY.partition_by("asset")
    }
    sheets["Failures"] = [["pump", "at"], *HISTORY.filter(event="failure")["asset", "time"].rows()]
    save(tmp_path, {"plant.xlsx": workbook(Cover=[["Report"]], **sheets)})
    (fleet,), guessed, counts = init(tmp_path)
    assert (fleet.sources[-1].sheet, fleet.sources[-1].event, counts) == ("Failures", "failure", [(6, 6)])
    assert "match no asset" not in guessed.text


def test_work_orders_in_free_text_with_no_readings(tmp_path):
    texts = [
        "replaced the old seal",
        "pump failed in the night",
        "had a look at it",
        "changed seal as per plan",
    ]
    rows = [
        (unit, datetime(2026, 1, 1, 9) + timedelta(days=30 * at), text)
        for unit in "ab"
        for at, text in enumerate(texts)
    ]
    (fleet,), _, counts = init(
        tmp_path, {"a.csv": pl.DataFrame(rows, ["asset", "date", "text"], orient="row")}
    )
    assert (fleet.sources[0].events["*"], counts) == ("none", [(4, 2)])
