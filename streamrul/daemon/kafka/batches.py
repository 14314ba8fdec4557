"""Record batches, packed and compressed away from the event loop."""

import struct
import time
from collections.abc import Sequence
from itertools import count, repeat
from typing import NamedTuple

from aiokafka import TopicPartition
from aiokafka.record.default_records import DefaultRecordBatchBuilder
from aiokafka.record.util import calc_crc32c

from streamrul.daemon.kafka import Headers

_BATCH_BYTES = 900_000  # under the 1 MiB that a broker takes by default
_CODECS = {"none": 0, "gzip": 1, "snappy": 2, "lz4": 3, "zstd": 4}
_MAGIC, _NO_PRODUCER = 2, (-1, -1, -1)
# Places in a batch's header. The checksum covers all that follows it.
_CHECKSUM, _CHECKSUM_AT = struct.Struct(">I"), 17
_PRODUCER, _PRODUCER_AT = struct.Struct(">qhi"), 43
_NO_HEADERS: Headers = []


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
