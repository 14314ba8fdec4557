import orjson
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamrul.formats.messages.decoder import REASONS, MessageDecoder
from tests.formats.samples import BAD, NOON, listed, pumps

HOUR = NOON / 3600
GOOD = b'{"asset":"good","time":5,"dp":1.5}'


def decode(message, key=None, sent=None, **settings):
    value = message if message is None or isinstance(message, bytes) else orjson.dumps(message)
    return MessageDecoder(pumps(**settings)).decode([value], [key], [sent])


def readings(*arguments, **settings):
    decoded = decode(*arguments, **settings)
    assert decoded.bad == []
    return listed(decoded.readings)


def test_plain_readings():
    decoded = MessageDecoder(pumps()).decode(
        [
            b'{"asset":"a","time":412,"dp":3.31,"other":"x"}',
            b'{"asset":7,"time":"2026-01-05T12:00:00Z","dp":null,"flow":2,"age":9}',
            b'{"asset":"a","time":1043,"event":"failure"}',
        ]
    )
    assert listed(decoded.readings) == [
        ("a", 412, 3.31, None, 0),
        ("7", HOUR, None, 2, 0),
        ("a", 1043, None, None, 1),
    ]
    assert decoded.readings.stamped.tolist() == [False, True, False]
    assert decoded.readings.age[1] == 9
    assert decoded.message.tolist() == [0, 1, 2]


def test_an_empty_batch_has_the_fleets_shape():
    assert MessageDecoder(pumps()).decode([], [], []).readings.values.shape == (0, 2)


@pytest.mark.parametrize(
    ("value", "dp"),
    [(b'"3.5"', 3.5), (b'"Bad"', BAD), (b"NaN", None), (b"-Infinity", None), (b"-9999", None)],
)
def test_spellings_of_a_value(value, dp):
    message = b'{"asset":"NaN","time":1,"dp":%s}' % value
    assert readings(message, missing=[-9999]) == [("NaN", 1, dp, None, 0)]


