import datetime as dt
import io
import math
import struct
import uuid
from decimal import Decimal

import fastavro
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamrul.formats.cells import BadValue
from streamrul.formats.times import Duration, EpochSeconds
from tests.formats.messages.schemas.writing import READING, avro_bytes, reader, record
from tests.formats.samples import NOON


def logical(kind, name, /, **more):
    return {"type": kind, "logicalType": name, **more}


def read(schema, datum):
    return reader("AVRO", schema).read(avro_bytes(schema, datum))


@pytest.mark.parametrize(
    ("schema", "written", "expected"),
    [
        (logical("long", "timestamp-millis"), dt.datetime(2026, 1, 5, 12, tzinfo=dt.UTC), EpochSeconds(NOON)),
        (logical("long", "timestamp-micros"), dt.datetime(2026, 1, 5, 12, tzinfo=dt.UTC), EpochSeconds(NOON)),
        (logical("long", "timestamp-nanos"), NOON * 10**9, EpochSeconds(NOON)),
        (logical("long", "local-timestamp-millis"), NOON * 1000 + 250, "2026-01-05T12:00:00.250000"),
        (logical("long", "local-timestamp-nanos"), NOON * 10**9, "2026-01-05T12:00:00"),
        (logical("int", "date"), dt.date(2026, 1, 5), "2026-01-05"),
        (logical("int", "time-millis"), dt.time(7, 30, 1), "07:30:01"),
        (logical("long", "time-micros"), dt.time(7, 30, 1, 5), "07:30:01.000005"),
        (logical("bytes", "decimal", precision=6, scale=2), Decimal("-123.45"), -123.45),
        (logical("fixed", "decimal", name="D", size=9, precision=20), Decimal(10**19 + 1), 10**19 + 1),
        (logical("bytes", "big-decimal"), b"\x04\x30\x39\x06", 12.345),
        (logical("fixed", "duration", name="D", size=12), struct.pack("<3I", 0, 2, 500), Duration(172_800.5)),
        (logical("fixed", "uuid", name="U", size=16), uuid.UUID(int=7).bytes, str(uuid.UUID(int=7))),
        (logical("long", "of-our-own"), 5, 5),
        ({"type": "enum", "name": "E", "symbols": ["NONE", "FAILURE"]}, "FAILURE", "FAILURE"),
        ("float", 1.94, 1.94),
        ("float", math.nan, None),
        (
            {"type": "long", "connect.name": "io.debezium.time.MicroTimestamp"},
            NOON * 10**6,
            "2026-01-05T12:00:00",
        ),
    ],
    ids=lambda value: str(value)[:40],
)
@pytest.mark.filterwarnings("ignore::avro.errors.IgnoredLogicalType")
def test_logical_types_wherever_they_stand(schema, written, expected):
    for outer, wrap in (
        (record(x=["null", schema]), lambda it: {"x": it}),
        (
            {"type": "array", "items": [record("Other", a="int"), schema, "null"]},
            lambda it: [{"a": 1}, it, None],
        ),
        ({"type": "map", "values": schema}, lambda it: {"x": it}),
    ):
        assert read(outer, wrap(written)) == wrap(expected)
    assert type(read(schema, written)) is type(expected)


def test_a_union_converts_only_the_branch_that_was_taken():
    union = ["int", logical("long", "timestamp-millis"), "float", "double"]
    branches = reader("AVRO", union)
    assert type(branches.read(b"\0\2")) is int
    assert type(branches.read(b"\2\2")) is EpochSeconds
    single = struct.unpack("<f", struct.pack("<f", 1.94))[0]
    assert branches.read(b"\4" + struct.pack("<f", single)) == 1.94
    assert branches.read(b"\6" + struct.pack("<d", single)) == single


def test_two_references_may_bring_one_type():
    unit = {"type": "enum", "name": "plant.Unit", "symbols": ["BAR", "PSI"]}
    gauge = record("Gauge", value="double", unit=unit) | {"namespace": "plant"}
    limit = record("plant.Limit", unit=unit, above="double")
    whole = record("plant.R", gauge=gauge, limit=record("plant.Limit", unit="Unit", above="double"))
    datum = {"gauge": {"value": 1.5, "unit": "PSI"}, "limit": {"unit": "BAR", "above": 2.0}}
    referring = reader("AVRO", record("plant.R", gauge="Gauge", limit="plant.Limit"), a=gauge, b=limit)
    assert referring.read(avro_bytes(whole, datum)) == datum


@pytest.mark.parametrize(
    ("schema", "data", "cause"),
    [
        (READING, b"\2a\2\0\0", "1 of its bytes are left over"),
        (READING, b"\2a\2\2\0", "ends too soon"),
        (READING, b"\2\xff\2\0", "UTF-8"),
        (READING, b"\2a\2\x08", "choice"),
        ({"type": "array", "items": "null"}, b"\xfe" + b"\xff" * 7 + b"\x7f\0", "choice"),
        ({"type": "array", "items": record(a="null")}, b"\xfe" + b"\xff" * 7 + b"\x7f\0", "choice"),
        ("bytes", b"\xfe" + b"\xff" * 7 + b"\x7f", "ends too soon"),
        (record("Link", next=["null", "Link"]), b"\2" * 1_000_000 + b"\0", "over 64 deep"),
        (record("Loop", again="Loop"), b"\0", "over 64 deep"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_data_that_does_not_fit_is_refused(schema, data, cause):
    with pytest.raises(BadValue, match=cause):
        reader("AVRO", schema).read(data)


def test_recursion_within_the_limit_is_read():
    assert read(record("Link", next=["null", "Link"]), chain := {"next": {"next": {"next": None}}}) == chain


def test_a_schema_that_doubles_at_each_level_costs_nothing():
    schema = record("T0", a="null")
    for level in range(1, 60):
        schema = record(f"T{level}", a=schema, b=f"T{level - 1}")
    assert reader("AVRO", record(junk=schema, dp="int")).read(b"\4") == {"dp": 2}


@st.composite
def _typed(draw, depth=0):
    """A schema, and a datum of it."""
    kind = draw(st.sampled_from(["leaf", "record", "array", "map", "union"][: 5 if depth < 4 else 1]))
    if kind == "leaf":
        name, values = draw(st.sampled_from(list(_LEAVES.items())))
        return name, draw(values)
    inner = draw(st.lists(_typed(depth + 1), min_size=1, max_size=3))
    (schema, datum), count = inner[0], draw(st.integers(0, 2))
    if kind == "record":
        fields = {f"f{at}": own for at, (own, _) in enumerate(inner)}
        return record(f"R{draw(st.uuids()).hex}", **fields), {
            f"f{at}": it for at, (_, it) in enumerate(inner)
        }
    if kind == "union":
        return (schema, datum) if type(schema) is list else (["null", schema], datum if count else None)
    if kind == "array":
        return {"type": "array", "items": schema}, [datum] * count
    return {"type": "map", "values": schema}, dict.fromkeys("ab"[:count], datum)


_LEAVES = {
    "boolean": st.booleans(),
    "long": st.integers(-(2**63), 2**63 - 1),
    "double": st.floats(allow_nan=False),
    "string": st.text(max_size=5),
    "bytes": st.binary(max_size=5),
}


@given(_typed())
def test_it_reads_what_fastavro_reads_with_the_writers_own_schema(typed):
    schema, datum = typed
    data = avro_bytes(schema, datum)
    assert reader("AVRO", schema).read(data) == fastavro.schemaless_reader(io.BytesIO(data), schema) == datum
