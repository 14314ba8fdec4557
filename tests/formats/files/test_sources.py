"""Many files, each with its own columns."""

import gzip

import numpy as np
import orjson
import polars as pl
import pytest

import streamrul
from streamrul.config.load import parse_config
from streamrul.errors import InputError
from streamrul.formats.files.reader import read_attributes, read_files
from streamrul.formats.messages.decoder import MessageDecoder
from tests.formats.files.test_reader import workbook
from tests.formats.samples import SIGNALS, listed, pumps, read, read_folder, save

READINGS = "asset,time,dp\na,1,5\nb,1,6\n"


def test_folders_and_patterns_give_each_file_once(tmp_path):
    files = {"x/a.csv": "time,dp\n1,2\n", "b.csv.gz": gzip.compress(b"time,dp\n2,3\n")}
    save(tmp_path, files | {"README.md": "# hello", ".hidden": "?", "~$lock.xlsx": "?"})
    fleet = pumps(asset_id="{file}")
    for paths in ([tmp_path], [f"{tmp_path}/**/*.csv*"], [tmp_path / "x", tmp_path]):
        assert [row[:3] for batch in read_files(paths, fleet) for row in listed(batch)] == [
            ("a", 1, 2),
            ("b", 2, 3),
        ]
    with pytest.raises(InputError, match="no file has such a name"):
        read_files([f"{tmp_path}/*.tsv"], fleet)


def test_each_source_has_its_own_columns(tmp_path):
    files = {"a.csv": READINGS, "lab.csv": "Nr;Stunde;Q\na;2;0,5\n", "notes.csv": "?"}
    lab = {"files": "LAB*", "fields": {"asset": "Nr", "time": "Stunde", "flow": "Q"}}
    rows = read_folder(tmp_path, files, lab, {"files": "notes.csv", "holds": "nothing"})
    assert [row[:4] for row in rows] == [("a", 1, 5, None), ("b", 1, 6, None), ("a", 2, None, 0.5)]


def test_one_workbook_holds_several_sources(tmp_path):
    book = workbook(data=[["asset", "time", "dp"], ["a", 1, 2]], log=[["asset", "time"], ["a", 3]])
    log = {"files": "*.xlsx", "sheet": "log", "holds": "events", "event": "failure"}
    rows = read_folder(tmp_path, {"all.xlsx": book}, {"files": "*.xlsx", "sheet": "data"}, log)
    assert [(row[1], row[4]) for row in rows] == [(1, 0), (3, 1)]


def test_ids_and_attributes_from_names_and_the_row_as_the_time(tmp_path, caplog):
    files = {"north/P1_20lpm.csv": "dp\nbar\n5\n6\n", "west/P1_30lpm.csv": "dp\n7\n"}
    keys = {"fields": {"time": "{row}"}, "categories": {"site": ["North", "south"]}}
    source = {"files": "{site}/{pump}_{flow}lpm.csv", "asset_id": "{site}-{pump}"}
    assert sorted(row[:6] for row in read_folder(tmp_path, files, source, **keys)) == [
        ("north-P1", 1, 5, 20, 1, 0),
        ("north-P1", 2, 6, 20, 1, 0),
        ("west-P1", 1, 7, 30, None, None),
    ]
    assert "'west' is not in `categories`" in caplog.text


def test_a_counter_that_restarts_begins_an_asset(tmp_path):
    times = [1, 2, 3, 4, 0, 5, 6, 1, 2, 3, 1, 2]  # the 0 is a stray
    rows = read(tmp_path, "time,dp\n" + "".join(f"{time},1\n" for time in times), asset_id="cell {run}")
    assert [row[0] for row in rows] == ["cell 1"] * 7 + ["cell 2"] * 3 + ["cell 3"] * 2


def test_an_interval_has_its_values_at_the_start_and_its_event_at_the_end(tmp_path):
    content = "asset,time,stop,dp,event\na,0,5,1,\nb,0,7,3,\na,5,9,2,failure\n"
    assert [(*row[:3], row[4]) for row in read(tmp_path, content, until="stop")] == [
        ("a", 0, 1, 0),
        ("b", 0, 3, 0),
        ("b", 7, None, 0),
        ("a", 5, 2, 0),
        ("a", 9, None, 1),
    ]


