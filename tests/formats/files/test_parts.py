"""Files joined from several exports, and units in cells."""

import pytest

from streamrul.config.load import load_config
from streamrul.errors import InputError
from streamrul.formats.files import source
from streamrul.formats.files.reader import read_files
from tests.formats.files.test_reader import workbook
from tests.formats.samples import INPUTS, listed, read

PARTS = [
    [["Export 1 of 3"], ["Made", "2026-01-05"], ["asset", "time", "dp", "flow"], ["a", 1, 5, 50]],
    [
        [],
        ["Export 2 of 3"],
        ["Made", "2026-01-06"],
        ["flow", "Time", "asset", "new", "dp"],
        [60, 2, "a", 0, 6],
    ],
    [["time", "asset", "dp"], [3, "a", 7]],
]
JOINED = [("a", 1, 5, 50, 0), ("a", 2, 6, 60, 0), ("a", 3, 7, None, 0)]


@pytest.mark.parametrize("block", [7, 30, 1000])
@pytest.mark.parametrize("separator", ",;\t")
def test_each_part_is_read_under_its_own_header(tmp_path, monkeypatch, block, separator):
    monkeypatch.setattr(source, "_BLOCK", block)
    lines = (separator.join(map(str, row)) for part in PARTS for row in part)
    assert read(tmp_path, "\n".join(lines)) == JOINED


def test_parts_pasted_into_one_sheet(tmp_path):
    assert read(tmp_path, workbook(a=[*PARTS[0], *PARTS[1][3:], *PARTS[2]])) == JOINED


def test_a_later_header_that_lacks_a_field(tmp_path):
    with pytest.raises(InputError, match="the header above line 4: no column 'time'"):
        read(tmp_path, "asset,time,dp\na,1,2\nasset,hours,dp\na,2,3\n")


def course(case):
    (path,) = (INPUTS / case).glob("input.*")
    batches = read_files([path], load_config(INPUTS / case / "fleet.toml").fleet())
    rows = [row for batch in batches for row in listed(batch)]
    return [(row[1] - rows[0][1], row[2]) for row in rows]


@pytest.mark.parametrize(
    "case", ["grafana-units", "header-reordered", "lvm-segments", "hour-24", "init-influx-annotated"]
)
def test_one_course_in_other_shapes(case):
    found = course(case)
    assert found == course("init-lvm")
    assert (len(found), found[0]) == (41, (0, 1.94))


def test_units_in_cells(tmp_path):
    content = "asset;time;dp;flow\na;1;1,5 kPa;0\na;2;n/a;12%\na;3;-2e1kPa;7 %\n"
    assert [row[2:4] for row in read(tmp_path, content)] == [(1.5, 0), (None, 12), (-20, 7)]


@pytest.mark.parametrize("cells", [("999 Pa", "1 kPa"), ("999", "1.2 K"), ("1 K", "999")])
def test_a_column_that_changes_its_unit_is_refused(tmp_path, cells):
    with pytest.raises(InputError, match=r"line 3: dp is .*use one unit"):
        read(tmp_path, "asset,time,dp\na,1,{}\na,2,{}\n".format(*cells))
