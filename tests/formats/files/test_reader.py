import contextlib
import gzip
import io
import re
from datetime import datetime

import numpy as np
import polars as pl
import pytest
import xlsxwriter
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from streamrul.errors import InputError
from streamrul.formats.files import source
from streamrul.formats.files.reader import read_files, read_pairs
from tests.formats.samples import NOON, pumps, read

CLEAN = (
    "asset,time,dp,flow,event\n"
    "Süd,2026-01-05 12:00:00,1200.5,20,\n"
    "p2,2026-01-05 12:00:00,3.25,,\n"
    "Süd,2026-01-15 12:00:00,1300.5,21,failure\n"
    "p2,2026-01-15 12:00:00,4.5,22,\n"
)
HOUR = NOON / 3600
ROWS = [
    ("Süd", HOUR, 1200.5, 20, 0),
    ("p2", HOUR, 3.25, None, 0),
    ("Süd", HOUR + 240, 1300.5, 21, 1),
    ("p2", HOUR + 240, 4.5, 22, 0),
]
HEADER, *BODY = CLEAN.splitlines(keepends=True)
FRAME = pl.read_csv(CLEAN.encode(), try_parse_dates=True)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def dates(spelling):
    return re.sub(r"(\d{4})-(\d\d)-(\d\d)", spelling, CLEAN)


def parquet(frame):
    frame.write_parquet(file := io.BytesIO())
    return file.getvalue()


