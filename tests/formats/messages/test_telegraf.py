import pytest

import streamrul
from streamrul.formats.messages.decoder import MessageDecoder
from tests.formats.messages.test_connect import INPUTS
from tests.formats.messages.test_decoder import HOUR, decode, readings
from tests.formats.samples import NOON, pumps


def metric(stamp, **fields):
    return {"fields": {"dp": 1} | fields, "name": "rig", "tags": {"asset": "a"}, "timestamp": stamp}


@pytest.mark.parametrize("power", range(-1, 10))
def test_every_unit_of_timestamp(power):
    assert readings(metric(NOON * 10 ** (power + 1) // 10))[0][1] == HOUR


@pytest.mark.parametrize("stamp", [0, 412, NOON // 3600, NOON * 30])
def test_a_timestamp_that_is_no_date_is_refused_unless_it_is_declared_a_number(stamp):
    assert "time_format" in decode(metric(stamp)).bad[0].detail
    assert readings(metric(stamp), time_format="number")[0][1] == stamp


def test_a_field_is_the_time_only_where_the_fleet_says_so():
    message = metric(NOON, time=7, timestamp=8)
    assert readings(message)[0][1] == readings(message, fields={"time": "timestamp"})[0][1] == HOUR
    assert readings(b"rig,asset=a,time=night dp=1 %d" % NOON)[0][1] == HOUR
    assert (
        readings(message, fields={"time": "time"})[0][1] == readings(message, time_unit="cycles")[0][1] == 7
    )
    assert readings(message, fields={"time": "fields.timestamp"})[0][1] == 8


@pytest.mark.parametrize(
    ("second", "warning"),
    [
        (b"fan,asset=a,end=drive dp=2 1767614460", "measurements 'rig' and 'fan'"),
        (b"rig,asset=a,end=free dp=2 1767614400", "'drive'} and {'asset': 'a', 'end': 'free'}"),
        (b"rig,asset=a,end=free dp=2 1767614460", None),
        (b"fan,asset=b dp=2 1767614400", None),
        (b"fan,asset=a flow=2 1767614400", None),
    ],
)
def test_two_series_for_one_signal_are_pointed_out_once(second, warning):
    told = []
    decoder = MessageDecoder(pumps(), warn=told.append)
    for line in [b"rig,asset=a,end=drive dp=1 1767614400", second] * 2:
        decoder.decode([line])
    assert [warning in text and "`where`" in text for text in told] == ([True] if warning else [])


def test_two_measurements_of_one_host_are_told_apart_as_the_warning_says(caplog):
    table = {"time_unit": "h", "fields": {"asset": "host"}, "signals": {"vib": {"fails_above": 7}}}

    def last_median(case, **more):
        [file] = (INPUTS / case).glob("input.*")
        return streamrul.replay(streamrul.load_fleet(table | more), file)["rul_p50"][-1]

    assert last_median("telegraf-two-measurements", where={"measurement": "pump"}) == last_median(
        "telegraf-10ms"
    )
    assert caplog.text == ""
    last_median("telegraf-two-measurements")
    assert "from the measurements 'pump' and 'fan'" in caplog.text
