import pytest

from streamrul.errors import InputError
from tests.formats.samples import BAD, read


def table(signal, *rows):
    return f"asset,time,{signal},event\n" + "".join(row + "\n" for row in rows)


def test_files_of_different_signals_merge_by_time(tmp_path):
    dp = table("dp", "a,1,10", "a,3,30,failure", "a,3,0", "b,0,5", "b,2,6")
    flow = table("flow", "a,3,8", "a,2,7")  # newest first
    assert read(tmp_path, dp, flow) == [
        ("b", 0, 5, None, 0),
        ("a", 1, 10, None, 0),
        ("b", 2, 6, None, 0),
        ("a", 2, None, 7, 0),
        ("a", 3, None, 8, 0),
        ("a", 3, 30, None, 1),
        ("a", 3, 0, None, 0),
    ]


def test_months_in_any_order_and_a_log_of_failures(tmp_path):
    log = "asset,time,event,remark\na,4,failure,seal\n"
    rows = read(tmp_path, log, table("dp", "a,3,1", "a,4,1"), table("dp", "a,1,1", "a,2,1"))
    assert [(row[1], row[4]) for row in rows] == [(1, 0), (2, 0), (3, 0), (4, 0), (4, 1)]


def test_merging_neither_hides_disorder_nor_follows_a_wild_time(tmp_path):
    restarted = table("dp", *(f"a,{time},1" for time in (1, 2, 3, 4, 1, 2, 3)))
    assert [row[1] for row in read(tmp_path, restarted, table("flow", "b,0,1"))] == [0, 1, 2, 3, 4, 1, 2, 3]
    wild = table("dp", *(f"a,{time},1" for time in (1, 2, 9999, 4, 5, 7, 9)))
    assert [row[1] for row in read(tmp_path, wild, table("flow", "a,8,1"))] == [1, 2, 9999, 4, 5, 7, 8, 9]


def test_files_that_reuse_ids_are_refused(tmp_path):
    files = [table("dp", *(f"1,{time},{value}" for time in range(5))) for value in (1, 2)]
    with pytest.raises(InputError, match=r"a.csv: line 2 and .*b.csv: line 2 .* different ids"):
        read(tmp_path, *files)


def test_files_with_different_clocks_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"timestamp at .*b.csv: line 2"):
        read(tmp_path, table("dp", "a,1,1"), table("flow", "a,2026-01-05,1"))


@pytest.mark.parametrize("direction", [1, -1])
def test_the_hour_that_comes_twice(tmp_path, direction):
    clock = ["01:30", "02:00", "02:30", "02:00", "02:30", "03:00", "03:30"]
    rows = [f"{asset},2026-10-25 {time},1" for time in clock for asset in "ab"][::direction]
    times = [row[1] for row in read(tmp_path, table("dp", *rows), time_zone="Europe/Berlin") if row[0] == "b"]
    assert [time - times[0] for time in times] == [0, 0.5, 1, 1.5, 2, 2.5, 3]


def test_long_form_by_tag(tmp_path):
    content = (
        "TagName,time,Val,Quality\n"
        "N.P_1.PT_in,1,5,Good\nN.P_1.PT_in,2,0,Bad\nN.P_1.PT_in,3,6,Good\nN.P_1.PT_in,3,7,Good\n"
        "N.P_1.Mode,x,auto,Good\nN.P_1.flow,1,9,Good\nN.P_2.flow,1,8,Good\n"
    )
    form = {"tag": "TagName", "value": "Val", "pattern": "N.{asset}.{signal}"}
    assert read(tmp_path, content, long_form=form, fields={"dp": "PT_in"}) == [
        ("P_1", 1, 5, 9, 0),
        ("P_2", 1, None, 8, 0),
        ("P_1", 2, BAD, None, 0),
        ("P_1", 3, 6, None, 0),
        ("P_1", 3, 7, None, 0),
    ]


@pytest.mark.parametrize("by_tag", [False, True])
def test_long_form_keeps_the_order_of_a_counter_that_restarts(tmp_path, by_tag):
    times = [0, 1, 2, 3, 0, 1, 2]
    rows = [(tag, time, at) for at, time in enumerate(times) for tag in ("dp", "flow")]
    rows = sorted(rows, key=lambda row: row[0]) if by_tag else rows
    content = "asset,tag,time,value\n" + "".join(f"a,{tag},{time},{at}\n" for tag, time, at in rows)
    assert [row[1:4] for row in read(tmp_path, content)] == [(time, at, at) for at, time in enumerate(times)]
