"""Avro container files. fastavro's own reader would unpack a block of any size, and trust its schema."""

import io
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO

import cramjam
import numpy as np

from streamrul.arrays import Array
from streamrul.errors import InputError
from streamrul.formats.cells import BadValue
from streamrul.formats.files.source import Source
from streamrul.formats.messages.framing import varint
from streamrul.formats.messages.schemas.base import MOST_SCHEMA_BYTES, MOST_VALUES, Effort
from streamrul.formats.messages.schemas.languages import reader_of, require_extra

_LARGEST_BLOCK = 256 * 2**20  # unpacked; writers keep to some 64 kB, unless they make the file one block
_LARGEST_RECORD = 2**20
_BATCH = 20_000
_SYNC = 16  # bytes that end the header, and each block
_UNPACKERS: dict[bytes, Any] = {
    b"deflate": cramjam.deflate.decompress_into,
    b"bzip2": cramjam.bzip2.decompress_into,
    b"xz": cramjam.xz.decompress_into,
    b"zstandard": cramjam.zstd.decompress_into,
    b"snappy": lambda data, into: cramjam.snappy.decompress_raw_into(data[:-4], into),
}


def read_container(source: Source) -> Iterator[tuple[list[Any], Array]]:
    """Batches of documents, with the number of each record."""
    try:
        require_extra()
    except InputError as error:
        raise source.error(str(error)) from None
    batch: list[Any] = []
    done, held = 0, 0.0
    try:
        for document, values in _records(source.whole()):
            batch.append(document)
            held += values
            if len(batch) == _BATCH or held > MOST_VALUES:
                yield batch, 1 + done + np.arange(len(batch))
                batch, done, held = [], done + len(batch), 0.0
    except BadValue as error:
        where = "its schema" if error.reason == "bad_schema" else f"record {done + len(batch) + 1}"
        raise source.error(f"{where}: {error}") from None
    if batch:
        yield batch, 1 + done + np.arange(len(batch))


def _records(file: BinaryIO) -> Iterator[tuple[Any, float]]:
    """Each with the most values that it may hold."""
    header, sync = _header(file), _exactly(file, _SYNC)
    reader: Any = reader_of("AVRO", header.get(b"avro.schema", b"").decode(errors="replace"), {}, Effort())
    # A record is read from a window, so that a damaged one cannot take in the whole block.
    largest = min(_LARGEST_RECORD, int(MOST_VALUES / reader.most_values(2)))
    for count, block in _blocks(file, header.get(b"avro.codec", b"null"), sync):
        if count > len(block):
            raise _damaged()
        start, window = 0, io.BytesIO(block[: 2 * largest])
        for _ in range(count):
            if (before := window.tell()) > largest:
                start, before = start + before, 0
                window = io.BytesIO(block[start : start + 2 * largest])
            yield reader.read_next(window), reader.most_values(window.tell() - before)
        if start + window.tell() != len(block):
            raise _damaged()


def _header(file: BinaryIO) -> dict[bytes, bytes]:
    file.read(4)
    header = {}
    while count := _long(file):
        if count < 0:
            _long(file)  # the size of these entries
        for _ in range(abs(count)):
            key, value = (_exactly(file, _long(file), MOST_SCHEMA_BYTES) for _ in "kv")
            if key in (b"avro.schema", b"avro.codec"):
                header[key] = value
    return header


def _blocks(file: BinaryIO, codec: bytes, sync: bytes) -> Iterator[tuple[int, memoryview]]:
    """A block is valid until the next is asked for."""
    if codec != b"null" and codec not in _UNPACKERS:
        raise BadValue("binary", f"the codec {codec.decode(errors='replace')!r:.40} is not one of Avro's")
    room = np.empty(_LARGEST_BLOCK, np.uint8)  # takes memory only where it is written to
    while first := file.read(1):
        count, data = _long(file, first), _exactly(file, _long(file))
        if _exactly(file, _SYNC) != sync:
            raise _damaged()
        try:
            block = memoryview(data) if codec == b"null" else room.data[: _UNPACKERS[codec](data, room)]
        except (cramjam.DecompressionError, OSError):
            raise _damaged(f", or a block unpacks to over {_LARGEST_BLOCK:,} bytes") from None
        if codec == b"snappy" and zlib.crc32(block).to_bytes(4) != data[-4:]:
            raise _damaged()
        yield count, block


def _long(file: BinaryIO, digits: bytes = b"") -> int:
    while len(digits) < 10 and (not digits or digits[-1] >= 0x80):
        digits += _exactly(file, 1)
    number = varint(digits, 0)[0]
    return (number >> 1) ^ -(number & 1)


def _exactly(file: BinaryIO, size: int, most: int = _LARGEST_BLOCK) -> bytes:
    if not 0 <= size <= most:
        raise _damaged(f", or a part of it has over {most:,} bytes")
    if len(data := file.read(size)) < size:
        raise _damaged(" or cut short")
    return data


def _damaged(more: str = "") -> BadValue:
    return BadValue("binary", f"the Avro file is damaged{more}")
