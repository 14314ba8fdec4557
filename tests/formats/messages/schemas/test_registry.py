import asyncio
import base64
import uuid

import pytest

from streamrul.config.load import parse_config
from streamrul.errors import InputError
from streamrul.formats.messages.schemas import registry as client
from streamrul.formats.messages.schemas.registry import Registry, RegistryDown
from tests.certificates import PASSWORD, server_tls
from tests.formats.messages.schemas.writing import (
    PROTO,
    READING,
    avro_bytes,
    decode,
    decoder_of,
    framed,
    record,
)
from tests.formats.samples import NOON, listed
from tests.registries import MockRegistry

DATA = avro_bytes(READING, {"asset": "a", "time": 5, "dp": 1.5})
ROW = ("a", 5, 1.5, None, 0)


@pytest.fixture
def registry(monkeypatch):
    monkeypatch.setattr(client, "SECOND_ASK_SECONDS", 0.0)
    with MockRegistry() as started:
        started.register(READING)
        yield started


def readings(decoder, *columns):
    decoded = decode(decoder, *columns)
    assert decoded.bad == []
    return listed(decoded.readings)


def test_each_message_is_read_with_its_writers_schema_which_is_asked_for_once(registry):
    later = record(flow="float", time="double", dp="int", asset="string")
    messages = [
        framed(1, DATA),
        framed(registry.register(later), avro_bytes(later, {"asset": "a", "time": 6, "dp": 2, "flow": 0.1})),
        framed(registry.register(PROTO, "PROTOBUF"), b"\0\x0a\1a\x10\7"),
        framed(registry.register({"type": "object"}, "JSON"), b'{"asset":"a","time":8,"dp":4}'),
        b'{"asset":"a","time":9,"dp":5}',
    ]
    decoder = decoder_of(registry)
    for _ in range(2):
        assert [row[1:4] for row in readings(decoder, messages)] == [
            (5, 1.5, None),
            (6, 2, 0.1),
            (7, 0, None),
            (8, 4, None),
            (9, 5, None),
        ]
    assert sorted(registry.requests) == [f"/schemas/ids/{number}" for number in range(1, 5)]


def test_a_header_goes_before_what_looks_like_a_prefix(registry):
    schema = record(a="long", b={"type": "fixed", "name": "F", "size": 4}, time="long", dp="long")
    value_id, key_id = (b"\1" + uuid.UUID(int=registry.register(it)).bytes for it in (schema, '"string"'))
    headers = [("traceparent", None), ("__value_schema_id", value_id), ("__key_schema_id", key_id)]
    assert readings(decoder_of(registry), [framed(1, b"\2\4")], [b"\4p1"], None, [headers]) == [
        ("p1", 1, 2, None, 0)
    ]


def test_a_key_is_opened_only_where_the_asset_is_missing(registry):
    keyless, key = record(time="long"), record("Key", id="long")
    values = [framed(1, DATA), framed(registry.register(keyless), b"\2")]
    keys = [framed(99, b"junk"), framed(registry.register(key), b"\x0e")]
    assert [row[0] for row in readings(decoder_of(registry), values, keys)] == ["a", "7"]
    assert "/schemas/ids/99" not in registry.requests


