"""From a JSON document to flat records: lists, Kafka Connect envelopes, Telegraf metrics and paths."""

import base64
from collections.abc import Callable, Iterator
from typing import Any

from streamrul.formats.cells import BadValue, shown
from streamrul.formats.messages.payloads import parse_json
from streamrul.formats.times import PER_SECOND, EpochSeconds, epoch_format

Record = dict[Any, Any]
METRIC_TIME = object()
"""The key under which a Telegraf metric or a line-protocol point keeps its own timestamp."""
OUTER = object()
"""The key under which an entry of a list keeps the document around it."""

_CONNECT_TIMES = {  # counts per second
    "org.apache.kafka.connect.data.Timestamp": 1e3,
    "org.apache.kafka.connect.data.Date": 1 / 86_400,
    "io.debezium.time.Timestamp": 1e3,
    "io.debezium.time.MicroTimestamp": 1e6,
    "io.debezium.time.NanoTimestamp": 1e9,
}
_CONNECT_DECIMAL = "org.apache.kafka.connect.data.Decimal"


def records_of(document: Any, readings_path: str | None, time_format: str | None) -> Iterator[Record]:
    for entry in _entries(open_envelope(document)):
        inner = look_up(entry, readings_path) if readings_path else None
        if inner is not None:
            yield from (reading | {OUTER: entry} for reading in _entries(inner))
        elif type(entry.get("metrics")) is list and len(entry) == 1:
            yield from (_flatten_metric(metric, time_format) for metric in _entries(entry["metrics"]))
        else:
            yield _flatten_metric(entry, time_format)


def look_up(record: Record, path: str) -> Any:
    """The value at a dotted path, or None. A key that itself holds dots comes first."""
    found = _descend(record, path)
    return _descend(record[OUTER], path) if found is None and OUTER in record else found


def open_envelope(document: Any) -> Any:
    """The payload of a Kafka Connect envelope, with its logical types resolved; anything else as it is."""
    if type(document) is not dict or document.keys() != {"schema", "payload"}:
        return document
    schema, payload = document["schema"], document["payload"]
    if type(schema) is not dict:
        return payload if type(payload) in (dict, list) else document
    if payload is None:
        raise BadValue("empty", "the Kafka Connect envelope has no payload")
    if type(payload) is str and payload.lstrip()[:1] in ("{", "["):
        return parse_json(payload.encode())
    convert = _converter(schema)
    return convert(payload) if convert else payload


def _converter(schema: Any) -> Callable[[Any], Any] | None:
    """What turns a value of this schema into plain numbers; None where it already is."""
    if type(schema) is not dict:
        return None
    name, fields = str(schema.get("name")), schema.get("fields")
    if name in _CONNECT_TIMES:
        return lambda value: EpochSeconds(value / _CONNECT_TIMES[name]) if type(value) is int else value
    if name == _CONNECT_DECIMAL:
        return lambda value: _decimal(value, schema) if type(value) is str else value
    if item := _converter(schema.get("items")):
        return lambda value: list(map(item, value)) if type(value) is list else value
    if type(fields) is not list:
        return None
    known = {str(field["field"]): own for field in fields if (own := _converter(field)) and "field" in field}

    def convert_struct(value: Any) -> Any:
        if type(value) is not dict:
            return value
        return {key: known[key](entry) if key in known else entry for key, entry in value.items()}

    return convert_struct if known else None


def _decimal(text: str, schema: Record) -> float:
    """Base64 of a big-endian integer, with the position of the point in the schema."""
    try:
        unscaled = int.from_bytes(base64.b64decode(text, validate=True), signed=True)
        return float(f"{unscaled}e{-int(schema['parameters']['scale'])}")
    except (ValueError, KeyError, TypeError):
        raise BadValue("not_a_number", f"{shown(text)} is not a Kafka Connect decimal") from None


def _entries(document: Any) -> list[Record]:
    entries = document if type(document) is list else [document]
    for entry in entries:
        if type(entry) is not dict:
            raise BadValue("not_json", f"a reading must be a JSON object, not {shown(entry)}")
    return entries


def _flatten_metric(entry: Record, time_format: str | None) -> Record:
    tags, stamp = entry.get("tags", {}), entry.get("timestamp")
    if type(entry.get("fields")) is not dict or type(tags) is not dict or "name" not in entry:
        return entry
    if type(stamp) is int or type(stamp) is float:
        # Neither format says its precision, but the size of a date of our era does.
        precision = epoch_format(stamp) or time_format
        if precision not in PER_SECOND:
            precision = "epoch_s" if abs(stamp) < 1e10 else "epoch_ns"
        stamp = EpochSeconds(stamp / PER_SECOND[precision])
    return entry | {"timestamp": stamp, METRIC_TIME: stamp} | tags | entry["fields"]


def _descend(node: Any, path: str) -> Any:
    while True:
        if type(node) is dict and path in node:
            return node[path]
        step, dot, path = path.partition(".")
        if type(node) is dict:
            node = node.get(step)
        elif type(node) is list and step.isdecimal() and int(step) < len(node):
            node = node[int(step)]
        else:
            return None
        if not dot:
            return node
