"""The cluster as the daemon knows it: its brokers, who leads what, and requests that outlast their failures.

aiokafka's client is not used for this: while it connects to one hung broker it can reach no other, it waits
out every time-out on a broker that the cluster has long dropped, and it creates the topics it asks about.
"""

import asyncio
import contextlib
import ssl
import time
from collections.abc import Awaitable, Callable, Iterable
from itertools import count
from typing import Any, NamedTuple, TypeVar

from aiokafka import TopicPartition, errors
from aiokafka.conn import collect_hosts
from aiokafka.protocol.api import Request
from aiokafka.protocol.coordination import FindCoordinatorRequest

from streamrul.daemon.kafka.connection import (
    REQUEST_SECONDS,
    TRANSIENT,
    Options,
    back_off,
    describe,
    raise_if_refused,
)
from streamrul.daemon.kafka.link import Address, Link
from streamrul.daemon.kafka.protocol import Metadata, raise_for
from streamrul.daemon.unserved import waiting

Result = TypeVar("Result")

GROUP, TRANSACTION = 0, 1  # kinds of coordinator
_COORDINATORS_TOPIC = {GROUP: "offsets.topic", TRANSACTION: "transaction.state.log"}
_HEAD_START_SECONDS = 0.5  # that one broker gets, before the next is asked too
_SUSPECT_SECONDS = 1.0  # without an answer, before asking whether the broker is still in the cluster
_FRESH_SECONDS = 5.0  # how long a topic may have been replaced unnoticed
_FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS = 0.005, 1.0  # the last commit's markers take milliseconds
_LENT, _SPARE_SECONDS = "lent-", 10.0  # such a lane is closed once it has gone unused for so long
_LOGIN_ERRORS = (errors.SaslAuthenticationFailed, ssl.SSLCertVerificationError)


class Placement(NamedTuple):
    leader: int  # -1 for none
    epoch: int  # rises with each change of leader; -1 where the broker does not say
    replicas: list[int]


class Topic(NamedTuple):
    id: str  # tells it from an earlier topic of the same name; empty where the broker does not say
    partitions: dict[int, Placement]
    error_code: int = 0


class NoSuchPartition(errors.KafkaError):
    """The topic is there, with fewer partitions."""


