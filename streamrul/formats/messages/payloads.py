"""From one message's bytes to a JSON document, or to the reason why there is none."""

import re
from typing import Any

import numpy as np
import orjson

from streamrul.formats.cells import BadValue, shown
from streamrul.formats.messages.framing import prefix_of, varint
from streamrul.formats.messages.line_protocol import parse_points, starts_with_point

MAX_DEPTH = 64
_STRING = rb'"(?:[^"\\]|\\.)*+"?'
_STRINGS = re.compile(_STRING, re.DOTALL)
_NOT_FINITE = re.compile(rb"(" + _STRING + rb")|-?Infinity|NaN", re.DOTALL)
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x1f]")
_NAME_FILE = "name its schema file in schemas.value"
_JSON_ENDS = (b"{}", b"[]", b'""')


def parse_payload(value: bytes) -> Any:
    """JSON as it is; JSON Lines as a list; line protocol as a list of Telegraf metrics."""
    body = json_behind_prefix(value).removeprefix(b"\xef\xbb\xbf").strip()
    if not body:
        raise BadValue("empty", "the message has no value")
    if body[:1] in (b"{", b"["):
        try:
            return _parse_json_or_lines(body)
        except BadValue:
            if not _is_protobuf(value):  # which often starts with a line feed and a length
                raise
    elif not _CONTROL.search(body):
        try:
            text = body.decode()
        except UnicodeDecodeError:
            pass
        else:
            if starts_with_point(text):
                return parse_points(text)
    raise _foreign(value)


def too_large(size: int, limit: int) -> BadValue:
    return BadValue("too_large", f"the message has {size} bytes; max_message_bytes is {limit}")


def json_behind_prefix(data: bytes) -> bytes:
    """JSON needs no schema, so the prefix that names one can be dropped. Other data is left as it is."""
    if data[:1] in (b"\0", b"\1"):
        frame = prefix_of(data)
        for start in (5, frame.start) if frame else (5,):
            body = data[start:].strip()
            if body[:1] + body[-1:] in _JSON_ENDS or body.isdigit():
                return body
    return data


def _parse_json_or_lines(body: bytes) -> Any:
    try:
        return parse_json(body)
    except BadValue as error:
        lines = [line for line in map(bytes.strip, body.split(b"\n")) if line]
        if len(lines) == 1 or lines[0][:1] + lines[0][-1:] not in _JSON_ENDS or error.reason != "not_json":
            raise
    documents = []
    for number, line in enumerate(lines, 1):
        try:
            documents.append(parse_json(line))
        except BadValue as error:
            raise BadValue(error.reason, f"line {number}: {error}") from None
    return documents


def parse_json(body: bytes) -> Any:
    if body.count(b"{") + body.count(b"[") > MAX_DEPTH and _depth(body) > MAX_DEPTH:
        raise BadValue("too_deep", f"the JSON is nested more than {MAX_DEPTH} levels deep")
    try:
        return orjson.loads(body)
    except orjson.JSONDecodeError as error:
        cause = f"not valid JSON: {error.msg} at character {error.pos + 1}"
    try:
        # Python's own json module writes NaN for a missing value.
        return orjson.loads(_NOT_FINITE.sub(lambda match: match[1] or b"null", body))
    except orjson.JSONDecodeError:
        raise BadValue("not_json", cause) from None


def _depth(body: bytes) -> int:
    letters = np.frombuffer(_STRINGS.sub(b"", body), np.uint8) | 0x20  # folds [ ] into { }
    return int(np.cumsum((letters == ord("{")).astype(np.int32) - (letters == ord("}"))).max(initial=0))


def _foreign(value: bytes) -> BadValue:
    if value.startswith(b"Obj\x01"):
        return BadValue("binary", "this is an Avro container file; send each of its records as a message")
    if frame := prefix_of(value):
        if frame.schema.kind == "fingerprint":
            return BadValue("binary", f"this is Avro in its single-object encoding; {_NAME_FILE}")
        # Protobuf has a list of message indexes after the schema id, nearly always the single byte 0.
        data = value[frame.start :]
        kind = "Protobuf" if data[:1] == b"\0" and _is_protobuf(data[1:]) else "Avro (or Protobuf)"
        return BadValue(
            "binary", f"this looks like {kind} with schema registry {frame.schema}; set registry.url"
        )
    if value.startswith(b"\x1f\x8b"):
        return BadValue("binary", "this is gzip data; leave compression to the Kafka producer")
    if value.startswith((b"\xff\xfe", b"\xfe\xff")):
        return BadValue("not_json", "this is UTF-16 text; messages must be UTF-8")
    if _is_protobuf(value):
        return BadValue("binary", f"this looks like Protobuf; {_NAME_FILE}")
    if _CONTROL.search(value):
        return BadValue("binary", f"this is binary data, perhaps Avro; set registry.url, or {_NAME_FILE}")
    text = value[:80].decode(errors="replace")
    return BadValue("not_json", f"neither a JSON object, a JSON list nor line protocol: {shown(text)}")


def _is_protobuf(value: bytes) -> bool:
    """Whether the bytes are binary, and their first fields are well formed."""
    if not _CONTROL.search(value):
        return False
    at = 0
    for _ in range(64):
        key, at = varint(value, at)
        if key < 8 or key & 7 not in (0, 1, 2, 5):
            return False
        if key & 7 in (0, 2):
            length, at = varint(value, at)
            at += length if key & 7 == 2 else 0
        else:
            at += 8 if key & 7 == 1 else 4
        if at >= len(value):
            return at == len(value)
    return True
