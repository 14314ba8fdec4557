"""Reads committed records, a partition at a time and only when asked.

aiokafka's consumer is not used for this: it fetches ahead without pause, spins on a broker whose fetch does
not wait, costs more per record than the rest of the daemon, and cannot say that a partition has been read
to its end, which merging and recovery both need.
"""

import asyncio
import random
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from aiokafka import TopicPartition, errors
from aiokafka.client import AIOKafkaClient
from aiokafka.protocol.fetch import FetchRequest
from aiokafka.protocol.offset import OffsetRequest
from aiokafka.record.memory_records import MemoryRecords

from streamrul.daemon.kafka.connection import TRANSIENT, back_off, describe, raise_if_refused
from streamrul.daemon.logs import log

_READ_COMMITTED = 1
_EARLIEST = -2
_WAIT_MS = 10  # Tansu answers nothing when given no time at all
_PARTITION_BYTES = 2**20
_RESPONSE_BYTES = 32 * 2**20
_TAKE_BYTES = 8 * 2**20  # after decompression


class Fetched(NamedTuple):
    error: type[errors.BrokerResponseError]
    high_water: int
    stable_end: int  # no transaction is open below it
    aborted: list[tuple[int, int]]  # (producer, first offset)
    data: bytes


@dataclass
class Messages:
    offsets: list[int] = field(default_factory=list)
    keys: list[Any] = field(default_factory=list)  # bytes or None, as are the values
    values: list[Any] = field(default_factory=list)
    timestamps: list[int] = field(default_factory=list)
    size: int = 0

    def __len__(self) -> int:
        return len(self.offsets)


class Fetcher:
    """Fetches asked for at the same moment share one request per broker. Each is retried until answered."""

    def __init__(self, client: AIOKafkaClient, patience: int | None = None) -> None:
        self.client = client
        self.troubles: dict[TopicPartition, str] = {}
        self._patience = patience  # attempts; None is for ever
        self._asked: dict[int, dict[TopicPartition, tuple[int, asyncio.Future[Fetched]]]] = defaultdict(dict)
        self._senders: dict[int, asyncio.Task[None]] = {}

    async def fetch(self, partition: TopicPartition, offset: int) -> Fetched:
        try:
            for attempt, delay in enumerate(back_off(), 1):
                try:
                    fetched = await self._ask(partition, offset)
                    if fetched.error not in (errors.NoError, errors.OffsetOutOfRangeError):
                        raise fetched.error(partition.topic)
                    break
                except TRANSIENT as error:
                    raise_if_refused(error)
                    if attempt == self._patience:
                        raise
                    if attempt > 1:  # one failure is how a change of leader shows
                        self._note(partition, describe(error))
                    await asyncio.sleep(delay)
                    await self.client.force_metadata_update()
            if self.troubles.keys() == {partition}:
                log.info("the broker answers again")
            return fetched
        finally:
            self.troubles.pop(partition, None)

    async def earliest(self, partition: TopicPartition) -> int:
        request = OffsetRequest(-1, _READ_COMMITTED, [(partition.topic, [(partition.partition, _EARLIEST)])])
        response = await self.client.send(await self._leader(partition), request)
        _, code, _, offset = response.topics[0][1][0]
        if code:
            raise errors.for_code(code)(partition.topic)
        return max(int(offset), 0)

    def _note(self, partition: TopicPartition, cause: str) -> None:
        if not self.troubles:
            log.warning("cannot read from the broker; retrying", topic=partition.topic, cause=cause)
        self.troubles[partition] = cause

    async def _leader(self, partition: TopicPartition) -> int:
        await self.client.add_topic(partition.topic)
        leader = self.client.cluster.leader_for_partition(partition)
        if leader is None or leader < 0:
            await self.client.force_metadata_update()
            leader = self.client.cluster.leader_for_partition(partition)
        if leader is None or leader < 0:
            raise errors.LeaderNotAvailableError(partition.topic)
        return int(leader)

    async def _ask(self, partition: TopicPartition, offset: int) -> Fetched:
        leader, answer = await self._leader(partition), asyncio.get_running_loop().create_future()
        self._asked[leader][partition] = offset, answer
        if leader not in self._senders or self._senders[leader].done():
            self._senders[leader] = asyncio.create_task(self._send(leader))
        return await answer

    async def _send(self, leader: int) -> None:
        await asyncio.sleep(0)  # for the others that woke at this moment
        while asked := self._asked.pop(leader, None):
            try:
                answers = await self._request(leader, {where: offset for where, (offset, _) in asked.items()})
                failure: Exception = errors.KafkaError("the broker left the partition out of its answer")
            except Exception as error:
                answers, failure = {}, error
            for partition, (_, answer) in asked.items():
                if answer.done():
                    continue
                if partition in answers:
                    answer.set_result(answers[partition])
                else:
                    answer.set_exception(failure)

    async def _request(
        self, leader: int, offsets: dict[TopicPartition, int]
    ) -> dict[TopicPartition, Fetched]:
        by_topic = defaultdict(list)
        # A broker sends an oversized batch only for the first partition that has data, so each gets its turn.
        for partition in random.sample(list(offsets), len(offsets)):
            by_topic[partition.topic].append((partition.partition, offsets[partition], _PARTITION_BYTES))
        request = FetchRequest(_WAIT_MS, 1, _RESPONSE_BYTES, _READ_COMMITTED, list(by_topic.items()))
        response = await self.client.send(leader, request)
        aborted_at = -3 if response.API_VERSION >= 11 else -2
        return {
            TopicPartition(topic, fields[0]): Fetched(
                errors.for_code(fields[1]), fields[2], fields[3], fields[aborted_at] or [], fields[-1] or b""
            )
            for topic, partitions in response.topics
            for fields in partitions
        }


