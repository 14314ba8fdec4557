"""From a document to flat records: lists, envelopes, change events, Telegraf metrics and paths."""

from collections.abc import Iterator
from typing import Any

from streamrul.formats.cells import BadValue, shown
from streamrul.formats.messages.connect import is_change, is_delete, open_envelope, row_of
from streamrul.formats.messages.telegraf import METRIC_TIME, flatten_metric, is_metric

Record = dict[Any, Any]
OUTER = object()
"""The key under which an entry of a list keeps the document around it."""
ROW = object()
"""The key under which a change event keeps its row, whose columns also stand beside its own fields."""
TELLTALE_FIELDS = frozenset(("payload", "metrics", "fields", "op", "__op", "__deleted"))
"""An object with none of these is its own only record, unless there is a `readings_path`."""


def records_of(document: Any, readings_path: str | None, time_format: str | None) -> Iterator[Record]:
    for entry in _unwrapped(document):
        inner = look_up(entry, readings_path) if readings_path else None
        if inner is not None:
            yield from (reading | {OUTER: entry} for reading in _entries(inner))
            continue
        is_batch = type(entry.get("metrics")) is list and len(entry) == 1
        for record in _entries(entry["metrics"]) if is_batch else [entry]:
            yield flatten_metric(record, time_format) if is_metric(record) else record


def own_fields(record: Record) -> Record:
    """What a user would call the record's fields: without the second way to each that a wrapper gives."""
    if METRIC_TIME in record:
        own = {key: entry for key, entry in record.items() if key not in ("tags", "fields", "timestamp")}
        if own["measurement"] == own["name"]:
            del own["measurement"]
        return {"time": None} | own | {"time": record[METRIC_TIME] or own.get("time")}
    return record.get(ROW, record)


def look_up(record: Record, path: str) -> Any:
    """The value at a dotted path, or None. A key that itself holds dots comes first."""
    found = _descend(record, path)
    return _descend(record[OUTER], path) if found is None and OUTER in record else found


def _unwrapped(document: Any) -> Iterator[Record]:
    for outer in document if type(document) is list else [document]:
        for entry in _entries(open_envelope(outer)):
            if is_delete(entry):
                continue
            if is_change(entry):
                row = row_of(entry)
                entry = entry | {"after": row} | row | {ROW: row}
            yield entry


def _entries(document: Any) -> list[Record]:
    entries = document if type(document) is list else [document]
    for entry in entries:
        if type(entry) is not dict:
            raise BadValue("not_json", f"a reading must be a JSON object or a record, not {shown(entry)}")
    return entries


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
