"""The start of a topic as a file of plain JSON Lines, which `init` can read as often as it needs."""

import asyncio
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any, BinaryIO

import orjson

from streamrul.formats.cells import BadValue
from streamrul.formats.files.feed import Feed, Records
from streamrul.formats.files.source import notes
from streamrul.formats.messages.envelopes import own_fields, records_of
from streamrul.formats.messages.keys import is_row_key, open_key
from streamrul.formats.messages.payloads import parse_payload
from streamrul.formats.messages.schemas.unpacking import SchemasNeeded, Unpacker
from streamrul.formats.times import EpochSeconds, without_zone
from streamrul.guessing.names import suggests

_MOST_MESSAGES, _MOST_BYTES = 100_000, 100_000_000
_DATE = re.compile(r"\d{4}-\d\d-\d\d")


def write_sample(feed: Feed, file: BinaryIO) -> None:
    start, bad = file.tell(), list[str]()
    for lines in islice(_messages(feed, bad), _MOST_MESSAGES):
        file.write(lines)
        if file.tell() > start + _MOST_BYTES:
            break
    if file.tell() == start:
        raise feed.error(f"no message could be read; {bad[0]}" if bad else "it holds no messages")
    if bad:
        notes.warning("%s: left out %d of the messages, the first at %s", feed, len(bad), bad[0])


def _messages(feed: Feed, bad: list[str]) -> Iterator[bytes]:
    unpacker = Unpacker(feed.schemas) if feed.schemas else None
    for records in feed.batches():
        while True:
            opened = [_lines(records, at, unpacker) for at in range(len(records.offsets))]
            try:
                if unpacker:
                    unpacker.finish()
                break
            except SchemasNeeded as needed:
                asyncio.run(needed.fetch())
        for offset, lines in zip(records.offsets, opened, strict=True):
            if isinstance(lines, str):
                bad.append(f"partition {records.partition}, offset {offset}: {lines}")
            yield b"" if isinstance(lines, str) else lines


def _lines(records: Records, at: int, unpacker: Unpacker | None) -> bytes | str:
    """Or what is wrong with the message."""
    value, key, headers = records.values[at], records.keys[at], records.headers[at]
    if value is None and is_row_key(key, headers):
        return b""
    try:
        document = unpacker.unpack(value or b"", headers, "value") if unpacker else value or b""
        if isinstance(document, BadValue):
            return str(document)
        lines = []
        for record in records_of(
            parse_payload(document) if type(document) is bytes else document, None, None
        ):
            fields = {name: cell for name, cell in own_fields(record).items() if type(name) is str}
            # These two are where the decoder looks when a message has no asset or no time of its own.
            cells = list(_cells(fields))
            if key and not any(suggests(name, "asset") for name, _ in cells):
                asset = _only_value(open_key(key, headers, unpacker))
                fields |= {} if any(str(cell) == str(asset) for _, cell in cells) else {"asset": asset}
            if not any(_is_time(*cell) for cell in cells):
                fields["time"] = EpochSeconds(records.timestamps_ms[at] / 1000)
            lines.append(orjson.dumps(fields, _plain, orjson.OPT_APPEND_NEWLINE))
        return b"".join(lines)
    except (BadValue, orjson.JSONEncodeError) as error:
        return str(error)


def _cells(node: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    """At any depth, each with its own name. A list's first entry stands for the rest."""
    if type(node) is dict:
        for key, inner in node.items():
            yield from _cells(inner, key)
    elif type(node) is list:
        yield from _cells(node[0] if node else None, name)
    else:
        yield name, node


def _is_time(name: str, cell: Any) -> bool:
    is_date = type(cell) is EpochSeconds or (type(cell) is str and bool(_DATE.match(cell)))
    return is_date or (cell is not None and suggests(name, "time"))


def _only_value(key: Any) -> Any:
    if type(key) is not dict:
        return key
    return next(iter(key.values())) if len(key) == 1 else key.get("asset")


def _plain(cell: Any) -> Any:
    if type(cell) is EpochSeconds:
        return f"{moment}Z" if type(moment := without_zone(cell)) is str else None
    return float(cell) if isinstance(cell, float) else None