def test_a_table_of_assets(tmp_path, caplog):
    files = {
        "a.csv": READINGS + "c,1,7\nd,1,8\n",
        "list.csv": "Id,model,flow,age,use\nA,2.0,9,40,yes\nb,1,,,yes\nc,1,1,1,no\n",
    }
    table = {"files": "list.csv", "holds": "assets", "fields": {"asset": "Id", "age": "age"}}
    rows = read_folder(tmp_path, files, table, categories={"model": [1, 2]}, where={"use": "yes"})
    assert rows == [
        ("a", 1, 5, 9, 0, 1, 0, 40),
        ("b", 1, 6, None, 1, 0, 0, None),
        ("d", 1, 8, None, None, None, 0, None),
    ]
    assert "1 assets are not in the table of assets: 'd'" in caplog.text


def test_the_date_of_fitting_gives_the_age(tmp_path):
    files = {
        "a.csv": "asset,time,dp\na,2026-01-05,5\nb,2026-01-05,5\n",
        "list.csv": "asset,since\na,2026-01-03\nb,\n",
    }
    table = {"files": "list.csv", "holds": "assets", "fields": {"time": "since"}}
    assert [row[-1] for row in read_folder(tmp_path, files, table)] == [48, None]


def test_an_asset_that_is_listed_twice_must_agree(tmp_path):
    files = {"a.csv": READINGS, "list.csv": "asset,flow\na,1\na,1\nb,2\nb,3\n"}
    with pytest.raises(InputError, match="line 4: asset 'b' is listed again"):
        read_folder(tmp_path, files, {"files": "list.csv", "holds": "assets"})


def test_codes_are_counted_in_periods_that_end_at_their_stamp(tmp_path, caplog):
    files = {
        "codes.csv": "asset,time,code\na,15,E1\na,1,E1\na,11,E1\na,20,E2\n"
        "a,22,E1\na,26,E2\nb,44,E9\nb,45,E1\n",
        "log.csv": "asset,time,event\na,25,failure\n",
    }
    source = {"files": "codes.csv", "holds": "codes", "code": "code", "every": 10}
    rows = read_folder(tmp_path, files, source, signals={"e1": {}, "e2": {}})
    assert [row[1:] for row in rows if row[0] == "a"] == [
        (10, 1, 0, 0, None),
        (20, 2, 1, 0, None),
        (25, None, None, 1, None),
        (35, 0, 1, 0, 10),
        (45, 0, 0, 0, None),
    ]
    assert [row[2] for row in rows if row[0] == "b"] == [0, 0, 0, 0, 1]
    assert "not counted: 'E9'" in caplog.text


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("time,state,n\n100,F,2\n200,S,3\n200,F,1\n", {"count": "n", "fields": {"event": "state"}}),
        ("time,dead,alive\n100,2,\n200,1,3\n", {"count": {"dead": "failure", "alive": "none"}}),
    ],
)
def test_a_life_table_with_counts_and_no_sensors(tmp_path, content, keys):
    source = {"files": "*", "holds": "lives", "events": {"F": "failure", "S": "none"}} | keys
    rows = read_folder(tmp_path, {"lives.csv": content}, source, signals={})
    ends = {asset: (time, event) for asset, time, _, event, _ in rows}
    assert sorted(ends.values()) == [(100, 1)] * 2 + [(200, 0)] * 3 + [(200, 1)]
    # Readings on the way say nothing of how long a life will be.
    assert {time for _, time, *_ in rows} == set(np.arange(0, 201, 20))


def test_a_life_table_past_the_limit(tmp_path):
    with pytest.raises(InputError, match="limit is 200,000"):
        read_folder(tmp_path, {"a.csv": "time,n\n5,1e12\n"}, {"files": "*", "holds": "lives", "count": "n"})


def test_lives_from_a_log_alone(tmp_path):
    log = "asset,time,event\na,0,replacement\na,100,failure\na,200,replacement\nb,50,failure\n"
    rows = read_folder(tmp_path, {"log.csv": log}, {"files": "*", "holds": "events"}, signals={})
    assert [(time, age) for asset, time, _, _, age in rows if asset == "a" and age] == [(10, 10), (110, 10)]
    times = [time for asset, time, *_ in rows if asset == "a"]
    assert times == sorted(times)
    assert max(time for asset, time, *_ in rows if asset == "b") == 200