@pytest.mark.parametrize(
    ("message", "reason", "detail"),
    [
        (None, "empty", "no value"),
        (b" ", "empty", "no value"),
        (b"hello", "not_json", "hello"),
        (b'{"asset":"a",', "not_json", "character"),
        (b"[1]", "not_json", "object"),
        (b"5", "not_json", "object"),
        (b'{"asset":"\xff"}', "not_json", "JSON"),
        (b"[" * 65 + b"]" * 65, "too_deep", "64"),
        (b"[" * 100_000, "too_deep", "64"),
        (b" " * 1_048_577, "too_large", "max_message_bytes"),
        ([{}] * 20_001, "too_large", "20000 readings"),
        ({"time": 1}, "no_asset", "'asset'"),
        ({"asset": " ", "time": 1}, "no_asset", "empty"),
        ({"asset": True, "time": 1}, "no_asset", "True"),
        ({"asset": "x" * 257, "time": 1}, "id_too_long", "256"),
        ({"asset": "a"}, "no_time", "'time'"),
        ({"asset": "a", "time": "soon"}, "bad_time", "soon"),
        ({"asset": "a", "time": True}, "bad_time", "True"),
        ({"asset": "a", "time": 1e300}, "bad_time", "range"),
        ({"asset": "a", "time": NOON * 1000}, "bad_time", "epoch_ms"),
        ({"asset": "a", "time": "25/01/2026"}, "bad_time", "day_first"),
        ({"asset": "a", "time": 1, "dp": "high"}, "not_a_number", "dp is 'high'"),
        ({"asset": "a", "time": 1, "dp": True}, "not_a_number", "dp"),
        ({"asset": "a", "time": 1, "dp": [1]}, "not_a_number", "a list"),
        ({"asset": "a", "time": 1, "event": "failed"}, "bad_event", "`events`"),
        (
            b"\x00\x00\x00\x00\x2a\x02a\x00\x00\x00\x00\x00\x00\xf8?",
            "binary",
            "Avro (or Protobuf) with schema registry id 42",
        ),
        (b"\x00\x00\x00\x00\x07\x00\x0a\x01a\x10\x05", "binary", "like Protobuf with schema registry id 7"),
        (b"\x0a\x01a\x11\x00\x00\x00\x00\x00\x00\xf8?", "binary", "Protobuf"),
        (b"Obj\x01\x04\x14avro.codec", "binary", "Avro container"),
        (b"\xc3\x01" + bytes(10), "binary", "Avro"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_message_says_why(message, reason, detail):
    decoded = decode(message)
    assert len(decoded.readings) == 0
    assert [(bad.index, bad.reason) for bad in decoded.bad] == [(0, reason)]
    assert detail in decoded.bad[0].detail


def test_messages_at_the_limits_pass():
    nested = b'{"asset":"a","time":1,"note":"' + b"[" * 99 + b'","x":' + b"[" * 63 + b"]" * 63 + b"}"
    assert len(readings(nested, max_message_bytes=len(nested))) == 1
    assert len(readings({"asset": "x" * 256, "time": 1})) == 1


def test_an_id_keeps_its_odd_characters():
    assert readings({"asset": '<b>"x"\n</b>', "time": 1})[0][0] == '<b>"x"\n</b>'


@pytest.mark.parametrize(
    "key",
    [
        b"p1",
        b'"p1"',
        b'{"asset":"p1","site":3}',
        b'{"id":"p1"}',
        b'{"schema":{"type":"string"},"payload":"p1"}',
    ],
)
def test_asset_from_the_key_and_time_from_the_record(key):
    assert readings({"dp": 1}, key, NOON * 1000) == [("p1", HOUR, 1, None, 0)]


def test_the_payload_comes_before_key_and_record():
    assert readings(GOOD, b"other", NOON * 1000) == [("good", 5, 1.5, None, 0)]


def test_the_records_time_does_not_hide_a_mistake():
    assert "fields.time" in decode({"asset": "a", "ts": 5}, None, NOON * 1000).bad[0].detail
    assert decode({"asset": "a"}, None, NOON * 1000, time_unit="cycles").bad[0].reason == "no_time"
    assert decode({"time": 1}, b"\0\0\0\1").bad[0].reason == "no_asset"


def test_the_records_time_settles_a_repeated_hour():
    message, first = {"asset": "a", "time": "2026-10-25 02:30"}, 1_792_888_200
    for sent in (first, first + 3600):
        assert readings(message, None, sent * 1000 + 800, time_zone="Europe/Berlin")[0][1] == sent / 3600


def test_paths_and_joined_fields():
    fields = {"asset": ["site", "device.id"], "time": "at", "dp": "data.p.1", "flow": "data.q.v"}
    message = {"site": "north", "device": {"id": 4}, "at": 3, "data": {"p": [0, 7.5], "q.v": 2}}
    assert readings(message, fields=fields) == [("north/4", 3, 7.5, 2, 0)]
    assert readings(GOOD, fields=fields) == [("good", 5, 1.5, None, 0)]


def test_swapped_names_do_not_fall_back_on_each_other():
    fields = {"dp": "flow", "flow": "dp"}
    assert readings(GOOD, fields=fields) == [("good", 5, None, 1.5, 0)]


def test_lists_are_sorted_and_stand_or_fall_together():
    entries = [{"asset": "a", "time": time, "dp": time} for time in (2, 1)]
    assert readings(entries) == [("a", 1, 1, None, 0), ("a", 2, 2, None, 0)]
    assert len(decode([*entries, {"asset": "a", "time": "x"}]).readings) == 0


def test_a_nested_list_inherits_the_fields_around_it():
    message = {"asset": "a", "body": {"samples": [{"time": 1, "dp": 5}, {"time": 2, "dp": 6}]}}
    assert readings(message, readings_path="body.samples") == [("a", 1, 5, None, 0), ("a", 2, 6, None, 0)]


def test_long_form():
    values = [
        {"id": "P1.DP", "v": 5, "time": 1},
        {"id": "P1.flow", "v": 2, "time": 1},
        {"id": "P1.noise", "v": "loud", "time": 1},
        {"id": "P2.DP", "v": 0, "time": 1, "quality": "Bad"},
    ]
    form = {"tag": "id", "value": "v", "pattern": "{asset}.{signal}"}
    assert readings({"values": values}, readings_path="values", long_form=form) == [
        ("P1", 1, 5, 2, 0),
        ("P2", 1, BAD, None, 0),
    ]


@pytest.mark.parametrize("per_second", [1, 10**3, 10**6, 10**9])
def test_telegraf(per_second):
    def metric(**fields):
        return {"fields": fields, "name": "modbus", "tags": {"host": "p1"}, "timestamp": NOON * per_second}

    host = {"asset": "host"}
    assert readings(metric(dp=30), fields=host) == [("p1", HOUR, 30, None, 0)]
    assert readings(metric(dp=30), fields={"asset": "tags.host", "time": "timestamp"})[0][:2] == ("p1", HOUR)
    batch = {"metrics": [metric(dp=30), metric(cpu=1), metric(flow=2)]}
    assert readings(batch, fields=host) == [("p1", HOUR, 30, 2, 0)]
    assert readings(metric(cpu=1)) == []


def test_line_protocol():
    lines = (
        b"# a comment\n"
        b'my\\ rig,asset=pump\\ 1\\,a\\=b,x=y dp=1.5e2,note="a, \\"b\\" c=1",on=t,flow=3i %d\r\n'
        b'rig,asset=p2 flow=4u,event="failure"\n'
    ) % (NOON * 10**9)
    assert readings(lines, None, (NOON + 3600) * 1000) == [
        ("pump 1,a=b", HOUR, 150, 3, 0),
        ("p2", HOUR + 1, None, 4, 1),
    ]
    assert "line 2" in decode(b"rig,asset=a dp=1 5\nrig dp=\n").bad[0].detail


def test_kafka_connect():
    fields = [
        {"field": "time", "type": "int64", "name": "org.apache.kafka.connect.data.Timestamp"},
        {
            "field": "dp",
            "type": "bytes",
            "name": "org.apache.kafka.connect.data.Decimal",
            "parameters": {"scale": "2"},
        },
    ]
    payload = {"asset": "a", "time": NOON * 1000, "dp": "z8c="}  # 0xCFC7 is -12345
    envelope = {"schema": {"type": "struct", "fields": fields}, "payload": payload}
    assert readings(envelope) == [("a", HOUR, -123.45, None, 0)]
    for wrapped in (
        {"schema": None, "payload": orjson.loads(GOOD)},
        {"schema": {"type": "string"}, "payload": GOOD.decode()},
    ):
        assert readings(wrapped) == readings(GOOD)
    assert readings(b"\0\0\0\0\x07" + GOOD) == readings(GOOD)


_WORDS = "asset time dp event schema payload fields tags name timestamp metrics items field tag value list"
_LEAVES = st.one_of(
    st.sampled_from(
        [None, True, 1, 2.5, NOON, NOON * 1000, 2**64 - 1, -1e308, "a", " a", "é", "", "3", "failure"]
    ),
    st.sampled_from(
        ["2026-01-05T12:00:00Z", "2026-10-25 02:30", "0001-01-01", "9999-12-31T23:59-23:00", "dp", "{"]
    ),
    st.sampled_from(["org.apache.kafka.connect.data.Decimal", "org.apache.kafka.connect.data.Date"]),
    st.text(max_size=6),
)
_KEYS = st.sampled_from(_WORDS.split())
_DOCUMENTS = st.recursive(
    _LEAVES,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(_KEYS, inner, max_size=5),
    max_leaves=10,
)
_MESSAGES = st.one_of(
    st.binary(max_size=30),
    st.text('a,= "\\1i\n#', max_size=20).map(lambda text: f"m,asset=a dp={text}".encode()),
    st.one_of(
        _DOCUMENTS,
        st.fixed_dictionaries(
            {"asset": _LEAVES, "time": _LEAVES}, optional={"dp": _LEAVES, "event": _LEAVES}
        ),
        st.fixed_dictionaries({"asset": st.just("a"), "time": _LEAVES, "dp": st.floats()}),
        st.fixed_dictionaries({"schema": _DOCUMENTS, "payload": _DOCUMENTS}),
        st.fixed_dictionaries({"name": _LEAVES, "fields": st.just({"dp": 1}), "timestamp": _LEAVES}),
    ).map(orjson.dumps),
)
_DECODERS = [
    MessageDecoder(pumps(**settings))
    for settings in (
        {},
        {"time_format": "epoch_ms", "time_zone": "Europe/Berlin", "fields": {"asset": ["name", "tags.tag"]}},
        {"time_format": "excel", "readings_path": "list", "long_form": {}},
    )
]


@given(
    st.lists(
        st.tuples(_MESSAGES, st.none() | _MESSAGES, st.sampled_from([None, -1, NOON * 1000, 2**63 - 1])),
        max_size=6,
    )
)
def test_no_bytes_crash_the_decoder_or_change_a_neighbour(batch):
    good = (b'{"asset":"good","time":"2026-01-05","dp":1.5}', None, None)
    batch = [good, *batch, good]
    for decoder in _DECODERS:
        together = decoder.decode(*zip(*batch, strict=True))
        assert {bad.reason for bad in together.bad} <= set(REASONS)
        assert len(together.message) >= 2
        for index, (value, key, sent) in enumerate(batch):
            alone, own = (
                decoder.decode([value], [key], [sent]),
                together.readings.take(together.message == index),
            )
            assert listed(own) == listed(alone.readings)
            assert own.stamped.tolist() == alone.readings.stamped.tolist()
            assert [bad.detail for bad in together.bad if bad.index == index] == [
                bad.detail for bad in alone.bad
            ]


def test_bad_messages_in_a_long_batch_cost_only_themselves():
    values = [b"?" if at % 97 == 0 else b'{"asset":"a","time":%d}' % at for at in range(300)]
    decoded = MessageDecoder(pumps()).decode(values)
    assert [bad.index for bad in decoded.bad] == [0, 97, 194, 291]
    assert decoded.readings.time.tolist() == decoded.message.tolist() == [at for at in range(300) if at % 97]


@pytest.mark.parametrize(
    ("value", "key"),
    [
        (b'{"time":5}', b'\0\0\0\0\3"7"'),
        (b'{"time":5}', b"\0\0\0\0\x037"),
        (b'{"time":5}', b'\0\0\0\0\3{"id":7}'),
        (b'{"time":5}', b'{"schema":null,"payload":"7"}'),
        (b"\1" + bytes(range(16)) + b'{"asset":7,"time":5}', None),
        (b"\0" + (7).to_bytes(8) + b'{"asset":7,"time":5}', None),
    ],
)
def test_json_behind_a_registrys_prefix_needs_no_registry(value, key):
    assert readings(value, key) == [("7", 5, None, None, 0)]


def test_several_json_lines_in_one_message():
    wrapped = b'{"schema":null,"payload":{"asset":"good","time":6}}'
    assert [row[1] for row in readings(GOOD + b"\r\n\n" + wrapped + b"\n")] == [5, 6]
    assert "line 2" in decode(GOOD + b"\n{").bad[0].detail
