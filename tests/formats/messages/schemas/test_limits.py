"""No schema and no bytes may crash, hang or bloat a reader."""

import base64
import tracemalloc

import orjson
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamrul.formats.cells import BadValue
from streamrul.formats.messages.decoder import REASONS
from streamrul.formats.messages.logical_types import AVRO_TYPES, CONNECT_DECIMAL, CONNECT_TYPES
from streamrul.formats.messages.schemas import unpacking
from tests.formats.messages.schemas.test_protobuf import COMMON, EDITION, PROTO_2, RICH
from tests.formats.messages.schemas.writing import (
    PROTO,
    READING,
    avro_bytes,
    compiled,
    decode,
    decoder_of,
    framed,
    reader,
    record,
)
from tests.formats.samples import NOON, listed
from tests.registries import MockRegistry

_DATA = st.lists(
    st.sampled_from(
        [b"\0", b"\1", b"\2", b"\4", b"\x0a\2", b"\x12\0", b"\x1b", b"\x1c", b"\xff" * 9, bytes(8)]
    )
    | st.binary(max_size=4),
    max_size=12,
).map(b"".join)
_NAMES = st.sampled_from(["A", "B", "n.A", ""])
_LOGICAL = st.sampled_from([*AVRO_TYPES, "decimal", "big-decimal", "uuid"])
_CONNECT = st.sampled_from([*CONNECT_TYPES, CONNECT_DECIMAL])
_JUNK = st.sampled_from([None, -1, 0, 2, 12, 16, 10**18, 1e308, "x", [], {}, True])
_PRIMITIVE = st.sampled_from(["null", "boolean", "int", "long", "float", "double", "bytes", "string"])
_TYPED = {"logicalType": _LOGICAL, "connect.name": _CONNECT, "scale": _JUNK, "connect.parameters": _JUNK}
_AVRO = st.recursive(
    st.one_of(
        _PRIMITIVE,
        _NAMES,
        st.fixed_dictionaries({"type": _PRIMITIVE}, optional=_TYPED),
        st.fixed_dictionaries({"type": st.just("fixed"), "name": _NAMES, "size": _JUNK}, optional=_TYPED),
        st.fixed_dictionaries({"type": st.just("enum"), "name": _NAMES, "symbols": _JUNK | st.lists(_NAMES)}),
    ),
    lambda inner: st.one_of(
        st.lists(inner, max_size=3),
        st.builds(lambda name, a, b: record(name, a=a, b=b), _NAMES, inner, inner),
        st.builds(
            lambda kind, it: {"type": kind, "items": it, "values": it},
            st.sampled_from(["array", "map"]) | inner,
            inner,
        ),
    ),
    max_leaves=6,
)
_JSON_SCHEMA = st.recursive(
    _JUNK
    | st.fixed_dictionaries({"title": _CONNECT}, optional={"connect.parameters": _JUNK})
    | st.fixed_dictionaries({"$ref": st.sampled_from(["#", "#/properties/a", "other", "http://127.0.0.1/"])}),
    lambda inner: st.fixed_dictionaries(
        {},
        optional={
            "items": inner,
            "oneOf": st.lists(inner, max_size=2),
            "properties": st.fixed_dictionaries({"a": inner}),
        },
    ),
    max_leaves=6,
)


def values_in(document):
    inner = document.values() if type(document) is dict else document if type(document) is list else ()
    return sum(1 + values_in(part) for part in inner)


def try_all(language, schema, messages, **references):
    try:
        made = reader(language, schema, **references)
    except BadValue as error:
        assert error.reason == "bad_schema"
        return
    for data in messages:
        try:
            assert values_in(made.read(data)) <= made.most_values(len(data))
        except BadValue as error:
            assert error.reason in REASONS


@settings(max_examples=200)
@given(_AVRO, st.lists(_DATA, max_size=8))
def test_any_avro(schema, messages):
    try_all("AVRO", orjson.dumps(schema).decode(), [*messages, *(bytes(size) for size in range(18))])


_EDITS = st.lists(st.tuples(st.integers(0, 2000), st.integers(0, 3), st.integers(0, 2000)), max_size=3)