def test_one_parts_replacement_does_not_end_anothers_life(tmp_path, caplog):
    log = "asset,time,event,text\na,2,replacement,New SEAL\na,3,failure,bearing seized\nb,3,replacement,\n"
    save(tmp_path, {"a.csv": READINGS, "log.csv": log})
    tables = {
        "seals": {"signals": SIGNALS, "where": {"text": "*seal*"}},
        "bearings": {"like": "seals", "where": {"text": ["bearing*", "brg*"]}},
    }
    config = parse_config({"fleets": tables})
    events = {
        name: [row[:2] for batch in read_files([tmp_path], fleet) for row in listed(batch) if row[-1]]
        for name, fleet in config.fleets.items()
    }
    assert events == {"seals": [("a", 2), ("b", 3)], "bearings": [("a", 3), ("b", 3)]}
    assert config.fleets["bearings"].topics == ("seals",)
    list(read_files([tmp_path], pumps(where={"txet": "*seal*"})))
    assert "none of the fields in `where`" in caplog.text


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sources": [{"holds": "events"}]}, "which `files`"),
        ({"sources": [{"files": "*", "holds": "codes"}]}, "in `code`"),
        ({"sources": [{"files": "*", "event": "failure"}]}, 'needs holds = "events"'),
        ({"sources": [{"files": "*", "fields": {"pd": "x"}}]}, "sources.0.fields: 'pd'"),
        ({"categories": {"dp": ["a"]}}, "already a signal"),
        ({"like": "pumps"}, "spelled out"),
    ],
)
def test_a_source_that_cannot_work(keys, message):
    with pytest.raises(InputError, match=message):
        pumps(**keys)


def test_messages_are_picked_and_filled_in_as_rows_are(tmp_path):
    rows = [
        {"asset": "a", "time": 1, "dp": 5, "part": "Seal", "site": 2},
        {"asset": "a", "time": 2, "dp": 6, "part": "motor", "site": 2},
        {"asset": "b", "time": 2, "dp": 7, "part": None, "site": 3},
        {"asset": "c", "time": 3, "dp": 8, "part": "seal", "site": 1},
    ]
    keys = {"where": {"part": "seal"}, "categories": {"site": [1, 2]}}
    table = {"files": "list.csv", "holds": "assets"}
    files = {"a.csv": pl.DataFrame(rows).write_csv(), "list.csv": "asset,flow,part\na,9,\nc,1,motor\n"}
    expected = [("a", 1, 5, 9, 0, 1, 0), ("b", 2, 7, None, None, None, 0)]
    assert [row[:-1] for row in read_folder(tmp_path, files, table, **keys)] == expected
    fleet = pumps(sources=[table], **keys)
    decoder = MessageDecoder(fleet.with_attributes(read_attributes(tmp_path / "list.csv", fleet)))
    assert listed(decoder.decode(list(map(orjson.dumps, rows))).readings) == expected


def test_a_misspelled_part_is_not_passed_over_in_silence(tmp_path, caplog):
    content = "asset,time,dp,part\na,1,1,Bearing 1.\na,2,2,baering 1\na,3,3,bearing 2\n"
    assert len(read(tmp_path, content, where={"part": "bearing 1"})) == 1
    assert caplog.messages[0].endswith("whose 'part' is 'baering 1'")


def test_a_level_never_seen_gets_an_answer_between_the_known_ones(tmp_path):
    random = np.random.default_rng(0)
    lives = [
        (model, scale * random.weibull(6)) for model, scale in (("A", 100), ("B", 300)) for _ in range(30)
    ]
    pl.DataFrame(lives, ["model", "time"], orient="row").write_csv(tmp_path / "lives.csv")
    source = {"files": "lives.csv", "holds": "lives", "event": "failure"}
    fleet = pumps(signals={}, categories={"model": ["A", "B"]}, sources=[source])
    model = streamrul.fit(fleet, tmp_path / "lives.csv")
    live = pl.DataFrame({"asset": ["a", "b", "c"], "time": 0, "model": ["A", "B", "new"]})
    updates = streamrul.replay(fleet, live, model)
    short, long, unseen = updates.select("rul_p10", "rul_p50", "rul_p90").rows()
    assert updates["flags"].list.contains("unfamiliar").to_list() == [False, False, True]
    assert (short[1], long[1]) == pytest.approx((94, 282), rel=0.2)
    assert unseen[0] < 1.2 * short[1] and unseen[2] > 0.8 * long[1]
