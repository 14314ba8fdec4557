"""Commits: the one place that decides in which order the journal, the output and the state are written.

aiokafka's producer is not used for this: it cannot be made to leave a hung broker, hides why it retries,
creates missing topics, and would commit a transaction that has lost a batch.
"""

import asyncio
from collections import defaultdict, deque
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, TypeVar

from aiokafka import TopicPartition, errors
from aiokafka.protocol.api import Request
from aiokafka.protocol.produce import ProduceRequest
from aiokafka.protocol.transaction import (
    AddOffsetsToTxnRequest,
    AddPartitionsToTxnRequest,
    EndTxnRequest,
    InitProducerIdRequest,
    TxnOffsetCommitRequest,
)

from streamrul.daemon.kafka.batches import Parcel
from streamrul.daemon.kafka.client import GROUP, TRANSACTION
from streamrul.daemon.kafka.connection import REQUEST_SECONDS, back_off, describe, finish
from streamrul.daemon.kafka.protocol import NextEpoch, raise_for
from streamrul.daemon.kafka.upkeep import Upkeep
from streamrul.errors import InputError

Result = TypeVar("Result")
_ALL_REPLICAS = -1
_REPLICATION_MS = int(
    REQUEST_SECONDS * 800
)  # so the broker says what it waits for before the daemon gives up
_TRANSACTION_MS = int(REQUEST_SECONDS * 1000)  # the longest that a dead daemon holds subscribers up
_SEQUENCES = 2**31
_UNEXPLAINED_FAILURES = 6  # in a row, over five seconds: how Tansu says that it has no transactions


class Superseded(errors.KafkaError):
    """Another daemon has written to this partition's state."""


class NoTransactions(errors.KafkaError):
    """The broker seems not to have them."""


FENCED = (errors.ProducerFenced, Superseded)


def _is_final(error: Exception) -> bool:
    """Only a recovery can find out what such a failure has left behind."""
    may_pass = isinstance(error, OSError | errors.ConcurrentTransactions)
    return not (may_pass or getattr(error, "retriable", False))


@dataclass
class Commit:
    """Without transactions these are written one after the other, so a crash can only repeat output."""

    journal: list[Parcel] = field(default_factory=list)
    output: list[Parcel] = field(default_factory=list)
    state: list[Parcel] = field(default_factory=list)


class Writer:
    """Sends each request again for as long as Kafka allows. After any other failure, make a new one."""

    _transactional_id: str | None = None

    def __init__(self, upkeep: Upkeep) -> None:
        self._upkeep, self._client = upkeep, upkeep.client
        self._unanswered = 0  # requests that may have taken effect, or may yet

    async def start(self) -> None:
        """With a transactional id, this fences its last user and settles that one's open transaction."""

    async def send(self, parcels: Sequence[Parcel]) -> list[int]:
        """The offset at which each batch begins."""
        offsets = [-1] * len(parcels)
        queues: dict[TopicPartition, deque[int]] = defaultdict(deque)
        for at, parcel in enumerate(parcels):
            queues[parcel.destination].append(at)

        async def send_to(leader: int, destinations: list[TopicPartition]) -> None:
            batches = _by_topic({where: (parcels[queues[where][0]].batch,) for where in destinations})
            request = ProduceRequest(self._transactional_id, _ALL_REPLICAS, _REPLICATION_MS, batches)
            response = await self._request(leader, request)
            answers = [(topic, *answer[:3]) for topic, some in response.topics for answer in some]
            for topic, partition, code, offset in answers:
                if not code:
                    offsets[queues[TopicPartition(topic, partition)].popleft()] = offset
            for topic, partition, code, _ in answers:
                raise_for(code, f"{topic}/{partition}")

        async def send_next_of_each() -> None:
            """A partition has one batch under way at a time, so a retry cannot change their order."""
            by_leader = defaultdict(list)
            for destination in filter(queues.__getitem__, queues):
                by_leader[(await self._client.placement(destination)).leader].append(destination)
            sends = (send_to(*share) for share in by_leader.items())
            for failure in filter(None, await asyncio.gather(*sends, return_exceptions=True)):
                raise failure

        while any(queues.values()):
            await self._persist("take a write", send_next_of_each)
        return offsets

    async def _request(self, node: int, request: Request) -> Any:
        self._unanswered += 1
        response = await self._client.send_alone(node, request)
        self._unanswered -= 1
        return response

    async def _persist(self, what: str, attempt: Callable[[], Awaitable[Result]]) -> Result:
        async def with_fit_topics() -> Result:
            await self._upkeep.mend()
            return await attempt()

        return await self._client.persist(what, with_fit_topics, _is_final)


