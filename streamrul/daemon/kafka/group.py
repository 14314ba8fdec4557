"""Membership of the consumer group, which decides the partitions that this daemon serves.

aiokafka's consumer is not used for this: it keeps whatever a static member is handed back after a restart,
cannot tell that its instance id was taken, and creates the topics that it asks about.
"""

import asyncio
import contextlib
import time
from collections.abc import Mapping
from dataclasses import replace

from aiokafka import TopicPartition, errors
from aiokafka.coordinator.protocol import ConsumerProtocol
from aiokafka.protocol.commit import OffsetCommitRequest, OffsetFetchRequest
from aiokafka.protocol.group import JoinGroupRequest, LeaveGroupRequest, SyncGroupRequest
from aiokafka.protocol.metadata import MetadataRequest

from streamrul.config.kafka import KafkaConfig
from streamrul.daemon.kafka.assignment import PROTOCOL, FleetPartition, Offer, share_by_range, share_out
from streamrul.daemon.kafka.client import Client
from streamrul.daemon.kafka.connection import (
    REQUEST_SECONDS,
    TRANSIENT,
    back_off,
    describe,
    finish,
    raise_if_refused,
)
from streamrul.daemon.kafka.coordinator import Coordinator, Heartbeat, InstanceIdTaken
from streamrul.daemon.kafka.topics import Topics, partition_counts
from streamrul.daemon.logs import Throttle
from streamrul.errors import InputError

HEARTBEAT_SECONDS = 1.0
_COUNT_SECONDS = 5.0  # between looks for added partitions
_QUIET_SECONDS = 5.0  # a coordinator that is starting or moving is back within this
_REJOIN = (errors.RebalanceInProgressError, errors.IllegalGenerationError)
_DROPPED = (errors.UnknownMemberIdError, InstanceIdTaken)


