"""Reads committed records, a partition at a time and only when asked.

aiokafka's consumer is not used for this: it fetches ahead without pause, spins on a broker whose fetch does
not wait, costs more per record than the rest of the daemon, and cannot say that a partition has been read
to its end, which merging and recovery both need.
"""

import asyncio
import random
from collections import defaultdict
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple, TypeVar

from aiokafka import TopicPartition, errors
from aiokafka.protocol.fetch import FetchRequest
from aiokafka.protocol.offset import OffsetRequest
from aiokafka.record.memory_records import MemoryRecords

from streamrul.daemon.kafka.client import Client
from streamrul.daemon.kafka.messages import Messages
from streamrul.daemon.kafka.protocol import error_for, raise_for
from streamrul.daemon.unserved import waiting

Result = TypeVar("Result")
_LANE = "fetch"
_READ_UNCOMMITTED, _READ_COMMITTED = 0, 1
_EARLIEST, _LATEST = -2, -1
_WAIT_MS = 10  # Tansu answers nothing when given no time at all
_PARTITION_BYTES = 2**20
_RESPONSE_BYTES = 32 * 2**20
_TAKE_BYTES = 8 * 2**20  # after decompression


class Fetched(NamedTuple):
    error: type[errors.KafkaError]
    high_water: int
    stable_end: int  # no transaction is open below it
    aborted: list[tuple[int, int]]  # (producer, first offset)
    data: bytes


class Jump(NamedTuple):
    """A cursor's position was no longer in the log, and it went to the earliest offset."""

    skipped: int  # offsets that have left retention
    is_anew: bool  # the topic was replaced or cut short, so offsets that were read now mean other messages


class LogReplaced(errors.KafkaError):
    """A topic was made anew or cut short while it was being read."""


class _Ask(NamedTuple):
    partition: TopicPartition
    offset: int
    answer: asyncio.Future[Fetched | None]  # None where the broker held it back for a quota


class Fetcher:
    """Fetches asked for at the same moment share one request per broker. Each is retried until answered."""

    def __init__(self, client: Client) -> None:
        self.client = client
        self._asked: dict[int, list[_Ask]] = defaultdict(list)  # by broker, as is the next
        self._senders: dict[int, asyncio.Task[None]] = {}
        self._trusted: dict[TopicPartition, tuple[int, int]] = {}  # the leader and its epoch

    async def fetch(self, partition: TopicPartition, offset: int) -> Fetched:
        """The only error that it passes on is an offset that the leader confirms to be out of range."""

        async def attempt() -> Fetched:
            leader, epoch, _ = await self.client.placement(partition)
            if self._trusted.get(partition) != (leader, epoch):
                await self._offset(partition, _LATEST)
                self._trusted[partition] = leader, epoch
            fetched = await self._ask(leader, partition, offset)
            if fetched.error is errors.OffsetOutOfRangeError:
                await self.client.refresh()
                if (
                    not await self._offset(partition, _EARLIEST)
                    <= offset
                    <= await self._offset(partition, _LATEST)
                ):
                    return fetched
            if fetched.error is not errors.NoError:
                raise fetched.error(partition.topic)
            return fetched

        return await self._persist(partition, attempt)

    async def earliest(self, partition: TopicPartition) -> int:
        return await self._persist(partition, lambda: self._offset(partition, _EARLIEST))

    async def latest(self, partition: TopicPartition) -> int:
        """No offset beyond it was ever readable, unless the log has been cut short."""
        return await self._persist(partition, lambda: self._offset(partition, _LATEST))

    async def first_since(self, partition: TopicPartition, timestamp_ms: int) -> int | None:
        """The offset of the first record that is no older, if there is one."""
        offset = await self._persist(partition, lambda: self._offset(partition, timestamp_ms))
        return None if offset < 0 else offset

    async def _persist(self, partition: TopicPartition, attempt: Callable[[], Awaitable[Result]]) -> Result:
        return await self.client.persist(f"serve topic {partition.topic!r}", attempt)

    async def _offset(self, partition: TopicPartition, which: int) -> int:
        """A new leader's high-water mark may lag. It then serves fetches, but not the latest offset."""
        request = OffsetRequest(-1, _READ_UNCOMMITTED, [(partition.topic, [(partition.partition, which)])])
        response = await self.client.send((await self.client.placement(partition)).leader, request, _LANE)
        _, code, _, offset = response.topics[0][1][0]
        if code == errors.LeaderNotAvailableError.errno:
            raise errors.LeaderNotAvailableError("the new leader waits for replicas to confirm its log's end")
        raise_for(code, partition.topic)
        return int(offset if which >= 0 else max(offset, 0))

    async def _ask(self, leader: int, partition: TopicPartition, offset: int) -> Fetched:
        def enqueue() -> asyncio.Future[Fetched | None]:
            self._asked[leader].append(ask := _Ask(partition, offset, asyncio.Future()))
            if leader not in self._senders or self._senders[leader].done():
                self._senders[leader] = asyncio.create_task(self._send(leader))
            return ask.answer

        if (fetched := await enqueue()) is None:
            with waiting("quota", "the broker holds fetches back: the daemon is over its quota"):
                while fetched is None:
                    fetched = await enqueue()
        return fetched

    async def _send(self, leader: int) -> None:
        await asyncio.sleep(0)  # for the others that woke at this moment
        while queue := [ask for ask in self._asked[leader] if not ask.answer.done()]:
            self._asked[leader] = queue
            asks = {ask.partition: ask for ask in reversed(queue)}  # a request names a partition only once
            try:
                answers, pause = await self.request(leader, {where: it.offset for where, it in asks.items()})
                failure: Exception = errors.KafkaError("the broker left the partition out of its answer")
            except Exception as error:
                answers, pause, failure = {}, 0.0, error
            for partition, _, answer in asks.values():
                if answer.done():
                    continue
                if partition in answers or pause:
                    answer.set_result(answers.get(partition))
                else:
                    answer.set_exception(failure)
            await asyncio.sleep(pause)
        self._asked[leader] = []

    async def request(
        self, leader: int, offsets: dict[TopicPartition, int]
    ) -> tuple[dict[TopicPartition, Fetched], float]:
        """One attempt. Also returns the seconds that the broker asks the daemon to wait."""
        by_topic = defaultdict(list)
        # A broker sends an oversized batch only for the first partition that has data, so each gets its turn.
        for partition in random.sample(list(offsets), len(offsets)):
            by_topic[partition.topic].append((partition.partition, offsets[partition], _PARTITION_BYTES))
        request = FetchRequest(_WAIT_MS, 1, _RESPONSE_BYTES, _READ_COMMITTED, list(by_topic.items()))
        response = await self.client.send(leader, request, _LANE)
        aborted_at = -3 if response.API_VERSION >= 11 else -2
        answers = {
            TopicPartition(topic, fields[0]): Fetched(
                error_for(fields[1]), fields[2], fields[3], fields[aborted_at] or [], fields[-1] or b""
            )
            for topic, partitions in response.topics
            for fields in partitions
        }
        return answers, response.throttle_time_ms / 1000


