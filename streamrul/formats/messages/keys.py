"""What a record's key holds."""

from typing import Any

from streamrul.formats.cells import BadValue
from streamrul.formats.messages.connect import open_envelope
from streamrul.formats.messages.framing import Headers, frame_of
from streamrul.formats.messages.payloads import json_behind_prefix, parse_json
from streamrul.formats.messages.schemas.unpacking import Unpacker


def open_key(key: bytes, headers: Headers, unpacker: Unpacker | None) -> Any:
    """Text, a number or an object. Where it is binary, the text has replacement characters."""
    given = unpacker.unpack(key, headers, "key") if unpacker else key
    if type(given) is BadValue:
        raise BadValue(given.reason, f"the key: {given}")
    if type(given) is not bytes:
        return given
    text = json_behind_prefix(given)
    try:
        if text[:1] in (b"{", b'"'):
            return open_envelope(parse_json(text))
    except BadValue:
        pass
    return text.decode(errors="replace")


def is_row_key(key: bytes | None, headers: Headers) -> bool:
    """Whether it has a structure, as Debezium's keys do."""
    return bool(key and (key[:1] == b"{" or frame_of(key, headers, "key")))
