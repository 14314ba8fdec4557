import base64

import pytest

from streamrul.formats.cells import BadValue
from streamrul.formats.messages.schemas.base import Effort
from streamrul.formats.messages.schemas.proto_files import link
from streamrul.formats.times import Duration, EpochSeconds
from tests.formats.messages.schemas.writing import PROTO, compiled, proto_class, reader
from tests.formats.samples import NOON

COMMON = 'syntax = "proto3"; package plant.common; message Gauge { float value = 1; }'
RICH = """
// A comment with "quotes" and { braces
syntax = "proto3";
package plant;
import public "common.proto";
import "google/protobuf/timestamp.proto"; import "google/protobuf/duration.proto";
import "google/protobuf/wrappers.proto"; import "google/protobuf/struct.proto";
import "google/protobuf/descriptor.proto";
import "google/type/date.proto"; import "google/type/timeofday.proto"; import "google/type/latlng.proto";
option java_package = "http://example.invalid/*" ";";
extend google.protobuf.FieldOptions { Reading.Note note = 5000; }
message Reading {
  message Note { string text = 1; repeated int32 codes = 2; }
  enum Event { option allow_alias = true;
    EVENT_UNSPECIFIED = 0; FAILURE = 1; BROKE = 1; ODD = -2; reserved 7; }
  reserved 40 to 50, 60; reserved "old";
  string asset_id = 1 [json_name = "id", (note) = { text: "]};" codes: [1, 2] }];
  google.protobuf.Timestamp time = 2;
  double plain = 3; /* message Hidden { */
  optional double maybe = 4;
  google.protobuf.DoubleValue wrapped = 5;
  oneof choice { sint64 count = 6; .plant.common.Gauge gauge = 7; }
  map<string, common.Gauge> gauges = 0x8;
  map<int32, Event> history = 011;
  repeated float spectrum = 10 [packed = false];
  Event event = 11;
  google.protobuf.Duration age = 12;
  google.protobuf.Struct extra = 13;
  google.type.Date day = 14; google.type.TimeOfDay clock = 15;
  uint64 ListFields = 16; fixed32 option_ = 17; bool map = 18;
  repeated Note notes = 19;;
}
service Feed { rpc Get (Reading) returns (stream Reading) { option deprecated = true; } }
"""
PROTO_2 = """package old; message Reading {
  required string asset = 1; optional double dp = 2 [default = -1.5e-3];
  optional string s = 5 [default = 'a;b'];
  repeated group Sample = 3 { optional int32 v = 4; } extensions 100 to max;
}"""
EDITION = """edition = "2023"; option features.field_presence = IMPLICIT;
message Reading { double plain = 1; double maybe = 2 [features.field_presence = EXPLICIT];
  Reading inner = 3 [features.message_encoding = DELIMITED]; }"""


def shape(kind):
    def of_field(field):
        is_map = field.message_type and field.message_type.GetOptions().map_entry
        held = (
            shape(field.message_type)
            if is_map
            else getattr(field.message_type or field.enum_type, "full_name", "")
        )
        return field.name, field.number, field.type, field.is_repeated, field.has_presence, held

    return list(map(of_field, kind.fields))


@pytest.mark.parametrize(
    ("text", "name"), [(RICH, "plant.Reading"), (PROTO_2, "old.Reading"), (EDITION, "Reading")]
)
def test_the_text_parses_as_protoc_has_it(text, name):
    ours = link(text, {"common.proto": COMMON}, Effort()).message_types_by_name["Reading"]
    assert shape(ours) == shape(proto_class(text, name, common=COMMON).DESCRIPTOR)


@pytest.mark.parametrize("as_descriptor", [False, True])
def test_a_zero_is_a_reading_unless_the_field_can_tell(as_descriptor):
    Reading = proto_class(RICH, "plant.Reading", common=COMMON)
    text = base64.b64encode(compiled(RICH, common=COMMON)[-1].SerializeToString()).decode()
    rich = reader("PROTOBUF", text if as_descriptor else RICH, common=COMMON)
    unsent = {"plain": 0, "ListFields": 0, "option_": 0, "map": False}
    assert rich.read(b"\0") == unsent
    zeros = Reading(plain=0, maybe=0, wrapped={"value": 0}, count=0).SerializeToString()
    assert rich.read(b"\0" + zeros) == unsent | {"maybe": 0, "wrapped": 0, "count": 0}


