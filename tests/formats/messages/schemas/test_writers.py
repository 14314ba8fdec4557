"""Other projects' writers give the same updates as flat JSON, on Apache Kafka."""

import os
import subprocess
from datetime import UTC, datetime
from pathlib import Path

import orjson
import pytest
from confluent_kafka import Producer
from confluent_kafka.schema_registry import SchemaRegistryClient, header_schema_id_serializer
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

from streamrul.config.load import parse_config
from streamrul.daemon.kafka.topics import Topics
from streamrul.formats.files.reader import read_files
from tests.brokers import create_topics, read_topic, unique
from tests.daemon.harness import Threaded, by_asset, undisturbed, wearing
from tests.formats.messages.schemas.writing import proto_class, record
from tests.formats.samples import NOON, listed
from tests.java import JAVA, artifact, classpath
from tests.registries import APICURIO, MockRegistry, apicurio

# The first reading of each asset is exactly 0, which proto3 does not send.
READINGS = [
    {
        "asset": it["asset"],
        "time": 1000 * NOON + 3_600_250 * it["time"],
        "wear": round(it["wear"], 2) * bool(it["time"]),
    }
    for it in wearing(range(30))
]
DRAFT = '"$schema": "http://json-schema.org/draft-07/schema#"'
FLEET = {"time_unit": "h", "time_zone": "Asia/Tokyo", "signals": {"wear": {"fails_above": 100}}}


@pytest.fixture(scope="module")
def real_registry(kafka_version, tmp_path_factory):
    with apicurio(tmp_path_factory.mktemp("apicurio")) as address:
        yield address


def make_topics(kafka, *names):
    prefix = unique("written") + "-"
    create_topics(kafka.bootstrap, {prefix + name: 1 for name in names})
    return prefix, names


def assert_as_flat_json(kafka, registry_url, prefix, names, **settings):
    config = parse_config(
        {
            "kafka": {
                "bootstrap": kafka.bootstrap,
                "group": f"{prefix}group",
                "output_topic": f"{prefix}rul",
            },
            "http": {"listen": "127.0.0.1:0"},
            "registry": {"url": registry_url},
            "fleets": {name: FLEET | settings | {"topics": [prefix + name]} for name in names},
        }
    )
    flat = (fleet.model_copy(update={"time_format": "epoch_ms"}) for fleet in config.fleets.values())
    expected = [update for fleet in flat for update in undisturbed(fleet, None, READINGS)[0]]
    topics = Topics.of(config)

    def updates():
        assert [dict(it.headers()) for it in read_topic(kafka.bootstrap, topics.dead_letters)][:1] == []
        found = read_topic(kafka.bootstrap, topics.output)
        return len(found) >= len(expected) and found

    with Threaded(config) as daemon:
        assert by_asset(daemon.wait_for(updates, "every update")) == by_asset(expected)
    assert len(expected) == len(names) * len(READINGS)
    assert updates()
    return config


def test_javas_serializers_and_converters_with_apicurio(kafka, real_registry, tmp_path):
    prefix, names = make_topics(
        kafka,
        *(f"{kind}-{framing}" for kind in ("avro", "protobuf") for framing in ("header", "eight-bytes")),
        *(f"{source}-{kind}" for source in ("connect", "debezium") for kind in ("json", "avro")),
        "avro-as-confluent",
    )
    jars = classpath(
        "org.apache.kafka:connect-json:4.4.0",
        "org.apache.kafka:connect-api:4.4.0",
        "org.apache.kafka:kafka-clients:4.4.0",
        "org.apache.avro:avro:1.12.2",
        "io.debezium:debezium-core:3.3.2.Final",
        *(f"io.apicurio:apicurio-registry-serdes-{kind}-serde:{APICURIO}" for kind in ("avro", "protobuf")),
    )
    # Alone, as its JSON half needs jars that Maven Central lacks.
    converter = artifact(f"io.apicurio:apicurio-registry-utils-converter:{APICURIO}")
    rows, container = tmp_path / "readings.txt", tmp_path / "readings.avro"
    rows.write_text("".join("{asset} {time} {wear}\n".format(**reading) for reading in READINGS))
    arguments = [kafka.bootstrap, f"{real_registry}/registry/v2", prefix, rows, container]
    command = [
        *JAVA,
        "-cp",
        f"{jars}{os.pathsep}{converter}",
        Path(__file__).with_name("Writers.java"),
        *arguments,
    ]
    java = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert java.returncode == 0, java.stderr[-3000:]

    config = assert_as_flat_json(kafka, f"{real_registry}/ccompat/v6", prefix, names)
    from_file = [
        row[:3] for batch in read_files([container], config.fleet(names[0])) for row in listed(batch)
    ]
    assert from_file == [(it["asset"], it["time"] / 1000 / 3600, it["wear"]) for it in READINGS]


