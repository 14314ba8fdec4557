"""What Kafka Connect and Debezium put around a row: the JSON envelope, and the change event."""

from typing import Any

from streamrul.formats.cells import BadValue
from streamrul.formats.messages.logical_types import Converter, connect_type, of_fields, of_items
from streamrul.formats.messages.payloads import parse_json
from streamrul.formats.times import EpochSeconds, without_zone

_WITH_A_ROW = ("c", "u", "r")  # created, updated, or read in a snapshot
_WITHOUT = ("d", "t", "m")  # deleted, truncated, or a message in the database's log


def open_envelope(document: Any) -> Any:
    """The payload of a Kafka Connect envelope, with its logical types resolved; anything else as it is."""
    if type(document) is not dict or document.keys() != {"schema", "payload"}:
        return document
    schema, payload = document["schema"], document["payload"]
    if schema is None and payload is None:
        return []  # a tombstone, as older converters write it
    if type(schema) is not dict:
        return payload if schema is None or type(payload) in (dict, list) else document
    if payload is None:
        raise BadValue("empty", "the Kafka Connect envelope has no payload")
    if type(payload) is str and payload.lstrip()[:1] in ("{", "["):
        return parse_json(payload.encode())
    convert = _converter(schema)
    return convert(payload) if convert else payload


def _converter(schema: Any) -> Converter | None:
    if type(schema) is not dict:
        return None
    if type(fields := schema.get("fields")) is not list:
        fields = []
    return (
        connect_type(schema.get("name"), schema.get("parameters"))
        or of_items(_converter(schema.get("items", schema.get("values"))))
        or of_fields({str(field.get("field")): _converter(field) for field in fields if type(field) is dict})
    )


def is_change(entry: dict[Any, Any]) -> bool:
    if entry.get("op") not in (*_WITH_A_ROW, *_WITHOUT):
        return False
    has_source = type(source := entry.get("source")) is dict and "connector" in source
    return has_source or type(entry.get("after")) is dict or type(entry.get("before")) is dict


def is_delete(entry: dict[Any, Any]) -> bool:
    """In a change event, or in a row that Debezium's ExtractNewRecordState has taken out of one."""
    if entry.get("__deleted") in ("true", True) or entry.get("__op") in _WITHOUT:
        return True
    return entry.get("op") in _WITHOUT and is_change(entry)


def row_of(change: dict[Any, Any]) -> dict[Any, Any]:
    """The row as the change left it."""
    row = change.get("after")
    if type(row) is str:  # from MongoDB
        row = parse_json(row.encode())
    if type(row) is not dict:
        raise BadValue("empty", "the change event has no row in `after`")
    # Debezium writes zoned times as text, so Connect's Timestamp stands for a column with no zone.
    return {name: without_zone(cell) if type(cell) is EpochSeconds else cell for name, cell in row.items()}
