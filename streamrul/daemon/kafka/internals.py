"""Every use of aiokafka's private parts, which is why its version is pinned. Check these on an upgrade."""

import time
from collections.abc import Sequence
from itertools import count, repeat

from aiokafka import AIOKafkaProducer
from aiokafka.producer.message_accumulator import BatchBuilder

Headers = list[tuple[str, bytes]]


_NO_HEADERS: Headers = []


class RecordBatch(BatchBuilder):
    def extend(
        self, keys: Sequence[bytes | None], values: Sequence[bytes | None], headers: Sequence[Headers] | None
    ) -> int:
        """Append as many as fit, at least one, in a third of the time that `append` takes."""
        now = repeat(int(time.time() * 1000))
        added = 0
        for placed in map(self._builder.append, count(), now, keys, values, headers or repeat(_NO_HEADERS)):
            if placed is None:
                break
            added += 1
        self._relative_offset = added
        self.close()
        return added


async def close_sender(producer: AIOKafkaProducer) -> None:
    """`stop` does not get this far while a batch waits for a lost broker."""
    await producer._sender.close()