class ExactlyOnceWriter(Writer):
    _transactional_id: str

    def __init__(self, upkeep: Upkeep, transactional_id: str, group: str) -> None:
        super().__init__(upkeep)
        self._transactional_id, self._group = transactional_id, group
        self._producer = self._epoch = -1
        self._sequences: dict[TopicPartition, int] = {}
        self._coordinators: dict[int, int] = {}  # by kind

    async def start(self) -> None:
        for delay in islice(back_off(), _UNEXPLAINED_FAILURES):
            try:
                return await self._begin_epoch(InitProducerIdRequest(self._transactional_id, _TRANSACTION_MS))
            except (errors.IncompatibleBrokerVersion, errors.UnsupportedVersionError) as error:
                raise NoTransactions(describe(error)) from None
            except errors.UnknownError:
                await asyncio.sleep(delay)
        raise NoTransactions("it answers every request for a transactional id with an unknown server error")

    async def commit(self, commit: Commit, offsets: Mapping[TopicPartition, int]) -> list[int]:
        """Returns the offsets of the state's batches."""
        who = self._transactional_id, self._producer, self._epoch
        try:
            written = await self._write([*commit.output, *commit.journal, *commit.state])
            if offsets:
                await self._add_offsets(offsets)
        except (InputError, errors.BrokerResponseError):
            await finish(self._ask(EndTxnRequest(*who, False)))  # subscribers wait while it is open
            raise
        unanswered = self._unanswered
        await self._ask(EndTxnRequest(*who, True))
        if self._unanswered > unanswered:
            # A request to commit does not say which transaction it means: a late copy would end the next one.
            await self._begin_epoch(NextEpoch(self._transactional_id, _TRANSACTION_MS, *who[1:]))
        return written[len(written) - len(commit.state) :]

    async def _begin_epoch(self, request: Request) -> None:
        response = await self._ask(request)
        self._producer, self._epoch, self._sequences = response.producer_id, response.producer_epoch, {}

    async def _write(self, parcels: Sequence[Parcel]) -> list[int]:
        if not parcels:
            return []
        for parcel in parcels:
            sequence = self._sequences.get(parcel.destination, 0)
            parcel.sign(self._producer, self._epoch, sequence)
            self._sequences[parcel.destination] = (sequence + parcel.records) % _SEQUENCES
        destinations = {parcel.destination: () for parcel in parcels}
        topics = [(topic, [number for (number,) in some]) for topic, some in _by_topic(destinations)]
        request = AddPartitionsToTxnRequest(self._transactional_id, self._producer, self._epoch, topics)
        await self._ask(request, destinations=destinations)
        return await self.send(parcels)

    async def _add_offsets(self, offsets: Mapping[TopicPartition, int]) -> None:
        name, producer = self._transactional_id, (self._producer, self._epoch)
        await self._ask(AddOffsetsToTxnRequest(name, *producer, self._group))
        topics = _by_topic({partition: (offset, "") for partition, offset in offsets.items()})
        await self._ask(TxnOffsetCommitRequest(name, self._group, *producer, topics), GROUP)

    async def _ask(
        self, request: Request, kind: int = TRANSACTION, destinations: Iterable[TopicPartition] = ()
    ) -> Any:
        key = self._group if kind == GROUP else self._transactional_id

        async def attempt() -> Any:
            for destination in destinations:  # no transaction is begun that could not be written
                await self._client.placement(destination)
            node = self._coordinators.pop(kind, None)
            node = await self._client.coordinator(kind, key) if node is None else node
            response = await self._request(node, request)
            codes = _error_codes(response, key)
            if kind == GROUP:  # these offsets only show progress, so a deleted input must not stop a commit
                codes.pop(errors.UnknownTopicOrPartitionError.errno, None)
            if codes.keys() <= {errors.ConcurrentTransactions.errno}:
                self._coordinators[kind] = node
            for code, about in codes.items():
                raise_for(code, about)
            return response

        return await self._persist("coordinate a transaction", attempt)


class AtLeastOnceWriter(Writer):
    """Nothing fences a stale owner here, but it finds out: its writes stop having consecutive offsets."""

    _expected: tuple[str, int] | None = None  # the state topic's id, and its next offset

    async def commit(self, commit: Commit, offsets: Mapping[TopicPartition, int]) -> list[int]:
        """Returns the offsets of the state's batches. The group's offsets are for its member to commit."""
        await self._send_to_state(commit.journal)
        await self.send(commit.output)
        return await self._send_to_state(commit.state)

    async def _send_to_state(self, parcels: Sequence[Parcel]) -> list[int]:
        unanswered = self._unanswered
        written = await self.send(parcels)
        for offset, parcel in zip(written, parcels, strict=True):
            topic_id = self._client.topic_id(parcel.destination.topic)
            if self._expected and self._expected[0] == topic_id:
                # A batch whose answer was lost may be there more than once.
                copies, rest = divmod(offset - self._expected[1], parcel.records)
                if rest or not 0 <= copies <= self._unanswered - unanswered:
                    raise Superseded(f"expected to write offset {self._expected[1]}, not {offset}")
            self._expected = topic_id, offset + parcel.records
        return written


def _by_topic(fields: Mapping[TopicPartition, tuple[Any, ...]]) -> list[tuple[str, list[Any]]]:
    topics = defaultdict(list)
    for (topic, partition), rest in fields.items():
        topics[topic].append((partition, *rest))
    return list(topics.items())


def _error_codes(response: Any, key: str) -> dict[int, str]:
    """Each with what it is about."""
    if hasattr(response, "error_code"):
        codes = {response.error_code: key}
    else:
        codes = {code: topic for topic, partitions in response.errors for _, code in partitions}
    return {
        code: about for code, about in codes.items() if code not in (0, errors.OperationNotAttempted.errno)
    }
