"""InfluxDB line protocol: `measurement[,tag=value...] field=value[,field=value...] [timestamp]`."""

import re
from typing import Any

from streamrul.formats.cells import BadValue, shown

# Possessive quantifiers keep the time linear in the length, whatever the bytes.
_NAME = r"(?:[^\\,= \n]|\\[^\n])++"
_VALUE = r'"(?:[^"\\]|\\.)*+"|[^", \r\n]++'
_POINT = re.compile(
    rf"((?:[^\\, \n]|\\[^\n])++)((?:,{_NAME}={_NAME})*+) ++({_NAME}=(?:{_VALUE})(?:,{_NAME}=(?:{_VALUE}))*+)"
    r"(?: ++(-?[0-9]{1,19}))?[ \r]*+(?:\n|\Z)",
    re.DOTALL,
)
_TAG = re.compile(rf",({_NAME})=({_NAME})")
_FIELD = re.compile(rf"({_NAME})=({_VALUE}),?", re.DOTALL)
_BETWEEN_POINTS = re.compile(r"(?:\s++|#[^\n]*+)*+")
_NUMBER = re.compile(r"[+-]?(?:\d++\.?\d*+|\.\d++)(?:[eE][+-]?\d++)?", re.ASCII)
_INTEGER = re.compile(r"-?\d{1,19}i|\d{1,20}u", re.ASCII)
_BOOLEANS = dict.fromkeys(("t", "T", "true", "True", "TRUE"), True) | dict.fromkeys(
    ("f", "F", "false", "False", "FALSE"), False
)


def starts_with_point(text: str, timed: bool = False) -> bool:
    match = _POINT.match(text, _next_point(text, 0))
    return match is not None and (match[4] is not None or not timed)


def parse_points(text: str) -> list[dict[str, Any]]:
    """Each point in the shape of Telegraf's JSON: name, tags, fields and timestamp."""
    points, at = [], _next_point(text, 0)
    while at < len(text):
        match = _POINT.match(text, at)
        if not match:
            line = text.count("\n", 0, at) + 1
            raise BadValue("not_json", f"line {line} is not valid line protocol: {shown(text[at : at + 80])}")
        name, tags, fields, timestamp = match.groups()
        points.append(
            {
                "name": _unescape(name),
                "tags": {_unescape(key): _unescape(value) for key, value in _TAG.findall(tags)},
                "fields": {_unescape(key): _field_value(value) for key, value in _FIELD.findall(fields)},
                "timestamp": None if timestamp is None else int(timestamp),
            }
        )
        at = _next_point(text, match.end())
    return points


def _next_point(text: str, at: int) -> int:
    skipped = _BETWEEN_POINTS.match(text, at)
    return skipped.end() if skipped else at


def _unescape(name: str) -> str:
    return re.sub(r"\\([,= \\])", r"\1", name) if "\\" in name else name


def _field_value(text: str) -> Any:
    if text[0] == '"':
        return re.sub(r'\\(["\\])', r"\1", text[1:-1])
    if _NUMBER.fullmatch(text):
        return float(text)
    if _INTEGER.fullmatch(text):
        return int(text[:-1])
    if text in _BOOLEANS:
        return _BOOLEANS[text]
    raise BadValue("not_a_number", f"{shown(text)} is not a field value of line protocol")