def confluent_writers(client, **conf):
    """By name: what writes a key, and what writes a value."""

    def moment(reading):
        return datetime.fromtimestamp(reading["time"] / 1000, UTC)

    stamp = {"type": "long", "logicalType": "timestamp-millis"}
    avro = AvroSerializer(client, orjson.dumps(record(time=stamp, wear="float")).decode(), conf=conf)
    avro_key = AvroSerializer(client, '"string"', conf=conf)
    json = JSONSerializer(f'{{{DRAFT}, "title": "Reading", "type": "object"}}', client, conf=conf)
    json_key = JSONSerializer(f'{{{DRAFT}, "title": "Key", "type": "string"}}', client, conf=conf)
    text = """syntax = "proto3"; import "google/protobuf/timestamp.proto"; import "gauge.proto";
    message Key { string id = 1; }
    message Plant { message Other {}
      message Reading { google.protobuf.Timestamp time = 1; double wear = 2; Gauge gauge = 3; } }"""
    gauge = 'syntax = "proto3"; message Gauge { float value = 1; }'
    Reading, Key = (proto_class(text, name, gauge=gauge) for name in ("Plant.Reading", "Key"))
    proto, proto_key = (ProtobufSerializer(kind, client, conf) for kind in (Reading, Key))
    return {
        "avro": (avro_key, lambda it, where: avro(it | {"time": moment(it)}, where)),
        "json": (
            json_key,
            lambda it, where: json({"time": moment(it).isoformat(), "wear": it["wear"]}, where),
        ),
        "protobuf": (
            lambda asset, where: proto_key(Key(id=asset), where),
            lambda it, where: proto(Reading(time=moment(it), wear=it["wear"]), where),
        ),
    }


def write_with(kafka, writers):
    prefix, names = make_topics(kafka, *writers)
    producer = Producer({"bootstrap.servers": kafka.bootstrap, "enable.idempotence": True})
    for name, (write_key, write_value) in writers.items():
        for reading in READINGS:
            headers = []
            key = write_key(reading["asset"], SerializationContext(prefix + name, MessageField.KEY, headers))
            value = write_value(reading, SerializationContext(prefix + name, MessageField.VALUE, headers))
            producer.produce(prefix + name, value, key, headers=headers)
    assert not producer.flush(60)
    return prefix, names


def test_confluents_serializers_with_apicurio(kafka, real_registry):
    url = f"{real_registry}/ccompat/v6"
    assert_as_flat_json(kafka, url, *write_with(kafka, confluent_writers(SchemaRegistryClient({"url": url}))))


def test_confluents_serializers_with_a_guid_in_a_header(kafka):
    """Apicurio has no GUIDs."""
    with MockRegistry() as registry:
        client = SchemaRegistryClient({"url": registry.url})
        writers = confluent_writers(client, **{"schema.id.serializer": header_schema_id_serializer})
        assert_as_flat_json(kafka, registry.url, *write_with(kafka, writers))
        assert any("/guids/" in path for path in registry.requests)