def test_references_of_references_in_each_language(registry):
    registry.register(
        record("Stamp", at={"type": "long", "logicalType": "timestamp-millis"}), subject="stamp"
    )
    registry.register(record("Head", stamp="Stamp"), references=[("Stamp", "stamp")], subject="a/head")
    avro = registry.register(
        record(head="Head", again="Stamp"), None, [("Head", "a/head"), ("Stamp", "stamp")]
    )
    stamp = avro_bytes("long", NOON * 1000)

    text = 'syntax = "proto3"; import "%s"; message %s { %s = 1; }'
    registry.register(
        text % ("google/protobuf/timestamp.proto", "S", "google.protobuf.Timestamp at"),
        "PROTOBUF",
        subject="s",
    )
    registry.register(text % ("s.proto", "H", "S stamp"), "PROTOBUF", [("s.proto", "s")], "h")
    proto = registry.register(text % ("p/h.proto", "R", "H head"), "PROTOBUF", [("p/h.proto", "h")])
    seconds = b"\x08" + avro_bytes("long", NOON // 2)  # a zigzag number is twice its varint

    at = {"oneOf": [{"type": "null"}, {"title": "org.apache.kafka.connect.data.Timestamp"}]}
    registry.register({"definitions": {"S": {"properties": {"at": at}}}}, "JSON", subject="j")
    head = {"properties": {"stamp": {"$ref": "s.json#/definitions/S"}}}
    json = registry.register({"properties": {"head": head}}, "JSON", [("s.json", "j")])

    messages = [
        framed(avro, stamp * 2),
        framed(proto, b"\0\x0a\x0a\x0a\x08\x0a\x06" + seconds),
        framed(json, b'{"head":{"stamp":{"at":%d}}}' % (NOON * 1000)),
    ]
    decoder = decoder_of(registry, fields={"time": "head.stamp.at"}, asset_id="a")
    assert [row[1] for row in readings(decoder, messages)] == [NOON / 3600] * 3


def test_only_no_such_schema_is_the_messages_fault_and_it_is_remembered(registry, monkeypatch):
    lacking, broken = registry.register(READING, references=[("X", "gone")]), registry.register("{")
    messages = [framed(number, DATA) for number in (77, lacking, broken, 2**32 - 1, 0, 1)]
    decoder = decoder_of(registry)
    reasons = [bad.reason for bad in decode(decoder, messages).bad]
    assert reasons == ["unknown_schema", "unknown_schema", "bad_schema", "unknown_schema", "unknown_schema"]
    asked = len(registry.requests)
    assert "id 77: the registry has none" in decoder.decode(messages).bad[0].detail
    assert len(registry.requests) == asked

    monkeypatch.setattr(client, "REFUSAL_SECONDS", 0.0)
    later = framed(len(registry.schemas) + 1, DATA)
    assert decode(decoder, [later]).bad
    registry.register(READING | {"doc": "new"})
    assert readings(decoder, [later]) == [ROW]


def test_a_follower_that_lags_is_asked_twice(registry, monkeypatch):
    async def catch_up(_):
        registry.register(READING | {"doc": "new"})

    monkeypatch.setattr(client.asyncio, "sleep", catch_up)
    assert readings(decoder_of(registry), [framed(2, DATA)]) == [ROW]


@pytest.mark.parametrize(
    ("failure", "cause"),
    [
        ((503, b"", {}), "status 503"),
        ((429, b'{"error_code":42901}', {}), "status 429"),
        ((403, b'{"error_code":40301}', {}), "registry.username"),
        ((404, b"<html>default backend</html>", {}), "registry.url"),
        ((404, b'{"error_code":404}', {}), "registry.url"),
        ((200, b"<html>log in</html>", {}), "not as a registry would"),
        ("hang", "has not answered"),
        (None, "cannot be reached"),
    ],
)
def test_any_other_trouble_decodes_nothing_until_it_is_over(registry, monkeypatch, failure, cause):
    decoder, registry.failure = decoder_of(registry), failure
    if failure is None:
        registry.stop()
    with monkeypatch.context() as patch, pytest.raises(RegistryDown, match=cause):
        patch.setattr(client, "REQUEST_SECONDS", 0.05 if failure == "hang" else 60)
        decode(decoder, [framed(1, DATA)])
    registry.stop()
    registry.start().failure = None
    assert readings(decoder, [framed(1, DATA)]) == [ROW]


def test_a_second_address_stands_in(registry):
    with MockRegistry() as first:
        first.failure = (503, b"", {})
        assert readings(decoder_of({"url": f"{first.url}, {registry.url}/"}), [framed(1, DATA)]) == [ROW]


def test_only_the_configured_registry_is_contacted(registry, monkeypatch):
    with MockRegistry() as decoy:
        for name in ("HTTP_PROXY", "http_proxy", "ALL_PROXY"):
            monkeypatch.setenv(name, decoy.url)
        monkeypatch.setenv("NO_PROXY", ""), monkeypatch.setenv("no_proxy", "")
        there, host = f"{decoy.url}/schemas/ids/1", decoy.url.removeprefix("http://")
        typed = {"title": "org.apache.kafka.connect.data.Date"}
        numbers = [
            registry.register(
                {"$schema": there, "$id": there, "properties": {"a": {"$ref": there}, "b": typed}}, "JSON"
            ),
            registry.register(PROTO.replace(";", f'; import "{there}";', 1), "PROTOBUF"),
            registry.register(record(a=there)),
            *(
                registry.register(READING, references=[(there, subject)])
                for subject in (there, f"//{host}", f"@{host}", f"../../{host}", "..", f"x\r\nHost: {host}")
            ),
        ]
        decoder = decoder_of(registry)
        decode(decoder, [framed(number, b"{}") for number in numbers])
        assert all(path.startswith(("/schemas/ids/", "/subjects/")) for path in registry.requests)
        assert {path.count("/") for path in registry.requests} == {3, 4}
        registry.failure = (307, b"", {"Location": there})
        with pytest.raises(RegistryDown, match="a redirect"):
            decode(decoder, [framed(1, DATA)])
        assert decoy.requests == []


def test_an_answer_without_end_and_references_without_end_are_cut_off(registry):
    for at in range(250):
        last = registry.register(
            READING | {"doc": str(at)}, references=[(f"r{at}", f"s{at - 1}")], subject=f"s{at}"
        )
    huge = registry.register(" " * 9_000_000)
    decoded = decode(decoder_of(registry), [framed(last, DATA), framed(huge, DATA)])
    assert [bad.reason for bad in decoded.bad] == ["bad_schema"] * 2


def test_tls_with_a_certificate_and_a_password(keys):
    basic = f"Basic {base64.b64encode('me:pä:ss'.encode()).decode()}"
    with MockRegistry(server_tls(keys, mutual=True), basic) as registry:
        registry.register(READING)
        table = {
            "url": registry.url,
            "username": "me",
            "password": "pä:ss",
            "tls_ca_file": keys / "server.pem",
        }
        own = {
            "tls_cert_file": keys / "client.pem",
            "tls_key_file": keys / "client.key",
            "tls_key_password": PASSWORD,
        }
        assert readings(decoder_of(table | own), [framed(1, DATA)]) == [ROW]
        for wrong, cause in [
            (table, "cannot be reached"),
            (table | own | {"password": "hunter2"}, "status 401"),
            (table | own | {"tls_ca_file": keys / "stranger.pem"}, "tls_ca_file"),
        ]:
            with pytest.raises(RegistryDown, match=cause) as caught:
                decode(decoder_of(wrong), [framed(1, DATA)])
            assert "hunter2" not in str(caught.value)


def test_a_token_file_may_be_replaced(registry, tmp_path):
    (file := tmp_path / "token").write_text("old\n")
    decoder, registry.authorization = decoder_of({"url": registry.url, "token_file": file}), "Bearer new"
    with pytest.raises(RegistryDown, match="401"):
        decode(decoder, [framed(1, DATA)])
    file.write_text("new\n")
    assert readings(decoder, [framed(1, DATA)]) == [ROW]


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"url": "registry:8081"}, "write an address"),
        ({"url": "file:///tmp/schemas"}, "write an address"),
        ({"url": "http://me:hunter2@127.0.0.1"}, "registry.password"),
        ({"url": "http://127.0.0.1", "tls_ca_file": "ca.pem"}, "https"),
        ({"url": "http://127.0.0.1", "username": "me"}, "STREAMRUL_REGISTRY__PASSWORD"),
        ({"url": "http://127.0.0.1", "username": "me", "password": "hunter2", "token": "t"}, "one of"),
    ],
)
def test_a_wrong_table_says_why(table, cause):
    with pytest.raises(InputError, match=cause) as caught:
        parse_config({"registry": table, "fleets": {"a": {"preset": "filter"}}})
    assert "hunter2" not in str(caught.value)


def test_check_tells_a_registry_from_another_server(registry):
    def check(url):
        config = parse_config({"registry": {"url": url}, "fleets": {"a": {"preset": "filter"}}})
        asyncio.run(Registry(config.registry).check())

    check(registry.url)
    with pytest.raises(RegistryDown, match="status 404"):
        check(f"{registry.url}/wrong")
