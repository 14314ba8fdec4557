"""Messages under a schema, by writers that share no code with the readers: Apache's Avro, and protoc."""

import asyncio
import io
import tempfile
from pathlib import Path

import avro.io
import avro.schema
import grpc_tools
import orjson
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from grpc_tools import protoc

from streamrul.config.load import parse_config
from streamrul.formats.messages.decoder import MessageDecoder
from streamrul.formats.messages.schemas.base import Effort
from streamrul.formats.messages.schemas.languages import reader_of
from streamrul.formats.messages.schemas.unpacking import schemas_of
from tests.formats.samples import SIGNALS


def record(name="Reading", **fields):
    return {
        "type": "record",
        "name": name,
        "fields": [{"name": key, "type": it} for key, it in fields.items()],
    }


READING = record(asset="string", time="long", dp=["null", "double"])
PROTO = 'syntax = "proto3"; message Reading { string asset = 1; int64 time = 2; double dp = 3; }'


def avro_bytes(schema, datum):
    stream = io.BytesIO()
    avro.io.DatumWriter(avro.schema.parse(orjson.dumps(schema))).write(datum, avro.io.BinaryEncoder(stream))
    return stream.getvalue()


def compiled(text, **imports):
    """The FileDescriptorProtos that protoc makes of it, its own last."""
    with tempfile.TemporaryDirectory() as folder:
        for name, own in (imports | {"main": text}).items():
            Path(folder, f"{name}.proto").write_text(own)
        includes = [f"-I{folder}", f"-I{Path(grpc_tools.__file__).parent / '_proto'}"]
        includes.append(f"-I{Path(grpc_tools.__file__).parents[1]}")  # google/type
        assert not protoc.main(["protoc", *includes, "--include_imports", f"-o{folder}/out", "main.proto"])
        return descriptor_pb2.FileDescriptorSet.FromString(Path(folder, "out").read_bytes()).file


def proto_class(text, name="Reading", **imports):
    pool = descriptor_pool.DescriptorPool()
    for file in compiled(text, **imports):
        pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName(name))


def reader(language, schema, **references):
    def text(given):
        is_text = isinstance(given, str) and not (language == "AVRO" and given.isalpha())
        return given if is_text else orjson.dumps(given).decode()

    suffix = ".proto" if language == "PROTOBUF" else ""
    return reader_of(
        language, text(schema), {key + suffix: text(it) for key, it in references.items()}, Effort()
    )


def framed(number, data):
    return b"\0" + number.to_bytes(4) + data


def decoder_of(registry=None, **settings):
    """`registry` is a mock, or the keys of the table."""
    tables = {"fleets": {"pumps": {"time_unit": "h", "signals": SIGNALS} | settings}}
    if registry:
        tables["registry"] = registry if isinstance(registry, dict) else {"url": registry.url}
    config = parse_config(tables)
    return MessageDecoder(config.fleet(), schemas_of(config)["pumps"])


def decode(decoder, *columns):
    return asyncio.run(decoder.decode_fetching(*columns))
