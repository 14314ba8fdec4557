from datetime import datetime, timedelta

import pytest

from tests.formats.samples import NOON, read_folder

START, HOUR_0 = datetime(2026, 1, 5), NOON / 3600 - 12
FAILURES = {"files": "failures.csv", "holds": "events", "event": "failure"}
REPAIRS = {"files": "repairs.csv", "holds": "events", "event": "replacement"}


def at(hours):
    return str(START + timedelta(hours=hours))


def placed(folder, hours, failures="", repairs="", renewed=1e9, assets=("P-07",), **keys):
    """Each event as (hour, kind), and the first reading's age. The wear starts again at `renewed`."""
    rows = (f"{asset},{at(hour)},{hour % renewed}\n" for asset in assets for hour in hours)
    files = {
        "readings.csv": "asset,time,dp\n" + "".join(rows),
        "failures.csv": f"asset,time\n{failures}",
        "repairs.csv": f"asset,time\n{repairs}",
    }
    rows = read_folder(folder, files, FAILURES | keys, REPAIRS)
    return [(round(row[1] - HOUR_0, 1), row[4]) for row in rows if row[4]], rows[0][-1]


@pytest.mark.parametrize(("renewed", "hour"), [(254, 252), (242, 240), (240, 240), (264, 262)])
def test_a_date_with_no_hour_is_placed_where_the_signal_steps(tmp_path, renewed, hour):
    assert placed(tmp_path, range(0, 400, 2), "P-07,2026-01-15\n", renewed=renewed)[0] == [(hour, 1)]


def test_a_date_with_no_hour_comes_after_that_days_last_reading(tmp_path):
    assert placed(tmp_path, range(0, 251, 2), "P-07,2026-01-15\n")[0] == [(250, 1)]


def test_a_failure_logged_after_the_readings_stopped(tmp_path):
    late = f"P-07,{at(430)}\n"
    assert placed(tmp_path, range(401), late)[0] == [(400, 1)]
    assert placed(tmp_path, range(401), late, exact=True)[0] == [(430, 1)]
    assert placed(tmp_path, range(0, 401, 20), late)[0] == [(430, 1)]  # no reading was due
    assert placed(tmp_path, range(201), late)[0] == [(430, 1)]  # too long to be a delay
    assert placed(tmp_path, range(401), late, assets=("P-07", "b", "c"))[0] == [(430, 1)]  # the export ended


@pytest.mark.parametrize("repair", [at(301), at(310), at(295), "2026-01-17", "2026-01-18"])
def test_the_same_repair_in_two_logs_is_one_failure(tmp_path, repair):
    events, _ = placed(tmp_path, range(600), f"P-07,{at(301)}\n", f"P-07,{repair}\n", renewed=302)
    assert events == [(301, 1)]


def test_entries_far_apart_or_in_one_log_are_not_joined(tmp_path):
    events, _ = placed(tmp_path, range(600), f"P-07,{at(305)}\nP-07,{at(301)}\n", f"P-07,{at(450)}\n")
    assert events == [(301, 1), (305, 1), (450, 2)]


def test_the_last_event_before_the_readings_gives_the_age(tmp_path):
    assert placed(tmp_path, range(50), f"P-07,{at(-900)}\n", f"P-07,{at(-99)}\n") == ([], 99)


def test_ids_are_matched_loosely_and_the_rest_reported(tmp_path, caplog):
    assert placed(tmp_path, range(50), f"p7,{at(30)}\nP-08,{at(40)}\n")[0] == [(30, 1)]
    assert "1 events match no asset, and are left out: 'P-08'" in caplog.text
