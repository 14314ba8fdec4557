"""Kafka Connect's and Debezium's types and wrappers. schemas/test_writers.py has their own bytes."""

from pathlib import Path

import orjson
import pytest

import streamrul
from streamrul.formats.messages.decoder import MessageDecoder
from tests.formats.messages.test_decoder import HOUR, decode, readings
from tests.formats.samples import NOON, listed, pumps

INPUTS = Path(__file__).parents[2] / "fixtures" / "inputs"
CONNECT, DEBEZIUM = "org.apache.kafka.connect.data.", "io.debezium.time."
DAY = NOON // 86_400


def typed(**fields):
    """Each is a (type's name, value)."""
    schema = {"type": "struct", "fields": [{"field": key, "name": name} for key, (name, _) in fields.items()]}
    return {"schema": schema, "payload": {"asset": "a"} | {key: value for key, (_, value) in fields.items()}}


@pytest.mark.parametrize(
    ("name", "value", "hour"),
    [
        (CONNECT + "Timestamp", NOON * 1000, HOUR),
        (CONNECT + "Date", DAY, HOUR - 21),
        (DEBEZIUM + "Date", DAY, HOUR - 21),
        (DEBEZIUM + "IsoDate", "2026-01-05Z", HOUR - 21),
        (DEBEZIUM + "Timestamp", NOON * 10**3, HOUR - 9),
        (DEBEZIUM + "MicroTimestamp", NOON * 10**6, HOUR - 9),
        (DEBEZIUM + "NanoTimestamp", NOON * 10**9, HOUR - 9),
        (DEBEZIUM + "IsoTimestamp", "2026-01-05T12:00:00Z", HOUR - 9),
        (DEBEZIUM + "ZonedTimestamp", "2026-01-05T12:00:00.000000Z", HOUR),
        (DEBEZIUM + "MicroDuration", 5400 * 10**6, 1.5),
        (DEBEZIUM + "NanoDuration", 5400 * 10**9, 1.5),
        (DEBEZIUM + "Interval", "P0Y0M2DT1H30M0S", 49.5),
        (DEBEZIUM + "MicroTime", 100 * 3600 * 10**6, 100),
        ("io.debezium.data.VariableScaleDecimal", {"scale": 2, "value": "AMI="}, 1.94),
    ],
)
def test_time_zone_applies_to_the_types_that_have_none(name, value, hour):
    assert readings(typed(time=(name, value)), time_zone="Asia/Tokyo")[0][1] == hour


@pytest.mark.parametrize(
    ("name", "value"),
    [
        (CONNECT + "Time", 21 * 3600 * 10**3),
        (DEBEZIUM + "Time", 21 * 3600 * 10**3),
        (DEBEZIUM + "MicroTime", 21 * 3600 * 10**6),
        (DEBEZIUM + "NanoTime", 21 * 3600 * 10**9),
        (DEBEZIUM + "IsoTime", "21:00:00Z"),
        (DEBEZIUM + "ZonedTime", "12:00:00Z"),
    ],
)
def test_a_time_of_day_needs_its_date(name, value):
    message = typed(day=(DEBEZIUM + "Date", DAY), clock=(name, value))
    assert readings(message, fields={"time": ["day", "clock"]}, time_zone="Asia/Tokyo")[0][1] == HOUR
    assert decode(message, fields={"time": "clock"}).bad[0].reason == "bad_time"


@pytest.mark.parametrize("value", [0, NOON, 9223372036825200000])
def test_a_timestamp_in_the_wrong_unit_or_at_infinity_is_refused_only_as_the_time(value):
    assert "fields.time" in decode(typed(time=(DEBEZIUM + "MicroTimestamp", value))).bad[0].detail
    assert readings(typed(time=(None, 5), until=(DEBEZIUM + "MicroTimestamp", value)))


def test_a_duration_as_an_age_is_in_the_fleets_unit():
    span = (DEBEZIUM + "MicroDuration", 7200 * 10**6)
    decoded = decode(typed(time=(None, 5), age=span, dp=span)).readings
    assert (decoded.age[0], decoded.values[0, 0]) == (2, 7200)


def test_decimals_as_ids_as_numbers_and_without_a_schema():
    message = typed(
        time=(None, 5), asset=(CONNECT + "Decimal", "AIrHIwSJ6AAB"), dp=(CONNECT + "Decimal", 1.5)
    )
    message["schema"]["fields"][1]["parameters"] = {"scale": "0"}
    assert readings(message) == [(str(10**19 + 1), 5, 1.5, None, 0)]
    assert readings({"asset": "a", "time": 5, "dp": {"scale": 2, "value": "AMI="}})[0][2] == 1.94
    assert decode(typed(time=(None, 5), dp=(CONNECT + "Decimal", "1234"))).bad[0].reason == "not_a_number"


def test_changes_give_their_rows_and_deletes_are_passed_over():
    row, source = {"asset": "a", "time": 5, "dp": 1.5}, {"connector": "postgresql"}
    kept = [
        {"op": "c", "before": None, "after": row, "source": source},
        {"op": "u", "before": row | {"dp": 9}, "after": row},
        {"op": "r", "after": orjson.dumps(row).decode(), "source": source},
        row | {"__deleted": "false"},
        row | {"op": "d"},
    ]
    gone = [
        {"op": "d", "before": row, "after": None, "source": source},
        {"schema": None, "payload": {"op": "t", "source": source}},
        row | {"__deleted": "true"},
        {"schema": None, "payload": None},
        row | {"__op": "d"},
    ]
    for fields in ({}, {name: f"after.{name}" for name in row}):
        values = [*map(orjson.dumps, kept + gone), None]
        decoded = MessageDecoder(pumps(fields=fields)).decode(values, [b'{"id":1}'] * len(values))
        assert (listed(decoded.readings), decoded.bad) == ([("a", 5, 1.5, None, 0)] * len(kept), [])
    assert readings(gone[-1]) == []
    assert decode(None, b"a").bad[0].reason == "empty"


def test_in_a_change_connects_timestamp_is_a_column_without_zone():
    row = typed(time=(CONNECT + "Timestamp", NOON * 1000))
    schema = {"fields": [row["schema"] | {"field": "after"}]}
    change = {"schema": schema, "payload": {"op": "c", "after": row["payload"]}}
    assert readings(change, time_zone="Asia/Tokyo")[0][1] == HOUR - 9


@pytest.mark.parametrize(
    ("case", "last"),
    [
        ("debezium-local-time", "2026-01-14 15:00"),
        ("debezium-variable-decimal", "2026-01-15 00:00"),
        ("telegraf-10ms", "2026-01-15 00:00"),
    ],
)
def test_reported_cases_give_what_plain_json_gives(case, last, tmp_path):
    fleet = streamrul.load_fleet(INPUTS / case / "fleet.toml")
    updates = streamrul.replay(fleet, INPUTS / case / "input.jsonl")
    lines = (INPUTS / "telegraf-10ms" / "input.jsonl").read_text().splitlines()
    rows = [{"asset": "p1", "time": 6 * at} | orjson.loads(line)["fields"] for at, line in enumerate(lines)]
    (tmp_path / "plain.json").write_bytes(orjson.dumps(rows))
    plain = streamrul.replay(fleet, tmp_path / "plain.json")
    assert str(updates["timestamp"][-1]).startswith(last)
    assert updates["rul_p50"][-1] == pytest.approx(plain["rul_p50"][-1], rel=1e-4)