def workbook(**sheets):
    with xlsxwriter.Workbook(file := io.BytesIO(), {"default_date_format": "dd/mm/yy hh:mm"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for at, row in enumerate(rows):
                sheet.write_row(at + 1, 1, row)
    return file.getvalue()


SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "mac": CLEAN.replace("\n", "\r").replace("ü", "u\u0308").strip(),
    "gzip": gzip.compress(CLEAN.encode()),
    "decimal commas": "sep=;\n" + GERMAN,
    "thousands points": GERMAN.replace("1200,", "1.200,"),
    "thousands commas": CLEAN.replace("1200.5", '"1,200.5"'),
    "quoted": re.sub(r"[^,\n]+", r' "\g<0>"', CLEAN),
    "header case": CLEAN.replace(HEADER, " Asset ,TIME,Dp,flow ,Event,\n"),
    "commented header": "# " + CLEAN,
    "titles": "dp over time\nSite,North\n\n"
    + HEADER
    + ",,Pa,l/min,\n"
    + "".join(BODY)
    + ",,,,\n \nTotal,,9,9,\n",
    "joined by cat": HEADER + "".join(BODY[:2]) + "\ufeff" + HEADER + "".join(BODY[2:]),
    "day first": dates(r"\3/\2/\1"),
    "month first": dates(r"\2/\3/\1"),
    "month names": dates(r"\3-Jan-\1"),
    "newest first": HEADER + "".join(reversed(BODY)),
    "historian cell": CLEAN.replace("3.25,,", "3.25,No Data,").replace("failure", " Failure"),
    "short rows": CLEAN.replace(",,\n", "\n"),
    "json lines": FRAME.write_ndjson(),
    "json list": FRAME.write_json(),
    "json spread over lines": FRAME.write_json().replace("[", "[\n").replace("},", "},\n"),
    "parquet": parquet(FRAME),
    "parquet with a zone": parquet(FRAME.with_columns(pl.col("time").dt.convert_time_zone("Asia/Tokyo"))),
    "xlsx": workbook(notes=[["read me"]], data=[["Title"], [], FRAME.columns, *FRAME.rows()]),
    "line protocol": f"m,asset=Süd dp=1200.5,flow=20 {NOON}\nm,asset=p2 dp=3.25 {NOON}\n"
    f'm,asset=Süd dp=1300.5,flow=21,event="failure" {NOON + 864000}\n'
    f"m,asset=p2 dp=4.5,flow=22 {NOON + 864000}",
    "long form": FRAME.unpivot(index=["asset", "time"], variable_name="Tag").drop_nulls().write_csv(),
}


@pytest.mark.parametrize("name", SAVED)
def test_files_as_people_save_them(tmp_path, name):
    assert read(tmp_path, SAVED[name]) == ROWS


@pytest.mark.parametrize("size", [17, 40])
@pytest.mark.parametrize(
    "name", ["utf-16 tabs", "windows", "titles", "newest first", "json lines", "long form"]
)
def test_where_blocks_end_makes_no_difference(tmp_path, monkeypatch, name, size):
    monkeypatch.setattr(source, "_BLOCK", size)
    assert read(tmp_path, SAVED[name]) == ROWS


@pytest.mark.parametrize("size", [9, 1000])
def test_origins_count_lines_through_quoted_line_breaks(tmp_path, monkeypatch, size):
    monkeypatch.setattr(source, "_BLOCK", size)
    (path := tmp_path / "a.csv").write_text('Title\nasset,time,dp\n"a\n\n""b""",1,5\n\nc,2,6\n')
    found = [
        (batch.assets[at], batch.origin(at))
        for batch in read_files([path], pumps())
        for at in range(len(batch))
    ]
    assert found == [('a\n\n"b"', f"{path}: line 3".encode()), ("c", f"{path}: line 7".encode())]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "the file is empty"),
        (
            "asset,time,xyz,event\na,1,2,\n",
            "no column 'dp' or 'flow'; its columns are 'asset', 'time', 'xyz'",
        ),
        ("asset,time,DP (Pa),event\na,1,2,\n", r"did you mean 'DP \(Pa\)'\? Then set fields.dp"),
        (CLEAN.replace("time", "Timestamp"), "no column 'time'; did you mean 'Timestamp'"),
        ("time,dp\n1,2\n", "no column 'asset'.*asset_id"),
        ("asset,time,dp,dp\na,1,2,3\n", "two columns are called 'dp'"),
        (CLEAN.replace("4.5", "about 4"), "line 5: dp is 'about 4'.*`missing`"),
        (CLEAN.replace("failure", "Failed"), "line 4: the event 'Failed'.*`events`"),
        (CLEAN.replace("p2,2026-01-15", ",2026-01-15"), "line 5: the asset is empty"),
        (CLEAN + "p2,,5,,\n", "line 6: the row has values but no time"),
        (dates(r"\3/\2/\1").replace("15/", "06/"), "line 2: .*day_first"),
        (f"asset,time,dp\na,{NOON},1\n", 'line 2: .*time_format = "epoch_s"'),
        ("asset,time,dp\na,46027.3541666667,1\n", 'line 2: .*time_format = "excel"'),
        ("asset;time;dp\na;1;1,234\n", "line 2: .*decimal ="),
        ("asset;time;dp\na;1;1.5\na;2;1.6\na;3;1,7\n", "line 4: .*`decimal`"),
        ("asset,time,dp\na,1,1,5\n", "line 2: it has 4 cells"),
        ('asset,time,dp\na,1,1\n"a,2,1\n', "line 3: a quote"),
        ('asset,time,dp\n"a,1,1\na,2,1\na",3,1\n', "line 2: a quote"),
        ("asset,time,dp\nНасос,1,1\n".encode("cp1251"), "line 2: .*encoding ="),
        ("asset,time,tag,value\na,1,PT101,5\n", "no tag names a signal.*'PT101'"),
        ('{"asset":"a","time":1,"dp":1}\n\n{"asset":\n', "line 3: not valid JSON"),
        ('{"asset":"a","time":1,"DP":1}\n', "no message has a value for any signal"),
        ('[\n{"asset":"a"},\n]', "line 2: not valid JSON"),
        (SAVED["gzip"][:-9], "gzip data is damaged"),
        (SAVED["parquet"][:-20], "Parquet file is damaged"),
        (SAVED["xlsx"][:-200], "not a workbook"),
        (workbook(a=[FRAME.columns], b=[FRAME.columns]), "name one in `sheet`"),
        (workbook(a=[FRAME.columns, ["a", 1, "?!"]]), "row 3: dp"),
    ],
    ids=lambda value: str(value)[:20] if isinstance(value, str) else "bytes",
)
def test_a_bad_file_names_the_line_and_the_setting(tmp_path, content, message):
    with pytest.raises(InputError, match=f"a.csv: .*{message}"):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("content", "keys", "expected"),
    [
        ("asset;time;dp\na;1;1,234\n", {"decimal": ","}, ("a", 1, 1.234)),
        ("asset;time;dp\na;1;1,234\n", {"decimal": "."}, ("a", 1, 1234)),
        ("asset,time,dp\na,1,1.234\n", {"decimal": ","}, ("a", 1, 1.234)),
        ("asset;time;dp;other\na;1;1,234;0,5\n", {}, ("a", 1, 1.234)),
        ("asset time  dp\n 007 1   2\n", {}, ("007", 1, 2)),
        ("asset,time,dp\nНасос,1,2\n".encode("cp1251"), {"encoding": "cp1251"}, ("Насос", 1, 2)),
        ("asset,time,dp\nНасос,1,2\n", {"encoding": "cp1251"}, ("Насос", 1, 2)),
        ("time,dp\n1,-9999\n", {"asset_id": "rig {file}", "missing": [-9999]}, ("rig a", 1, None)),
        ("asset,time,dp\na,1,kaputt\n", {"missing": ["Kaputt"]}, ("a", 1, None)),
        ("asset,time,dp\na,46027.5,2\n", {"time_format": "excel"}, ("a", HOUR, 2)),
        ("asset,time,dp\na,46027.5,2\n", {}, ("a", 46027.5, 2)),
        (
            "Nr,Date,Time,P\n4,05.01.2026,12:00,2\n",
            {"fields": {"asset": "nr", "time": ["Date", "Time"], "dp": "P"}},
            ("4", HOUR, 2),
        ),
        (
            workbook(a=[["asset", "time", "dp"], [7, datetime(2026, 1, 5, 13), 1.2345678e-12]]),
            {"time_zone": "CET"},
            ("7", HOUR, 1.2345678e-12),
        ),
        (workbook(a=[FRAME.columns], b=[FRAME.columns, ["1.10", 1, 2]]), {"sheet": "b"}, ("1.10", 1, 2)),
    ],
    ids=lambda value: "bytes" if isinstance(value, bytes) else None,
)
def test_settings(tmp_path, content, keys, expected):
    assert [row[:3] for row in read(tmp_path, content, **keys)] == [expected]


