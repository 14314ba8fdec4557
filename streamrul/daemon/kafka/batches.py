"""Record batches, packed and compressed away from the event loop."""

import struct
import time
from collections.abc import Callable, Sequence
from functools import partial
from itertools import count, repeat
from typing import Any, NamedTuple

import numpy as np
from aiokafka import TopicPartition, codec
from aiokafka.record.default_records import DefaultRecordBatchBuilder
from aiokafka.record.util import calc_crc32c

from streamrul.arrays import Array
from streamrul.compiled import stage
from streamrul.compiled.text import copy_bytes
from streamrul.daemon.kafka import Headers
from streamrul.formats.output.json_lines import Lines

_BATCH_BYTES = 900_000  # under the 1 MiB that a broker takes by default
_CODECS = {"none": 0, "gzip": 1, "snappy": 2, "lz4": 3, "zstd": 4}
_MAGIC, _NO_PRODUCER = 2, (-1, -1, -1)
# Places in a batch's header. The checksum covers all that follows it.
_CHECKSUM, _CHECKSUM_AT = struct.Struct(">I"), 17
_PRODUCER, _PRODUCER_AT = struct.Struct(">qhi"), 43
_HEADER, _LENGTH_ENDS, _TRANSACTIONAL = struct.Struct(">qiibIhiqqqhii"), 12, 0x10
_NO_HEADERS: Headers = []
_MOST_FRAMING = 24  # bytes of a record besides its key and value
# In the order of the codecs' numbers.
_COMPRESSORS: tuple[Callable[[Any], Any], ...] = (
    lambda data: data,
    codec.gzip_encode,
    partial(codec.snappy_encode, xerial_compatible=False),  # as librdkafka writes it
    lambda data: codec.lz4_encode(bytes(data), level=0),
    codec.zstd_encode,
)


class Parcel(NamedTuple):
    destination: TopicPartition
    batch: bytearray
    records: int

    def sign(self, producer: int, epoch: int, sequence: int) -> None:
        """By these the broker knows a batch that is sent again."""
        _PRODUCER.pack_into(self.batch, _PRODUCER_AT, producer, epoch, sequence)
        checksum = calc_crc32c(memoryview(self.batch)[_CHECKSUM_AT + _CHECKSUM.size :])
        _CHECKSUM.pack_into(self.batch, _CHECKSUM_AT, checksum)


class Packer:
    def __init__(self, compression: str, transactional: bool) -> None:
        self._codec, self._transactional = _CODECS[compression], transactional

    def pack_lines(self, destination: TopicPartition, keys: Sequence[str], lines: Lines) -> list[Parcel]:
        """As `pack`, with no object for each message."""
        parcels, start, key_lines = [], 0, _as_lines(keys)
        out = np.empty(len(lines.text) + len(key_lines.text) + _MOST_FRAMING * len(keys), np.uint8)
        while start < len(keys):
            size, added = _write_records(key_lines, lines, start, out)
            parcels.append(self._parcel(destination, _COMPRESSORS[self._codec](out[:size].data), added))
            start += added
        return parcels

    def _parcel(self, destination: TopicPartition, body: Any, records: int) -> Parcel:
        now, attributes = int(time.time() * 1000), self._codec | _TRANSACTIONAL * self._transactional
        framing = 0, _HEADER.size - _LENGTH_ENDS + len(body), -1, _MAGIC, 0
        batch = bytearray(_HEADER.pack(*framing, attributes, records - 1, now, now, *_NO_PRODUCER, records))
        batch += body
        parcel = Parcel(destination, batch, records)
        if not self._transactional:  # a transaction's writer signs it
            parcel.sign(*_NO_PRODUCER)
        return parcel

    def pack(
        self,
        destination: TopicPartition,
        keys: Sequence[bytes | None],
        values: Sequence[bytes | None],
        headers: Sequence[Headers] | None = None,
        compress: bool = True,
    ) -> list[Parcel]:
        parcels, start, now = [], 0, repeat(int(time.time() * 1000))
        while start < len(values):
            builder = DefaultRecordBatchBuilder(
                _MAGIC, self._codec if compress else 0, self._transactional, *_NO_PRODUCER, _BATCH_BYTES
            )
            rest = keys[start:], values[start:], headers[start:] if headers else repeat(_NO_HEADERS)
            added = 0
            for placed in map(builder.append, count(), now, *rest):  # the first always fits
                if placed is None:
                    break
                added += 1
            parcels.append(Parcel(destination, builder.build(), added))
            start += added
        return parcels


def _as_lines(texts: Sequence[str]) -> Lines:
    joined = "\n".join([*texts, ""])
    sizes = np.fromiter(map(len, texts if joined.isascii() else map(str.encode, texts)), np.int64, len(texts))
    return Lines(np.frombuffer(joined.encode(), np.uint8), np.cumsum(sizes + 1))


@stage
def _write_records(keys: Lines, values: Lines, first: int, out: Array) -> tuple[int, int]:
    """As many as fit a batch, and at least one. Returns their size and number."""
    at = added = 0
    for line in range(first, len(values.ends)):
        key, value = (keys.ends[line - 1], values.ends[line - 1]) if line else (0, 0)
        key_size, value_size = keys.ends[line] - 1 - key, values.ends[line] - 1 - value
        size = 3 + _width(added) + _width(key_size) + key_size + _width(value_size) + value_size
        if added and at + size > _BATCH_BYTES:
            break
        at = _write_varint(out, at, size)
        out[at] = out[at + 1] = 0  # no attributes, and the batch's own time
        at = _write_varint(out, at + 2, added)
        at = copy_bytes(out, _write_varint(out, at, key_size), keys.text, key, key + key_size)
        at = copy_bytes(out, _write_varint(out, at, value_size), values.text, value, value + value_size)
        out[at] = 0  # headers
        at, added = at + 1, added + 1
    return at, added


@stage
def _width(number: int) -> int:
    return 1 + (number >= 2**6) + (number >= 2**13) + (number >= 2**20) + (number >= 2**27)


@stage
def _write_varint(out: Array, at: int, number: int) -> int:
    """Zigzag, for a number that is not negative."""
    rest = number << 1
    while rest >= 0x80:
        out[at], at, rest = rest & 0x7F | 0x80, at + 1, rest >> 7
    out[at] = rest
    return at + 1