def test_every_kind_of_field():
    written = {
        "asset_id": "p1",
        "gauge": {"value": 1.94},
        "gauges": {"dp": {"value": 0}},
        "spectrum": [0.1, 0.2],
        "event": "ODD",
        "extra": {"a": [1.0, None, {"b": "c"}]},
        "ListFields": 2**64 - 1,
        "notes": [{"codes": [3]}],
    }
    typed = {"time": {"seconds": NOON, "nanos": 5 * 10**8}, "age": {"seconds": 90}, "history": {4: "ODD"}}
    typed |= {"day": {"year": 2026, "month": 1, "day": 5}, "clock": {"hours": 7}}
    data = proto_class(RICH, "plant.Reading", common=COMMON)(**written, **typed).SerializeToString()
    document = reader("PROTOBUF", RICH, common=COMMON).read(data, "")
    assert {name: document[name] for name in written} == written
    assert [document[name] for name in typed] == [NOON + 0.5, 90, {"4": "ODD"}, "2026-01-05", "07:00:00"]
    assert (type(document["time"]), type(document["age"])) == (EpochSeconds, Duration)


def test_proto2_and_editions_say_what_was_not_sent():
    old = proto_class(PROTO_2, "old.Reading")(asset="a", sample=[{"v": 0}]).SerializeToString()
    assert reader("PROTOBUF", PROTO_2).read(old, "") == {"asset": "a", "sample": [{"v": 0}]}
    new = proto_class(EDITION)(inner={"maybe": 0}).SerializeToString()
    assert reader("PROTOBUF", EDITION).read(new, "") == {"plain": 0, "inner": {"plain": 0, "maybe": 0}}


def test_confluents_own_files_need_no_reference():
    text = """syntax = "proto3"; import "confluent/meta.proto"; import "confluent/type/decimal.proto";
    import "google/type/latlng.proto";
    message Row { confluent.type.Decimal dp = 1
      [(confluent.field_meta) = { params: [{ key: "scale", value: "2" }] }];
      google.type.LatLng place = 2; }"""
    assert reader("PROTOBUF", text).read(b"\0\x0a\x06\x0a\x02\xcf\xc7\x18\x02")["dp"] == -123.45


NESTED = """syntax = "proto3"; package p; message A { int32 a = 1; }
message B { map<string, int32> m = 2; message C { int32 c = 1; } message D { int32 d = 1; } int32 b = 1; }"""


@pytest.mark.parametrize(
    ("before", "header", "field"),
    [
        (b"\0", None, "a"),
        (b"\2\0", None, "a"),
        (b"\2\2", None, "b"),
        (b"\4\2\2", None, "d"),
        (b"", b"\4\2\0", "c"),
        (b"\3\x0a\1B", None, "b"),
        (b"", "com.example.Outer$B$D", "d"),
        (b"", "p.B.C", "c"),
    ],
)
def test_which_message_type(before, header, field):
    assert reader("PROTOBUF", NESTED).read(before + b"\x08\x07", header) == {field: 7}


@pytest.mark.parametrize(
    ("text", "data", "cause"),
    [
        (NESTED, b"\2\4", "not there"),
        (NESTED, b"\xfe\xff\xff\xff\x0f" + bytes(99), "not there"),
        (NESTED, b"", "which message type"),
        (PROTO, b"\0\x19\0", "not a Protobuf message"),
        (PROTO, b"\0\x0a\1a\x1d\0\0\x80\x3f", "dp was written with another type"),
        (PROTO, b"\0\x48\1", "none of the fields of Reading"),
        (EDITION, b"\0" + b"\x1b" * 70 + b"\x1c" * 70, "64 levels"),
        (EDITION, b"\0" + b"\x1b" * 500_000, "not a Protobuf message"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_data_that_does_not_fit_is_refused(text, data, cause):
    with pytest.raises(BadValue, match=cause):
        reader("PROTOBUF", text).read(data)


def test_a_field_from_a_later_version_is_passed_over():
    assert reader("PROTOBUF", PROTO).read(b"\0\x10\5\x48\1") == {"time": 5, "dp": 0}