def edited(parts, edits):
    """With some parts replaced by others of its own."""
    for at, count, other in edits:
        at %= len(parts)
        parts = parts[:at] + parts[other % len(parts) :][: count % 2] + parts[at + count // 2 :]
    return parts


@given(st.sampled_from([RICH, PROTO_2, EDITION]), _EDITS, st.lists(_DATA, max_size=8))
def test_any_protobuf_text(text, edits, messages):
    text = " ".join(edited(text.split(" "), edits))
    try_all("PROTOBUF", text, [*messages, *(b"\0" + data for data in messages)], common=COMMON)


_DESCRIPTOR = compiled(RICH, common=COMMON)[-1].SerializeToString()


@given(st.lists(st.tuples(st.integers(0, len(_DESCRIPTOR) - 1), st.integers(0, 20)), max_size=2), _DATA)
def test_any_protobuf_descriptor(edits, data):
    descriptor = bytearray(_DESCRIPTOR)
    for at, byte in edits:
        descriptor[at] = byte
    try_all("PROTOBUF", base64.b64encode(descriptor).decode(), [b"\0" + data], common=COMMON)


@given(_JSON_SCHEMA, st.recursive(_JUNK, lambda inner: st.lists(inner) | st.fixed_dictionaries({"a": inner})))
def test_any_json_schema(schema, document):
    try_all("JSON", orjson.dumps(schema).decode(), [orjson.dumps(document)], other=schema)


def _doubling_json():
    levels = {
        f"d{at}": {"properties": {key: {"$ref": f"#/of/d{at + 1}"} for key in "ab"}} for at in range(60)
    }
    return {"$ref": "#/of/d0", "of": levels | {"d60": {"title": CONNECT_DECIMAL}}}


@pytest.mark.parametrize(
    ("language", "schema"),
    [
        ("AVRO", "[" * 100_000),
        ("AVRO", '{"type":' * 1000 + '"int"' + "}" * 1000),
        ("AVRO", record("R", **{f"f{at}": ["null", "R"] for at in range(2000)})),
        ("AVRO", " " * 5_000_000),
        ("PROTOBUF", "message A {" * 100_000),
        ("PROTOBUF", "option a = " + "{[(" * 100_000),
        ("PROTOBUF", "/*" * 500_000 + '"\\' * 500_000),
        ("PROTOBUF", f"package {'a.' * 100_000}a; message A {{ B b = 1; }}"),
        ("PROTOBUF", "message A { repeated E e = 1; message E { option map_entry = true; } }"),
        ("JSON", _doubling_json()),
        ("XML", "<a/>"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_schemas_past_the_limits_are_refused(language, schema):
    with pytest.raises(BadValue) as caught:
        reader(language, schema)
    assert caught.value.reason == "bad_schema"


def test_bytes_that_would_open_into_too_much_are_refused_unread():
    wide = " ".join(f"double f{at} = {at};" for at in range(1, 2000))
    nested = "boolean"
    for level in range(60):
        nested = record(f"R{level}", a=nested)
    with MockRegistry() as registry:
        registry.register(
            f'syntax = "proto3"; message A {{ repeated B b = 1; }} message B {{ {wide} }}', "PROTOBUF"
        )
        registry.register(record(a={"type": "array", "items": nested}))
        messages = [framed(1, b"\0" + b"\x0a\0" * 400_000), framed(2, b"\x80\x80\x40" + bytes(2**19 + 1))]
        decoder = decoder_of(registry)
        assert [bad.reason for bad in decode(decoder, messages).bad] == ["too_large"] * 2


def test_a_batch_is_held_a_part_at_a_time(monkeypatch):
    schema = record(asset="string", time="long", junk={"type": "array", "items": record("J", a="boolean")})
    with MockRegistry() as registry:
        number, decoder = registry.register(schema), decoder_of(registry)
        data = avro_bytes(schema, {"asset": "a", "time": 0, "junk": [{"a": True}] * 1000})[3:]
        messages = [
            framed(number, b"\2a" + bytes([2 * at]) + data[: -1 if at == 50 else None]) for at in range(60)
        ]
        whole = decode(decoder, messages)
    monkeypatch.setattr(unpacking, "MOST_VALUES", 20_000)
    tracemalloc.start()
    parts = decoder.decode(messages)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * 40 * 20_000 < 60 * 1000 * 184
    assert (listed(parts.readings), parts.bad) == (listed(whole.readings), whole.bad)
    assert parts.message.tolist() == [at for at in range(60) if at != 50]


@pytest.fixture(scope="module")
def decoder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("schemas")
    anything = ["null", "double", "bytes", "string", {"type": "long", "logicalType": "timestamp-millis"}]
    files = {"1.avsc": READING, "3.avsc": record(asset=anything, time=anything, dp=anything, event=anything)}
    for name, schema in (files | {"4.json": {}}).items():
        (folder / name).write_bytes(orjson.dumps(schema))
    (folder / "2.proto").write_text(PROTO)
    return decoder_of(schemas={"ids": {path.stem: path for path in folder.iterdir()}})


_ANYTHING = st.sampled_from(
    [b"\0", b"\2" + b"\xff" * 8, b"\2" + bytes(6) + b"\xf0\xff", b"\4\2\xff", b"\6\2a", b"\x08\2"]
)
_FRAMED = st.one_of(
    _DATA,
    st.builds(framed, st.integers(0, 5), _DATA),
    st.lists(_ANYTHING, min_size=4, max_size=4).map(lambda parts: framed(3, b"".join(parts))),
    st.sampled_from(
        [None, framed(2, b"\0\x10\5"), framed(4, b'{"time":5}'), framed(4, b'"a"'), b'{"time":5}']
    ),
)
_HEADERS = st.lists(
    st.tuples(
        st.sampled_from(["__value_schema_id", "__key_schema_id", "apicurio.value.globalId", "x"]), _FRAMED
    ),
    max_size=2,
)


@given(st.lists(st.tuples(_FRAMED, _FRAMED, st.just(NOON * 1000), _HEADERS), max_size=6))
def test_no_message_changes_its_neighbour(decoder, batch):
    good = (framed(1, avro_bytes(READING, {"asset": "a", "time": 1, "dp": 2.0})), None, None, ())
    batch = [good, *batch, good]
    together = decoder.decode(*zip(*batch, strict=True))
    assert {bad.reason for bad in together.bad} <= set(REASONS)
    assert len(together.message) >= 2
    for index, message in enumerate(batch):
        alone = decoder.decode(*zip(message))
        assert listed(together.readings.take(together.message == index)) == listed(alone.readings)
        assert [bad.detail for bad in together.bad if bad.index == index] == [bad.detail for bad in alone.bad]