class Cursor:
    """A place in one partition. It holds one fetch at most, which is how a slow step pauses the input."""

    def __init__(self, fetcher: Fetcher, topic: str, partition: int, position: int | None = None) -> None:
        self.partition = TopicPartition(topic, partition)
        self.position = position or 0
        self.end = 0
        self.jump: tuple[int, int] | None = None  # from and to, where the position was no longer in the log
        self._from_earliest = position is None
        self._fetcher = fetcher
        self._batches = MemoryRecords(b"")
        self._fresh = False
        self._aborted: list[tuple[int, int]] = []
        self._last_marker: dict[int, int] = {}  # by producer

    @property
    def has_data(self) -> bool:
        return bool(self._batches.has_next())

    @property
    def drained(self) -> bool:
        """Nothing more was there at the latest `fill`."""
        return self._fresh and self.position >= self.end

    def seek(self, position: int) -> None:
        if position != self.position:
            self._batches, self._last_marker = MemoryRecords(b""), {}
        self.position, self._fresh, self._from_earliest = position, False, False

    async def fill(self) -> None:
        self._fresh = not self.has_data
        if self.has_data:
            return
        if self._from_earliest:
            self.seek(await self._fetcher.earliest(self.partition))
        fetched = await self._fetcher.fetch(self.partition, self.position)
        if fetched.error is errors.OffsetOutOfRangeError:
            self.jump = self.position, await self._fetcher.earliest(self.partition)
            self.seek(self.jump[1])
            return
        self.end = fetched.stable_end if fetched.stable_end >= 0 else fetched.high_water
        self._batches, self._aborted, self._fresh = MemoryRecords(fetched.data), fetched.aborted, True

    def take(self, most: int) -> Messages:
        """Whole batches from what was fetched, until there are `most` messages."""
        taken = Messages()
        while len(taken) < most and taken.size < _TAKE_BYTES and self.has_data:
            batch = self._batches.next_batch()
            if not batch.validate_crc():
                raise errors.CorruptRecordException(f"{self.partition} near offset {self.position}")
            if batch.is_control_batch:
                self._last_marker[batch.producer_id] = batch.base_offset
            elif not (batch.is_transactional and self._was_aborted(batch.producer_id, batch.base_offset)):
                self._add(list(batch), taken)
            self.position = max(self.position, batch.next_offset)
        if not self.has_data:
            self._batches = MemoryRecords(b"")
        return taken

    def _was_aborted(self, producer: int, offset: int) -> bool:
        """An aborted transaction lasts from its first offset to its producer's next marker."""
        marker = self._last_marker.get(producer, -1)
        return any(who == producer and marker < first <= offset for who, first in self._aborted)

    def _add(self, records: list[Any], taken: Messages) -> None:
        if records and records[0].offset < self.position:
            records = [record for record in records if record.offset >= self.position]
        values = [record.value for record in records]
        taken.offsets += [record.offset for record in records]
        taken.keys += [record.key for record in records]
        taken.timestamps += [record.timestamp for record in records]
        taken.values += values
        taken.size += sum(map(len, filter(None, values)))

    async def read(self, most: int) -> Messages:
        """`fill` and `take`, with a pause where the broker has nothing to give yet."""
        await self.fill()
        if not self.has_data and not self.drained:
            await asyncio.sleep(0.05)
        return self.take(most)
