import tomllib
from datetime import datetime, timedelta

import numpy as np
import orjson
import polars as pl
import pytest

from streamrul.config.load import parse_config
from streamrul.errors import InputError
from streamrul.formats.files.reader import read_files
from streamrul.guessing.config import guess_config
from tests.formats.samples import NOON


def history():
    """Six pumps, one after the other; each fails when its wear passes 50."""
    random, rows = np.random.default_rng(0), []
    for pump in range(6):
        wear = 10 + np.cumsum(random.uniform(0.5, 1.0 + 0.1 * pump, 99))
        for step, value in enumerate(wear[: np.argmax(wear > 50) + 1]):
            load = round(random.normal(70, 3), 2)
            rows.append((f"P{pump}", step, round(value, 2), load, "failure" if value > 50 else None))
    return pl.DataFrame(
        rows, ["asset", "time", "wear", "load", "event"], orient="row", infer_schema_length=None
    )


HISTORY = history()
DATED = HISTORY.with_columns(time=datetime(2026, 1, 2) + pl.duration(hours=4 * pl.col("time")))


def guess(folder, content):
    (path := folder / "Plant 1.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    text = guess_config(path)
    fleet = parse_config(tomllib.loads(text)).fleet("plant-1")
    batches = list(read_files([path], fleet))
    return text, fleet, [asset for batch in batches for asset in batch.assets]


def guessed_keys(text):
    return {line.split()[0] for line in text.splitlines() if "# GUESS" in line}


def test_a_clean_history(tmp_path):
    text, fleet, _ = guess(tmp_path, HISTORY.write_csv())
    assert fleet.signals["wear"].fails_above == 50
    assert fleet.signals["load"].role == "condition"
    assert (fleet.time_unit, fleet.fields) == ("cycles", {})
    assert guessed_keys(text) == {"time_unit", "wear", "load"}


def test_a_falling_signal_with_no_events_and_no_telling_names(tmp_path):
    frame = HISTORY.select(a="load", b=100 - pl.col("wear"), c=pl.col("time") * 2.5, d="asset", e=1)
    text, fleet, assets = guess(tmp_path, frame.write_csv())
    assert fleet.signals["b"].fails_below == 50
    assert fleet.fields == {"asset": "d", "time": "c"}
    assert set(fleet.signals) == {"a", "b"}
    assert {"asset", "time"} <= guessed_keys(text)
    assert assets == HISTORY["asset"].to_list()


def test_names_that_only_sound_like_an_asset_or_a_time(tmp_path):
    one = HISTORY.filter(asset="P0")
    frame = pl.DataFrame(
        {"T (°C)": one["load"], "Pump speed": one["time"] % 3, "Hours": one["time"], "wear": one["wear"]}
    )
    _, fleet, assets = guess(tmp_path, frame.write_csv())
    assert (fleet.fields["time"], fleet.time_unit, set(assets)) == ("Hours", "h", {"Plant 1"})


def test_a_german_export(tmp_path):
    frame = DATED.select(
        pl.col("asset").alias("Maschine"),
        pl.col("time").dt.strftime("%d.%m.%Y").alias("Datum"),
        pl.col("time").dt.strftime("%H:%M").alias("Uhrzeit"),
        pl.col("wear").alias("Verschleiß [µm]"),
        pl.col("event").replace("failure", "Ausfall").fill_null("OK").alias("Status"),
        (99 - HISTORY["time"]).alias("RUL"),
    )
    content = "Bericht\nWerk;Nord\n\n" + frame.write_csv(separator=";", decimal_comma=True)
    text, fleet, assets = guess(tmp_path, content.encode("cp1252"))
    assert fleet.fields == {
        "asset": "Maschine",
        "time": ["Datum", "Uhrzeit"],
        "event": "Status",
        "verschleiss": "Verschleiß [µm]",
    }
    assert fleet.events == {"OK": "none", "Ausfall": "failure"}
    assert {name: signal.fails_above for name, signal in fleet.signals.items()} == {"verschleiss": 50}
    assert {"encoding", "time_zone", "events"} <= guessed_keys(text)
    assert len(assets) == len(HISTORY)


@pytest.mark.parametrize(("spelling", "day_first"), [("%d/%m/%Y %H:%M", True), ("%m/%d/%Y %H:%M", False)])
def test_an_open_day_order_is_guessed_from_the_span(tmp_path, spelling, day_first):
    frame = DATED.filter(pl.col("time") < datetime(2026, 1, 2) + timedelta(days=9))
    text, fleet, _ = guess(tmp_path, frame.write_csv(datetime_format=spelling))
    assert fleet.day_first is day_first
    assert "day_first" in guessed_keys(text)


def test_a_historians_long_form(tmp_path):
    long = DATED.drop("event").unpivot(index=["asset", "time"])
    frame = long.select(
        TagName=pl.format("{}.{}", "asset", "variable"), Timestamp="time", Value="value", Unit="variable"
    )
    _, fleet, assets = guess(tmp_path, frame.write_csv())
    assert fleet.long_form.pattern == "{asset}.{signal}"
    assert fleet.signals["wear"].fails_above == 50
    assert sorted(assets) == HISTORY["asset"].to_list()


def test_one_machine_that_has_not_failed(tmp_path):
    noise = np.random.default_rng(0).normal(0, 0.002, 200)
    frame = pl.DataFrame(
        {"Time (h)": np.arange(200) / 100, "Inlet (°C)": 40 + 99 * noise, "U (V)": 3.3 + noise[::-1]}
    )
    text, fleet, _ = guess(tmp_path, frame.write_csv())
    assert (fleet.time_unit, fleet.asset_id) == ("h", "{file}")
    assert 2.9 < fleet.signals["u"].fails_below < 3.05
    assert "placeholder" in text


@pytest.mark.parametrize(
    "message",
    [
        lambda asset, time, wear: {"device": {"id": asset}, "ts": 1000 * time, "data": {"wear": wear}},
        lambda asset, time, wear: {"machine": asset, "samples": [{"t": time, "wear": wear}]},
        lambda asset, time, wear: {
            "name": "m",
            "tags": {"host": asset},
            "timestamp": time,
            "fields": {"wear": wear},
        },
        lambda asset, time, wear: f"m,site=x,pump={asset} wear={wear} {time}000000000",
    ],
    ids=["nested", "list", "telegraf", "line protocol"],
)
def test_messages(tmp_path, message):
    messages = [message(asset, NOON + 3600 * time, wear) for asset, time, wear, *_ in HISTORY.rows()]
    lines = [line if isinstance(line, str) else orjson.dumps(line).decode() for line in messages]
    _, fleet, assets = guess(tmp_path, "\n".join(lines))
    assert assets == HISTORY["asset"].to_list()
    assert [signal.fails_above for signal in fleet.signals.values()] == [50]
    assert fleet.time_unit == "h"


def test_a_users_text_stays_text(tmp_path):
    name = 'x"\\ = 1 \x1b[2J\u2028# \U000e0001'
    frame = HISTORY.rename({"wear": name}).with_columns(pl.col("event").fill_null("a\n[kafka]"))
    text, fleet, _ = guess(tmp_path, frame.write_csv())
    assert list(fleet.fields.values()) == [name]
    assert fleet.events == {"a\n[kafka]": "none"}
    assert text.replace("\n", "").isprintable()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("a,b\n", "no rows"),
        ('{"a": 1}\n{"a": 3}\n{"a": 2}\n{"a": 0}\n', "no field holds times"),
        ("time,b\n1,x\n2,y\n", "signal"),
    ],
)
def test_a_file_that_cannot_work(tmp_path, content, cause):
    with pytest.raises(InputError, match=f"Plant 1.csv: .*{cause}"):
        guess(tmp_path, content)