class Client:
    """A broker answers one request at a time on each connection, so each `lane` has its own connections."""

    def __init__(self, options: Options, attempts: int | None = None) -> None:
        self.brokers: dict[int, Address] = {}
        self.controller = -1
        self._options, self._attempts = options, attempts  # None is for ever
        self._seeds = [Address(host, port) for host, port, _ in collect_hosts(options["bootstrap_servers"])]
        self._answered_last = self._seeds[0]
        self._links: dict[tuple[Address, str], Link] = {}
        self._lent: set[tuple[int, int]] = set()  # by broker: the numbers of `send_alone`'s lanes in use
        self._followed: set[str] = set()
        self._topics: dict[str, Topic] = {}  # those followed, as last seen whole
        self._errors: dict[str, int] = {}
        self._former_ids: set[str] = set()
        self._refreshing, self._refreshed_at = asyncio.Lock(), 0.0
        self._watch: asyncio.Task[None] | None = None

    async def start(self) -> None:
        await self.metadata([])
        self._watch = asyncio.create_task(self._watch_for_hung_brokers())

    async def close(self) -> None:
        if self._watch:
            self._watch.cancel()
        self._close_links(lambda *_: True)

    def close_lane(self, lane: str) -> None:
        self._close_links(lambda _, its_lane: its_lane == lane)

    async def send(
        self, node: int, request: Request, lane: str = "", seconds: float = REQUEST_SECONDS
    ) -> Any:
        """One attempt, which ends as soon as the cluster has dropped the broker."""
        if node not in self.brokers:
            await self.refresh()
        if node not in self.brokers:
            raise errors.NodeNotReadyError(f"broker {node} is not in the cluster")
        return await self._send(self.brokers[node], request, lane, seconds)

    async def send_alone(self, node: int, request: Request) -> Any:
        """As `send`, in a lane that nobody else is using, so connections follow the requests in flight."""
        number = next(number for number in count() if (node, number) not in self._lent)
        self._lent.add((node, number))
        try:
            return await self.send(node, request, f"{_LENT}{number}")
        except asyncio.CancelledError:  # the next request must not wait behind this one
            self._close_links(lambda *its: its == (self.brokers.get(node), f"{_LENT}{number}"))
            raise
        finally:
            self._lent.remove((node, number))

    async def ask_any(self, request: Request) -> Any:
        """One attempt, at as many brokers as it takes."""
        untried = list(dict.fromkeys([self._answered_last, *self.brokers.values(), *self._seeds]))
        asked: dict[asyncio.Task[Any], Address] = {}
        failures: list[BaseException] = []
        try:
            while untried or asked:
                if untried:
                    asked[asyncio.create_task(self._send(untried[0], request))] = untried[0]
                    del untried[0]
                head_start = _HEAD_START_SECONDS if untried else None
                done, _ = await asyncio.wait(asked, timeout=head_start, return_when=asyncio.FIRST_COMPLETED)
                for task in done:
                    address = asked.pop(task)
                    if (failure := task.exception()) is None:
                        self._answered_last = address
                        return task.result()
                    raise_if_refused(failure)
                    failures.append(failure)
            raise failures[0]
        finally:
            for task in asked:
                task.cancel()

    async def persist(
        self,
        what: str,
        attempt: Callable[[], Awaitable[Result]],
        is_final: Callable[[Exception], bool] = lambda _: False,
    ) -> Result:
        """Try until it works, with fresh metadata each time. `what` completes "waiting for the broker to"."""
        delays, tries = back_off(_FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS), 0
        with waiting("broker", f"waiting for the broker to {what}") as wait:
            while True:
                try:
                    return await attempt()
                except TRANSIENT as error:
                    raise_if_refused(error)
                    tries += 1
                    if is_final(error) or tries == self._attempts:
                        raise
                    wait.cause = describe(error)
                    await asyncio.sleep(next(delays))
                    if not isinstance(error, errors.ConcurrentTransactions):
                        with contextlib.suppress(*TRANSIENT):
                            await self.refresh()

    async def coordinator(self, kind: int, key: str) -> int:
        response = await self.ask_any(FindCoordinatorRequest(key, kind))
        if response.error_code == errors.GroupCoordinatorNotAvailableError.errno:
            raise errors.GroupCoordinatorNotAvailableError(
                f"no broker coordinates {key!r}. {len(self.brokers)} are up: is that fewer than their "
                f"{_COORDINATORS_TOPIC[kind]}.replication.factor, which is 3 unless set?"
            )
        raise_for(response.error_code, key)
        return int(response.coordinator_id)

    async def metadata(self, topics: Iterable[str] | None = None) -> dict[str, Topic]:
        """Of these topics, or of all that the daemon may see."""
        response = await self.ask_any(Metadata(None if topics is None else sorted(topics)))
        if brokers := {node: Address(host, port) for node, host, port, *_ in response.brokers}:
            dropped = set(self.brokers.values()) - set(brokers.values())
            self.brokers, self.controller = brokers, response.controller_id
            self._close_links(lambda address, _: address in dropped)
        return {
            topic["topic"]: Topic(
                topic.get("id", ""),
                {
                    it["partition"]: Placement(it["leader"], it.get("leader_epoch", -1), it["replicas"])
                    for it in topic["partitions"]
                },
                topic["error_code"],
            )
            for topic in response.to_object()["topics"]
        }

    async def refresh(self) -> None:
        """Those who ask at the same time share one answer."""
        asked_at = time.monotonic()
        async with self._refreshing:
            if self._refreshed_at <= asked_at:
                began = time.monotonic()
                for name, topic in (await self.metadata(self._followed)).items():
                    self._note(name, topic)
                self._refreshed_at = began

    async def follow(self, topics: Iterable[str]) -> None:
        """Bring what is known of these topics up to date, if it is not."""
        self._followed.update(topics := set(topics))
        if not topics <= self._errors.keys() or time.monotonic() > self._refreshed_at + _FRESH_SECONDS:
            await self.refresh()

    def topic_id(self, topic: str) -> str:
        """Of a followed topic, when it was last seen."""
        return self._topics[topic].id if topic in self._topics else ""

    def is_missing(self, topic: str) -> bool:
        return self._errors.get(topic) == errors.UnknownTopicOrPartitionError.errno

    async def placement(self, partition: TopicPartition) -> Placement:
        """Of a partition that has a leader."""
        await self.follow([partition.topic])
        return self.known_placement(partition)

    def known_placement(self, partition: TopicPartition) -> Placement:
        topic, number = partition
        raise_for(self._errors.get(topic, errors.UnknownTopicOrPartitionError.errno), topic)
        if (placement := self._topics[topic].partitions.get(number)) is None:
            raise NoSuchPartition(f"{topic} has no partition {number}")
        if placement.leader < 0:
            raise errors.LeaderNotAvailableError(f"{topic}/{number} has no broker that is up and in sync")
        return placement

    def _note(self, name: str, topic: Topic) -> None:
        """A broker that was cut off tells of the past, which must not replace what is known."""
        if topic.id in self._former_ids:
            return
        self._errors[name] = topic.error_code
        if topic.error_code:
            return
        known = self._topics.get(name)
        if known and known.id and known.id != topic.id:
            self._former_ids.add(known.id)
        elif known and known.id:
            for number, placement in known.partitions.items():
                if placement.epoch > topic.partitions.get(number, placement).epoch:
                    topic.partitions[number] = placement
        self._topics[name] = topic

    async def _send(
        self, address: Address, request: Request, lane: str = "", seconds: float = REQUEST_SECONDS
    ) -> Any:
        if (address, lane) not in self._links:
            self._links[address, lane] = Link(address, self._options)
        try:
            return await self._links[address, lane].send(request, seconds)
        except _LOGIN_ERRORS as error:
            if not self.brokers:
                raise
            # These settings have worked, so it is the broker that may have to be mended.
            raise errors.KafkaConnectionError(f"{address}: {describe(error)}") from None

    def _close_links(self, chosen: Callable[[Address, str], bool]) -> None:
        for key in [key for key in self._links if chosen(*key)]:
            self._links.pop(key).close()

    async def _watch_for_hung_brokers(self) -> None:
        """A hung broker keeps its connections open, so only the others can say that it is gone."""
        while True:
            await asyncio.sleep(_SUSPECT_SECONDS)
            self._close_links(
                lambda *its: its[1].startswith(_LENT) and self._links[its].rest > _SPARE_SECONDS
            )
            if any(link.silence > _SUSPECT_SECONDS for link in self._links.values()):
                with contextlib.suppress(*TRANSIENT):
                    await self.metadata([])


async def connect(options: Options, attempts: int | None = None) -> Client:
    """One attempt. `attempts` is how often the client will try whatever it persists in."""
    client = Client(options, attempts)
    try:
        await client.start()
    except BaseException:
        await client.close()
        raise
    return client
