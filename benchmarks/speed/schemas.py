"""Avro and Protobuf against flat JSON, with no models, so that decoding has its largest share of the work."""

import asyncio
import io
import time
import timeit
import tomllib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import fastavro
import numpy as np
import orjson

from benchmarks.papers.tables import table
from benchmarks.speed.report import rough, section
from benchmarks.speed.rig import our_daemon
from benchmarks.speed.workloads import Message, Workload
from streamrul.config.load import parse_config
from streamrul.formats.messages.decoder import MessageDecoder
from streamrul.formats.messages.schemas.unpacking import schemas_of
from tests.formats.messages.schemas.writing import framed, proto_class, record
from tests.registries import MockRegistry

_ASSETS, _WARM_UP, _SECONDS = 200, 60, 1800  # a reading from each asset every second
_AVRO = record(asset="string", time="long", dp=["null", "double"], flow="double")
_PROTO = (
    'syntax = "proto3"; message Reading { string asset = 1; int64 time = 2; double dp = 3; double flow = 4; }'
)
_FLEET = '[fleets.fleet]\ntick = %d\nsignals = { dp.fails_above = 2.4, flow.role = "condition" }\n'
_BATCH = 8192


@dataclass(frozen=True)
class _Cold(Workload):
    models = None


def _writers(registry: MockRegistry) -> dict[str, Callable[[dict[str, Any]], bytes]]:
    avro_id, proto_id = registry.register(_AVRO), registry.register(_PROTO, "PROTOBUF")
    parsed, reading = fastavro.parse_schema(_AVRO), proto_class(_PROTO)

    def avro(row: dict[str, Any]) -> bytes:
        fastavro.schemaless_writer(stream := io.BytesIO(), parsed, row)
        return framed(avro_id, stream.getvalue())

    return {
        "Flat JSON": orjson.dumps,
        "Avro": avro,
        "Protobuf": lambda row: framed(proto_id, b"\0" + reading(**row).SerializeToString()),
    }


def _daemon(tables: str, tick: int, messages: list[Message]) -> float:
    first, each = _ASSETS * _WARM_UP, max(tick, 1)
    with our_daemon(_Cold("cold", tables + _FLEET % tick, list, list), partitions=1) as rig:
        rig.feed(messages[: first + _ASSETS], first // each)
        return rig.time_backlog(messages[first + _ASSETS :], _ASSETS * _SECONDS // each).rate


def _decoder(tables: str, messages: list[Message]) -> float:
    config, values = (
        parse_config(tomllib.loads(tables + _FLEET % 0)),
        [value for _, value in messages[:_BATCH]],
    )
    decoder = MessageDecoder(config.fleet(), schemas_of(config).get("fleet"), in_bulk=True)
    assert len(asyncio.run(decoder.decode_fetching(values)).readings) == _BATCH
    return _BATCH / min(timeit.repeat(lambda: decoder.decode(values), "gc.enable()", time.process_time, 9, 1))


def run() -> str:
    noise = np.random.default_rng(0).normal(size=(_WARM_UP + _SECONDS + 1, _ASSETS, 2)).round(2).tolist()
    rows = [
        {
            "asset": f"filter-{asset}",
            "time": second,
            "dp": round(1 + second / 4000 + dp / 100, 4),
            "flow": 50 + flow,
        }
        for second, fleet in enumerate(noise)
        for asset, (dp, flow) in enumerate(fleet)
    ]
    rates = {}
    with MockRegistry() as registry:
        for name, write in _writers(registry).items():
            tables = "" if name == "Flat JSON" else f'[registry]\nurl = "{registry.url}"\n'
            messages = [(row["asset"].encode(), write(row)) for row in rows]
            rates[name] = [
                _daemon(tables, 0, messages),
                _daemon(tables, 60, messages),
                _decoder(tables, messages),
            ]
    cells = [
        [
            name,
            *(
                f"{rough(rate)} ({rate / flat:.2f}×)"
                for rate, flat in zip(own, rates["Flat JSON"], strict=True)
            ),
        ]
        for name, own in rates.items()
    ]
    heads = ["Messages per CPU-second", "An update for each", "An update for every 60", "The decoder alone"]
    return section("Avro and Protobuf", table(heads, cells))