class Cursor:
    """A place in one partition. It holds one fetch at most, which is how a slow step pauses the input."""

    def __init__(self, fetcher: Fetcher, topic: str, partition: int, position: int | None = None) -> None:
        self.partition = TopicPartition(topic, partition)
        self.position = position or 0
        self.end = 0
        self.jump: Jump | None = None  # for its owner to deal with and clear
        self.topic_id = fetcher.client.topic_id(topic)  # of the topic that `position` is in
        self.is_barred = False  # messages wait behind an open transaction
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
        known_id, self.topic_id = self.topic_id, self._fetcher.client.topic_id(self.partition.topic)
        is_replaced = known_id not in ("", self.topic_id)
        if is_replaced or fetched.error is errors.OffsetOutOfRangeError:
            earliest = await self._fetcher.earliest(self.partition)
            is_anew = is_replaced or earliest < self.position
            self.jump = Jump(earliest if is_anew else earliest - self.position, is_anew)
            self.seek(earliest)
            return
        self.end = fetched.stable_end if fetched.stable_end >= 0 else fetched.high_water
        self.is_barred = self.position >= self.end and self.end < fetched.high_water
        self._batches, self._aborted, self._fresh = MemoryRecords(fetched.data), fetched.aborted, True

    async def ends_before(self, offset: int) -> bool:
        return await self._fetcher.latest(self.partition) < offset

    def raise_if_anew(self) -> None:
        if self.jump and self.jump.is_anew:
            raise LogReplaced(self.partition.topic)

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
                taken.extend(Messages(self._unread(list(batch))))
            self.position = max(self.position, batch.next_offset)
        if not self.has_data:
            self._batches = MemoryRecords(b"")
        return taken

    def _was_aborted(self, producer: int, offset: int) -> bool:
        """An aborted transaction lasts from its first offset to its producer's next marker."""
        marker = self._last_marker.get(producer, -1)
        return any(who == producer and marker < first <= offset for who, first in self._aborted)

    def _unread(self, records: list[Any]) -> list[Any]:
        if records and records[0].offset < self.position:
            return [record for record in records if record.offset >= self.position]
        return records

    async def read(self, most: int) -> Messages:
        """`fill` and `take`, with a pause where the broker has nothing to give yet."""
        await self.fill()
        if not self.has_data and not self.drained:
            await asyncio.sleep(0.05)
        return self.take(most)
