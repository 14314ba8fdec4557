"""Batches that a kernel has written, read by others."""

import numpy as np
import pytest
from aiokafka.record.memory_records import MemoryRecords

from streamrul.daemon.kafka import TopicPartition
from streamrul.daemon.kafka.batches import Packer
from streamrul.formats.output.json_lines import Lines
from tests.brokers import produce
from tests.daemon.harness import wearing

CODECS = ["none", "gzip", "snappy", "lz4", "zstd"]


@pytest.mark.parametrize("codec", CODECS)
def test_aiokafka_reads_every_size_of_key_and_value(codec):
    sizes = [*range(140), *range(8170, 8200), *[100] * 9000, 2**20 + 5, 3]
    values = [bytes([at % 251]) * size for at, size in enumerate(sizes)]
    keys = ["é\n" * (at % 40) + str(at) for at in range(len(values))]
    lines = Lines(np.frombuffer(b"\n".join([*values, b""]), np.uint8).copy(), np.cumsum(np.add(sizes, 1)))
    parcels, read = Packer(codec, False).pack_lines(TopicPartition("rul", 0), keys, lines), []
    for parcel in parcels:
        batch = MemoryRecords(bytes(parcel.batch)).next_batch()
        assert batch.validate_crc() and not batch.is_transactional
        read += (records := list(batch))
        assert [record.offset for record in records] == list(range(parcel.records))
        assert len(parcel.batch) < 2**20 or parcel.records == 1
    assert [(record.key.decode(), record.value) for record in read] == list(zip(keys, values, strict=True))


@pytest.mark.parametrize("codec", CODECS)
def test_the_broker_takes_them_and_librdkafka_reads_them(site, codec):
    site.kafka["compression"], messages = codec, wearing(range(40))
    with site.start() as daemon:
        daemon.wait_ready()
        produce(site.bootstrap, site.fast, messages)
        site.assert_undisturbed(daemon, messages)
