"""Commits: the one place that decides in which order the journal, the output and the state are written."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from aiokafka import AIOKafkaProducer, TopicPartition, errors

from streamrul.config.kafka import KafkaConfig
from streamrul.daemon.kafka.connection import REQUEST_SECONDS, Options, describe, finish
from streamrul.daemon.kafka.internals import Headers, RecordBatch, close_sender
from streamrul.errors import InputError

_BATCH_BYTES = 900_000  # under the 1 MiB that a broker takes by default
_CODECS = {"none": 0, "gzip": 1, "snappy": 2, "lz4": 3, "zstd": 4}
_STUCK_SECONDS = 5.0


class Superseded(errors.KafkaError):
    """Another daemon has written to this partition's state."""


FENCED = (errors.ProducerFenced, Superseded)


def raise_if_without_transactions(error: BaseException) -> None:
    lacking = errors.UnknownError | errors.IncompatibleBrokerVersion
    if isinstance(error, lacking) or isinstance(error.__cause__, lacking):
        raise InputError(
            f"the broker does not support transactions ({describe(error)}); "
            'set kafka.guarantee = "at_least_once"'
        ) from None


class Parcel(NamedTuple):
    destination: TopicPartition
    batch: RecordBatch


@dataclass
class Commit:
    """Without transactions these are written one after the other, so a crash can only repeat output."""

    journal: list[Parcel] = field(default_factory=list)
    output: list[Parcel] = field(default_factory=list)
    state: list[Parcel] = field(default_factory=list)


class Packer:
    """Makes batches away from the event loop."""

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
        parcels, start = [], 0
        while start < len(values):
            batch = RecordBatch(
                _BATCH_BYTES, self._codec if compress else 0, is_transactional=self._transactional
            )
            start += batch.extend(keys[start:], values[start:], headers and headers[start:])
            parcels.append(Parcel(destination, batch))
        return parcels


class Writer:
    """A producer that gives up at its first failure. Its owner then starts again from what is stored."""

    _survives_disconnects = True

    def __init__(self, options: Options, transactional_id: str | None = None) -> None:
        self._producer = AIOKafkaProducer(
            **options,
            acks="all",
            transactional_id=transactional_id,
            transaction_timeout_ms=int(REQUEST_SECONDS * 1000),
        )
        self._waiting_since: float | None = None
        self._given_up: str | None = None  # why
        self._request, self._producer.client.send = self._producer.client.send, self._request_unless_given_up

    async def _request_unless_given_up(self, *arguments: object, **options: object) -> object:
        """aiokafka has no setting that ends its retries, even once the producer is stopped."""
        if self._given_up:
            raise errors.IncompatibleBrokerVersion(self._given_up)  # the one error that it never retries
        try:
            return await self._request(*arguments, **options)
        except (errors.KafkaConnectionError, errors.NodeNotReadyError, errors.RequestTimedOutError) as error:
            if not self._survives_disconnects:
                self._given_up = describe(error)
            raise

    @property
    def is_stuck(self) -> bool:
        return self._waiting_since is not None and time.monotonic() - self._waiting_since > _STUCK_SECONDS

    @contextlib.asynccontextmanager
    async def _waiting(self) -> AsyncIterator[None]:
        """aiokafka retries for ever, and reports a producer that failed in the background by assertion."""
        outer = self._waiting_since
        self._waiting_since = outer or time.monotonic()
        try:
            async with asyncio.timeout(REQUEST_SECONDS):
                yield
        except (AssertionError, errors.KafkaError) as error:
            if self._given_up or isinstance(error, AssertionError):
                raise ConnectionError(self._given_up or str(error)) from None
            raise
        finally:
            self._waiting_since = outer

    async def start(self) -> None:
        """With a transactional id, this fences its last user and settles that one's open transaction."""
        async with self._waiting():
            await self._producer.start()

    async def close(self) -> None:
        self._given_up = "the producer is closed"
        await finish(self._producer.stop(), 0.5)
        await finish(close_sender(self._producer), 0.5)
        await finish(self._producer.client.close())

    async def send(self, parcels: Iterable[Parcel]) -> list[int]:
        """The offset at which each batch begins."""
        receipts = []
        async with self._waiting():
            for (topic, partition), batch in parcels:
                receipts.append(await self._producer.send_batch(batch, topic, partition=partition))
            return [(await receipt).offset for receipt in receipts]


class ExactlyOnceWriter(Writer):
    # Recovery finds out what became of an interrupted transaction; a retry would take it on trust.
    _survives_disconnects = False

    def __init__(self, options: Options, kafka: KafkaConfig, transactional_id: str) -> None:
        super().__init__(options, transactional_id)
        self._group = kafka.group

    async def commit(self, commit: Commit, offsets: Mapping[TopicPartition, int]) -> list[int]:
        """Returns the offsets of the state's batches."""
        async with self._waiting():
            await self._producer.begin_transaction()
            try:
                # aiokafka would commit a transaction that has lost a batch, so each is awaited first.
                written = await self.send([*commit.output, *commit.journal, *commit.state])
            except errors.BrokerResponseError:
                await finish(self._producer.abort_transaction())  # subscribers wait while it is open
                raise
            if offsets:
                await self._producer.send_offsets_to_transaction(dict(offsets), self._group)
            await self._producer.commit_transaction()
        return written[len(written) - len(commit.state) :]


class AtLeastOnceWriter(Writer):
    """Nothing fences a stale owner here, but it finds out: its writes stop having consecutive offsets."""

    _next_offset: int | None = None

    async def commit(self, commit: Commit, offsets: Mapping[TopicPartition, int]) -> list[int]:
        """Returns the offsets of the state's batches. The group's offsets are for its member to commit."""
        await self._send_to_state(commit.journal)
        await self.send(commit.output)
        return await self._send_to_state(commit.state)

    async def _send_to_state(self, parcels: Sequence[Parcel]) -> list[int]:
        written = await self.send(parcels)
        for offset, parcel in zip(written, parcels, strict=True):
            if self._next_offset not in (None, offset):
                raise Superseded(f"expected to write offset {self._next_offset}, not {offset}")
            self._next_offset = offset + parcel.batch.record_count()
        return written
