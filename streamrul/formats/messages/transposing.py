"""Many flat JSON objects rewritten as one object of lists, which is far cheaper to parse and to read.

The kernels only find where keys and values begin and end. orjson still reads and checks every one of them.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import orjson

from streamrul.arrays import Array
from streamrul.compiled import stage
from streamrul.compiled.text import copy_bytes

_MOST_KEYS = 128
_QUOTE, _BACKSLASH, _COMMA, _COLON, _OPEN, _CLOSE, _OPEN_LIST, _CLOSE_LIST = b'"\\,:{}[]'
_IS_SPACE = np.isin(np.arange(256), list(b" \t\r\n"))
_IS_BARE = np.isin(np.arange(256), list(b"0123456789+-.eEtrufalsn"))  # numbers, true, false and null
_NULL = np.frombuffer(b"null,", np.uint8)
_START, _STOP = range(2)
_UNUSUAL = -1


class Transposed(Sequence[Any]):
    """Flat records, held as a list for each key, with None where a record lacks it."""

    def __init__(self, columns: dict[str, list[Any]], messages: Sequence[bytes]) -> None:
        self.columns, self._messages = columns, messages

    def __len__(self) -> int:
        return len(self._messages)

    def __getitem__(self, at: Any) -> Any:
        return orjson.loads(self._messages[at])

    def column(self, key: str) -> list[Any]:
        return self.columns[key].copy() if key in self.columns else [None] * len(self)


def transpose(messages: Sequence[bytes], longest: int) -> Transposed | None:
    """None unless each message is an object of plain values, in at most `longest` bytes."""
    try:
        text = np.frombuffer(b"\0".join([*messages, b""]), np.uint8)  # no JSON has a raw NUL
    except TypeError:
        return None
    ends = np.flatnonzero(text == 0)
    if len(ends) != len(messages) or np.diff(ends, prepend=-1).max() - 1 > longest or ends[-1] >= 2**31:
        return None
    keys, values = np.empty((_MOST_KEYS, 2), np.int32), np.empty((_MOST_KEYS, len(messages), 2), np.int32)
    if (count := _find_values(text, ends, keys, values)) == _UNUSUAL:
        return None
    out = np.empty(len(text) + count * (len(_NULL) * len(messages) + 4), np.uint8)
    try:
        columns = orjson.loads(out[: _write_lists(text, keys[:count], values, out)].data)
    except orjson.JSONDecodeError:
        return None
    return Transposed(columns, messages) if len(columns) == count else None  # else one key has two spellings


@stage
def _find_values(text: Array, ends: Array, keys: Array, values: Array) -> int:
    """Fill `keys` [key, (start, stop)] and `values` [key, message, (start, stop)], and count the keys."""
    count = at = 0
    for message in range(len(ends)):
        at, key, mark = _after_space(text, at), -1, _OPEN
        while text[at] == mark:
            start = _after_space(text, at + 1)
            stop = _after_string(text, start)
            if stop == _UNUSUAL:
                return _UNUSUAL
            key = _number_of(text, start, stop, keys, count, key + 1)
            at = _after_space(text, stop)
            if key == _MOST_KEYS or text[at] != _COLON:
                return _UNUSUAL
            if key == count:
                keys[key, _START], keys[key, _STOP], count = start, stop, count + 1
                for other in range(len(ends)):
                    values[key, other, _STOP] = 0
            start = _after_space(text, at + 1)
            stop = _after_string(text, start) if text[start] == _QUOTE else _after_bare(text, start)
            if stop <= start or values[key, message, _STOP]:
                return _UNUSUAL
            values[key, message, _START], values[key, message, _STOP] = start, stop
            at, mark = _after_space(text, stop), _COMMA
        if mark == _OPEN or text[at] != _CLOSE or _after_space(text, at + 1) != ends[message]:
            return _UNUSUAL
        at = ends[message] + 1
    return count


@stage
def _after_space(text: Array, at: int) -> int:
    while _IS_SPACE[text[np.uint64(at)]]:
        at += 1
    return at


@stage
def _after_bare(text: Array, at: int) -> int:
    while _IS_BARE[text[np.uint64(at)]]:
        at += 1
    return at


@stage
def _after_string(text: Array, at: int) -> int:
    if text[at] != _QUOTE:
        return _UNUSUAL
    at += 1
    while text[np.uint64(at)]:
        if text[np.uint64(at)] == _QUOTE:
            return at + 1
        at += 2 if text[np.uint64(at)] == _BACKSLASH and text[at + 1] else 1
    return _UNUSUAL


@stage
def _number_of(text: Array, start: int, stop: int, keys: Array, count: int, likely: int) -> int:
    """`count` for a new key."""
    for tried in range(count):
        key = likely + tried - (count if likely + tried >= count else 0)
        known, same = keys[key, _START], 0
        if keys[key, _STOP] - known == stop - start:
            while start + same < stop and text[np.uint64(start + same)] == text[np.uint64(known + same)]:
                same += 1
        if start + same == stop:
            return key
    return count


@stage
def _write_lists(text: Array, keys: Array, values: Array, out: Array) -> int:
    at = 0
    for key in range(len(keys)):
        out[at] = _COMMA if key else _OPEN
        at = copy_bytes(out, at + 1, text, keys[key, _START], keys[key, _STOP])
        out[at], out[at + 1], at = _COLON, _OPEN_LIST, at + 2
        for message in range(values.shape[1]):
            if values[key, message, _STOP]:
                at = copy_bytes(out, at, text, values[key, message, _START], values[key, message, _STOP])
                out[at], at = _COMMA, at + 1
            else:
                at = copy_bytes(out, at, _NULL, 0, len(_NULL))
        out[at - 1] = _CLOSE_LIST
    out[at] = _CLOSE
    return at + 1