class Membership:
    def __init__(
        self,
        kafka: KafkaConfig,
        topics: Topics,
        changed: asyncio.Event,
        client: Client,
        counts: Mapping[str, int],
    ) -> None:
        self.assigned: frozenset[FleetPartition] = frozenset()  # kept during a rebalance
        self.assignments = 0
        self.settled = False
        self.member_id = ""  # changes when the group has dropped this daemon and taken it in again
        self.trouble = ""  # what keeps it from the group, if that has lasted
        self._kafka, self._inputs, self._changed, self._client = kafka, topics.inputs, changed, client
        self._coordinator = Coordinator(client, kafka)
        self._counts = {topic: counts[topic] for names in self._inputs.values() for topic in names}
        self._offer = Offer({})
        self._id = JoinGroupRequest.UNKNOWN_MEMBER_ID
        self._must_join = True
        self._unanswered_joins = 0  # that asked for a new member id
        self._heard_at = self._counted_at = time.monotonic()
        self._throttle = Throttle()

    async def run(self) -> None:
        delays = back_off()
        try:
            while True:
                try:
                    await (self._join() if self._must_join else self._beat())
                except _REJOIN:
                    self._must_join = True
                except _DROPPED as error:
                    self._start_afresh(error)
                except TRANSIENT as error:
                    raise_if_refused(error)
                    self._note_trouble(error)
                    await asyncio.sleep(min(next(delays), HEARTBEAT_SECONDS))
                else:
                    delays, self._heard_at, self.trouble = back_off(), time.monotonic(), ""
        finally:
            self._settle(False)
            if self._id and not self._kafka.instance_id:
                await finish(self._coordinator.send(LeaveGroupRequest(self._kafka.group, self._id)))
            self._coordinator.close()

    def _settle(self, settled: bool) -> None:
        if settled != self.settled:
            self.settled = settled
            self._changed.set()

    def _start_afresh(self, error: Exception) -> None:
        if isinstance(error, InstanceIdTaken):
            # A request that this daemon gave up on may have reached the broker late, and taken the id.
            if not self._unanswered_joins:
                raise InputError(
                    f"another daemon has joined the group {self._kafka.group!r} with this one's "
                    f"kafka.instance_id, {self._kafka.instance_id!r}; give each daemon its own"
                ) from None
            self._unanswered_joins = 0
        self._id, self._must_join = JoinGroupRequest.UNKNOWN_MEMBER_ID, True

    def _note_trouble(self, error: Exception) -> None:
        silence = time.monotonic() - self._heard_at
        if silence > self._kafka.session_timeout:  # the partitions may be another's by now
            self._settle(False)
        if silence > _QUIET_SECONDS:
            self.trouble = describe(error)
            self._throttle.warn(("group",), "cannot stay in the group; retrying", cause=self.trouble)

    async def _beat(self) -> None:
        kafka = self._kafka
        await asyncio.sleep(min(HEARTBEAT_SECONDS, kafka.session_timeout / 3))
        beat = Heartbeat(kafka.group, self._offer.generation, self._id, kafka.instance_id)
        self._coordinator.raise_for((await self._coordinator.send(beat)).error_code)
        self._settle(True)
        if time.monotonic() > self._counted_at + _COUNT_SECONDS:
            self._must_join = await self._fleets() != self._offer.fleets

    async def _fleets(self) -> dict[str, tuple[tuple[str, ...], int]]:
        """Every member counts partitions, since a group whose leader has restarted has none that knows it."""
        request = MetadataRequest(list(self._counts), allow_auto_topic_creation=False)
        for _, topic, *_, partitions in (await self._coordinator.send(request)).topics:
            if partitions:
                self._counts[topic] = len(partitions)
        self._counted_at = time.monotonic()
        return {
            fleet: (names, max(self._counts[name] for name in names)) for fleet, names in self._inputs.items()
        }

    async def _join(self) -> None:
        self._settle(False)
        offer = replace(self._offer, fleets=await self._fleets())
        generation, answer = await self._exchange(offer)
        share, fits = offer.read(answer)
        if fits is None:
            fits = not self._kafka.instance_id or offer.generation >= 0
        # A static member's first answer may be the one that its last run got, for other fleets or partitions.
        # Its next offer names a later generation, and a changed offer makes the broker rebalance.
        self._offer = replace(offer, held=share, generation=generation)
        if fits:
            self.assigned, self.member_id, self._must_join = share, self._id, False
            self.assignments += 1
            self._settle(True)

    async def _exchange(self, offer: Offer) -> tuple[int, bytes]:
        """The group's new generation, and the leader's answer to the offer."""
        kafka, coordinator = self._kafka, self._coordinator
        session_ms, is_new = int(kafka.session_timeout * 1000), not self._id
        join = JoinGroupRequest(
            kafka.group,
            session_ms,
            session_ms,
            self._id,
            kafka.instance_id,
            ConsumerProtocol.PROTOCOL_TYPE,
            [(PROTOCOL, offer.encode())],
        )
        self._unanswered_joins += is_new
        joined = await coordinator.send(join, held_for=kafka.session_timeout + REQUEST_SECONDS)
        self._unanswered_joins -= is_new
        if is_new and joined.error_code == errors.MemberIdRequired.errno:
            self._id = joined.member_id
            return await self._exchange(offer)
        coordinator.raise_for(joined.error_code)
        self._id = joined.member_id
        answers = {}
        if joined.leader_id == self._id:
            answers = await self._lead({member: subscription for member, *_, subscription in joined.members})
        sync = SyncGroupRequest(
            kafka.group, joined.generation_id, self._id, kafka.instance_id, list(answers.items())
        )
        synced = await coordinator.send(sync, held_for=kafka.session_timeout)
        coordinator.raise_for(synced.error_code)
        return joined.generation_id, synced.member_assignment

    async def _lead(self, subscriptions: Mapping[str, bytes]) -> dict[str, bytes]:
        offers = {member: offer for member, raw in subscriptions.items() if (offer := Offer.decode(raw))}
        if len(offers) < len(subscriptions):
            return share_by_range(subscriptions, await partition_counts(self._client))
        return {member: offers[member].answer(share) for member, share in share_out(offers).items()}

    async def committed(self, partition: TopicPartition) -> int | None:
        request = OffsetFetchRequest(self._kafka.group, [(partition.topic, [partition.partition])])
        response = await self._coordinator.send(request)
        self._coordinator.raise_for(getattr(response, "error_code", 0))
        for _, partitions in response.topics:
            for _, offset, _, code in partitions:
                self._coordinator.raise_for(code)
                if offset >= 0:
                    return int(offset)
        return None

    async def commit(self, offsets: Mapping[TopicPartition, int]) -> bool:
        """Without transactions. These offsets only show progress, so a failure costs nothing."""
        request = OffsetCommitRequest(
            self._kafka.group,
            self._offer.generation,
            self._id,
            OffsetCommitRequest.DEFAULT_RETENTION_TIME,
            [(topic, [(partition, offset, "")]) for (topic, partition), offset in offsets.items()],
        )
        with contextlib.suppress(*TRANSIENT):
            if self.settled:
                async with asyncio.timeout(2 * HEARTBEAT_SECONDS):
                    response = await self._coordinator.send(request)
                return not any(code for _, partitions in response.topics for _, code in partitions)
        return False