def test_a_total_with_a_summed_time_is_no_asset(tmp_path, caplog):
    assert [row[0] for row in read(tmp_path, "asset,time,dp\na,1,2\na,2,2\nTotal,3,4\n")] == ["a", "a"]
    assert "line 4 is left out" in caplog.text
    assert len(read(tmp_path, "asset,time,dp\nTotal,1,2\nTotal,2,2\n")) == 2


def test_a_time_column_in_another_unit_is_refused(tmp_path):
    with pytest.raises(InputError, match='set time_unit = "min"'):
        read(tmp_path, "asset,Time (min),dp\na,1,2\n", fields={"time": "Time (min)"})


def test_what_was_assumed_or_absent_is_said(tmp_path, caplog):
    read(tmp_path, "asset,time,dp,Flow rate\nSüd,1,2,3\n".encode("cp1252"))
    assert "Windows-1252" in caplog.messages[0]
    assert "no reading has a value for 'flow'" in caplog.messages[1]


@pytest.mark.parametrize("path", ["absent.csv", "."])
def test_an_unreadable_path(tmp_path, path):
    with pytest.raises(InputError, match=r"No such file|directory"):
        list(read_files([tmp_path / path], pumps()))


def test_progress_rises_to_the_total(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "_BLOCK", 500)
    (path := tmp_path / "a.csv").write_text("asset,time,dp\n" + "".join(f"a,{at},1\n" for at in range(300)))
    reports, size = [], path.stat().st_size
    batches = read_files([path], pumps(), lambda done, total: reports.append((done, total)))
    next(batches)
    assert 0 < reports[-1][0] < size / 2  # it streams
    list(batches)
    assert reports == sorted(reports)
    assert reports[-1] == (size, size)


def test_pairs(tmp_path):
    (path := tmp_path / "pairs.csv").write_text("Lab\nMeasurement;State\n1,5;2\nn/a;3\n4;5\n")
    assert np.array_equal(read_pairs(path), [[2, 1.5], [5, 4]])
    for content, message in (("a,b\n1,2\n", "it has 'a', 'b'"), ("state,measurement\n1,x\n", "line 2")):
        path.write_text(content)
        with pytest.raises(InputError, match=message):
            read_pairs(path)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from(["clean", "decimal commas", "quoted", "json lines", "long form", "day first"]),
    st.lists(
        st.tuples(
            st.integers(0, 300),
            st.integers(0, 9),
            st.binary(max_size=2) | st.sampled_from([b'"', b"\n", b","]),
        ),
        max_size=3,
    ),
)
def test_a_damaged_file_is_read_or_refused(tmp_path, name, edits):
    content = SAVED[name].encode()
    for at, length, replacement in edits:
        content = content[:at] + replacement + content[at + length :]
    with contextlib.suppress(InputError):
        assert all(asset and np.isfinite(time) for asset, time, *_ in read(tmp_path, content))


@pytest.mark.parametrize(
    ("encoding", "key", "asset"), [("shift_jis", "dp", "表"), ("cp1251", "Давление", "a")]
)
def test_json_lines_in_a_legacy_code_page(tmp_path, encoding, key, asset):
    content = f'{{"asset": "{asset}", "time": 1, "{key}": 2}}'.encode(encoding)
    with pytest.raises(InputError, match=r"a\.csv: it is not UTF-8, so name its code page"):
        read(tmp_path, content, fields={"dp": key})
    assert read(tmp_path, content, fields={"dp": key}, encoding=encoding) == [(asset, 1, 2, None, 0)]
