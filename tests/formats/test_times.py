from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamrul.config.inputs import InputSettings
from streamrul.formats.cells import BadValue
from streamrul.formats.times import EpochSeconds, TimeParser
from tests.formats.samples import NOON


def parse(value, **settings):
    return TimeParser(InputSettings(**settings)).parse(value)


@pytest.mark.parametrize(
    ("value", "settings"),
    [
        ("2026-01-05T12:00:00Z", {}),
        ("2026-01-05 13:00:00.000000000+01:00", {"time_zone": "Asia/Tokyo"}),
        ("2026-01-05 07:00", {"time_zone": "America/New_York"}),
        ("2026-01-05 12:00:00 UTC", {"time_zone": "Asia/Tokyo"}),
        ("20260105T120000Z", {}),
        ("2026-01-04T24:00:00-12:00", {"time_zone": "UTC"}),
        ("04.01.2026 24:00", {"time_zone": "Etc/GMT+12"}),
        ("04|01|2026 24:00:00", {"time_zone": "Etc/GMT+12", "time_format": "%d|%m|%Y %H:%M:%S"}),
        ("2026/1/5 12:00", {}),
        ("2026年1月5日 12:00", {}),
        ("05.01.2026 12:00:00,0", {}),
        ("05/01/26 12:00", {"day_first": True}),
        ("1/5/2026 12:00:00 PM", {"day_first": False}),
        ("1/5/2026 12:00 AM -12:00", {"day_first": False}),
        ("05-Jan-26 12:00:00", {}),
        ("January 5th, 2026 12:00", {}),
        ("Mon, 05 Jan 2026 12:00:00 GMT", {}),
        (202601051200, {"time_format": "%Y%m%d%H%M"}),
        (46027.5, {"time_format": "excel"}),
        (NOON, {"time_format": "epoch_s"}),
        (str(NOON * 10**3), {"time_format": "epoch_ms"}),
        (NOON * 10**6, {"time_format": "epoch_us"}),
        (NOON * 10**9, {"time_format": "epoch_ns"}),
    ],
)
def test_spellings_of_one_instant(value, settings):
    assert parse(value, time_unit="min", **settings) == (NOON / 60, True, 0)


@pytest.mark.parametrize(
    ("value", "settings", "advice"),
    [
        ("01/02/2026", {}, "day_first"),
        ("13/02/2026", {"day_first": False}, "day_first"),
        ("2026-02-30", {}, "not a real date"),
        ("2026-03-29 02:30", {"time_zone": "Europe/Berlin"}, "time_zone"),
        ("2026-01-05", {"time_unit": "cycles"}, "time_unit"),
        (NOON, {"time_unit": "h"}, 'time_format = "epoch_s"'),
        (NOON, {"time_format": "epoch_ms"}, 'time_format = "epoch_s"'),
        (NOON * 1000, {"time_format": "epoch_s"}, 'time_format = "epoch_ms"'),
        (NOON * 100, {"time_format": "epoch_ms"}, 'years 1980 to 2199: check time_format = "epoch_ms"'),
        (NOON * 10, {"time_format": "epoch_s"}, "time_format"),
        (412, {"time_format": "epoch_s", "time_unit": "h"}, "time_format"),
        (0, {"time_format": "epoch_us"}, "time_format"),
        (NOON * 100, {"time_unit": "h"}, "too large to be in 'h'.*time_format"),
        (202601051200, {}, "time_format a pattern"),
        (412, {"time_format": "excel"}, "time_format"),
        (EpochSeconds(NOON / 1000), {}, "wrong unit.*fields.time"),
        ("2026-01-04 24:00:01", {}, "not a real date"),
        ("5 past 12", {"time_format": "%H:%M"}, "time_format"),
    ],
)
def test_doubt_names_the_setting(value, settings, advice):
    with pytest.raises(BadValue, match=advice):
        parse(value, **settings)


@pytest.mark.parametrize(
    "settings", [{"time_unit": "s"}, {"time_unit": "turns"}, {"time_unit": "h", "time_format": "number"}]
)
def test_large_numbers_that_mean_what_they_say(settings):
    assert parse(NOON, **settings) == (NOON, False, 0)


@given(st.integers(10**12, 4 * 10**12))
def test_every_route_gives_the_same_float(milliseconds):
    moment = datetime.fromtimestamp(milliseconds / 1000, UTC)
    parser = TimeParser(InputSettings(time_unit="h", time_format="epoch_ms"))
    texts = [moment.isoformat(), moment.isoformat()[:-6], moment.strftime("%d %b %Y %H:%M:%S.%f")]
    times = [parser.parse(value)[0] for value in (milliseconds, *texts)]
    times += [parser.iso_timestamps([text])[0] for text in texts[:2]]
    times += [parser.numbers(np.array([float(milliseconds)]))[0][0]]
    seconds = EpochSeconds(milliseconds / 1000)
    times += [parser.parse(seconds)[0], parser.instants(np.array([seconds]))[0]]
    assert set(times) == {milliseconds / 1000 / 3600}


@given(st.from_regex(r"\A\d{1,5}[-/. ](\d\d?|jan|xyz)[-/. ]\d{1,4}( \d\d:\d\d(pm)?([+-]\d{1,4})?)?\Z"))
def test_any_date_is_read_or_refused(text):
    try:
        time, stamped, _ = parse(text, day_first=True, time_zone="Pacific/Apia", time_format="number")
    except BadValue as error:
        assert error.reason == "bad_time"
    else:
        assert np.isfinite(time)
        assert stamped or " " in text
