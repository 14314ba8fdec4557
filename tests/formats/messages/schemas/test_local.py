import avro.schema
import orjson
import pytest

from streamrul.errors import InputError
from tests.formats.messages.schemas.writing import PROTO, READING, avro_bytes, decoder_of, framed, record
from tests.formats.samples import NOON, listed

DATA = avro_bytes(READING, {"asset": "a", "time": 5, "dp": 1.5})
ROW = ("a", 5, 1.5, None, 0)


@pytest.fixture
def write(tmp_path):
    def write(name, schema):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(schema.encode() if isinstance(schema, str) else orjson.dumps(schema))
        return tmp_path / name

    return write


def test_bare_single_object_and_json_messages_on_one_topic(write):
    fingerprint = avro.schema.parse(orjson.dumps(READING)).fingerprint()
    messages = [
        DATA,
        b"\xc3\1" + fingerprint + DATA,
        b'{"asset":"a","time":5,"dp":1.5}',
        b"\xc3\1" + bytes(8) + DATA,
    ]
    decoded = decoder_of(schemas={"value": write("r.avsc", READING)}).decode(messages)
    assert listed(decoded.readings) == [ROW] * 3
    assert [bad.reason for bad in decoded.bad] == ["unknown_schema"]


def test_bare_avro_may_begin_as_a_prefix_does(write):
    schema = record(note=["null", "string"], dp="double", time="long")
    decoder = decoder_of(schemas={"value": write("r.avsc", schema), "key": write("k.avsc", '"string"')})
    data = avro_bytes(schema, {"note": None, "dp": 1.1, "time": 5})
    assert listed(decoder.decode([data], [b"\2a"]).readings) == [("a", 5, 1.1, None, 0)]


def test_a_prefix_is_never_read_with_a_schema_that_was_not_named_for_it(write):
    file = write("r.avsc", READING)
    [bad] = decoder_of(schemas={"value": file}).decode([framed(7, DATA)]).bad
    assert "schemas.ids = { 7 =" in bad.detail
    decoder = decoder_of(schemas={"ids": {"7": file, "8": write("r.proto", PROTO)}})
    decoded = decoder.decode([framed(7, DATA), framed(8, b"\0\x0a\1a\x10\6")])
    assert listed(decoded.readings) == [ROW, ("a", 6, 0, None, 0)]


def test_files_refer_to_files(write):
    write("plant.Head.avsc", record("plant.Head", at={"type": "long", "logicalType": "timestamp-millis"}))
    write(
        "plant/head.proto",
        'import "google/protobuf/timestamp.proto"; message H { optional google.protobuf.Timestamp at = 1; }',
    )
    write("head.json", {"properties": {"at": {"title": "org.apache.kafka.connect.data.Timestamp"}}})
    proto = 'import "plant/head.proto"; message Other {} message R { optional H head = 1; }'
    for files, data in [
        ({"value": write("r.avsc", record("plant.R", head="Head"))}, avro_bytes("long", NOON * 1000)),
        (
            {"value": write("plant/r.proto", proto), "value_type": "R"},
            b"\x0a\x08\x0a\x06\x08" + avro_bytes("long", NOON // 2),
        ),
        (
            {"value": write("r.json", {"properties": {"head": {"$ref": "head.json"}}})},
            b'{"head":{"at":%d000}}' % NOON,
        ),
    ]:
        decoded = decoder_of(schemas=files, fields={"time": "head.at"}).decode([data], [b"a"])
        assert decoded.readings.time.tolist() == [NOON / 3600]


@pytest.mark.parametrize(
    ("name", "text", "more", "cause"),
    [
        ("r.txt", "", {}, r"must end in \.avsc"),
        ("r.avsc", record(a="plant.Head"), {}, "'plant.Head' is not defined; put it in a file"),
        ("r.proto", "message R { double dp = 1 }", {}, "where ';' belongs"),
        ("r.proto", PROTO, {"value_type": "Raeding"}, "no message 'Raeding'"),
    ],
)
def test_a_wrong_file_names_its_key(write, name, text, more, cause):
    with pytest.raises(InputError, match=f"fleets.pumps.schemas.value.*{cause}"):
        decoder_of(schemas={"value": write(name, text), **more})
