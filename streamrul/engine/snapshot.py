"""One asset's state as bytes.

Formats 1 and 2: b"SRUL", version (u16), CRC-32 of the rest (u32), header length (u32), then two zstd frames.
The first is a JSON header that names every array; the second is those arrays' bytes, followed by the origin
of a reading held as suspect. All little-endian. Format 2 has arrays that the first release cannot carry over.
"""

import struct
import zlib
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import cramjam
import numpy as np
import orjson

from streamrul.arrays import Array, Arrays

VERSION = 2
_MAGIC = b"SRUL"
_PREFIX = struct.Struct("<4sHI")
_LENGTH = struct.Struct("<I")


class CorruptSnapshot(ValueError):
    """These bytes are not an intact snapshot."""


class NewerSnapshot(ValueError):
    """A later release wrote this snapshot. Dropping it would lose state that release can still read."""


def encode_header(facts: dict[str, Any], arrays: Arrays) -> bytes:
    described = [
        [name, array.dtype.descr if array.dtype.names else array.dtype.str, array.shape[1:]]
        for name, array in arrays.items()
    ]
    return bytes(cramjam.zstd.compress(orjson.dumps(facts | {"arrays": described}), level=9))


@lru_cache(maxsize=64)
def decode_header(header: bytes) -> dict[str, Any]:
    try:
        facts: dict[str, Any] = orjson.loads(bytes(cramjam.zstd.decompress(header)))
        facts["layout"] = {
            name: (
                tuple(shape),
                np.dtype(dtype if isinstance(dtype, str) else [_field(*entry) for entry in dtype]),
            )
            for name, dtype, shape in facts["arrays"]
        }
        if any(dtype.hasobject for _, dtype in facts["layout"].values()):
            raise ValueError("it describes objects")
        facts["size"] = sum(int(np.prod(shape)) * dtype.itemsize for shape, dtype in facts["layout"].values())
    except (cramjam.DecompressionError, ValueError, TypeError, KeyError) as error:
        raise CorruptSnapshot(f"its header is unreadable: {error}") from None
    return facts


def _field(name: str, dtype: str, shape: Sequence[int] = ()) -> tuple[str, str, tuple[int, ...]]:
    return name, dtype, tuple(shape)


def encode(header: bytes, arrays: Arrays, rows: Array, extras: Sequence[bytes]) -> list[bytes]:
    columns = [
        array[rows].reshape(len(rows), -1).view(np.uint8) for array in arrays.values() if array[0].size
    ]
    start = _LENGTH.pack(len(header)) + header
    snapshots = []
    for state, extra in zip(np.concatenate(columns, axis=1), extras, strict=True):
        body = start + bytes(cramjam.zstd.compress(state.tobytes() + extra, level=1))
        snapshots.append(_PREFIX.pack(_MAGIC, VERSION, zlib.crc32(body)) + body)
    return snapshots


def unwrap(snapshot: bytes) -> tuple[bytes, bytes]:
    """The header, and the state's bytes."""
    if len(snapshot) < _PREFIX.size + _LENGTH.size or not snapshot.startswith(_MAGIC):
        raise CorruptSnapshot("it is not a streamrul snapshot")
    _, version, checksum = _PREFIX.unpack_from(snapshot)
    body = snapshot[_PREFIX.size :]
    if zlib.crc32(body) != checksum:
        raise CorruptSnapshot("its checksum does not match")
    if version > VERSION:
        raise NewerSnapshot(
            f"it has format {version}, and this release reads up to {VERSION}; upgrade streamrul"
        )
    end = _LENGTH.size + _LENGTH.unpack_from(body)[0]
    header = body[_LENGTH.size : end]
    try:
        state = bytes(cramjam.zstd.decompress(body[end:]))
    except cramjam.DecompressionError as error:
        raise CorruptSnapshot(f"its state is unreadable: {error}") from None
    if len(state) < decode_header(header)["size"]:
        raise CorruptSnapshot("it is shorter than its header says")
    return header, state


def decode(header: bytes, states: Sequence[bytes]) -> tuple[Arrays, list[bytes]]:
    """The arrays of states that share a header, a row each, and their extras."""
    facts = decode_header(header)
    size = facts["size"]
    table = np.frombuffer(b"".join(state[:size] for state in states), np.uint8).reshape(len(states), size)
    arrays, start = {}, 0
    for name, (shape, dtype) in facts["layout"].items():
        end = start + int(np.prod(shape)) * dtype.itemsize
        arrays[name] = np.frombuffer(table[:, start:end].tobytes(), dtype).reshape(len(states), *shape)
        start = end
    return arrays, [state[size:] for state in states]
