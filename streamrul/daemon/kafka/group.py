"""Membership of the consumer group, which decides the partitions that this daemon serves."""

import asyncio
import contextlib
from collections.abc import Iterable, Mapping

from aiokafka import AIOKafkaConsumer, ConsumerRebalanceListener, TopicPartition, errors
from aiokafka.coordinator.assignors.range import RangePartitionAssignor

from streamrul.config.kafka import KafkaConfig
from streamrul.daemon.kafka import internals
from streamrul.daemon.kafka.connection import (
    REQUEST_SECONDS,
    TRANSIENT,
    Options,
    back_off,
    describe,
    finish,
    raise_if_refused,
)
from streamrul.daemon.kafka.topics import Topics
from streamrul.daemon.logs import Throttle

HEARTBEAT_SECONDS = 1.0


class Membership(ConsumerRebalanceListener):
    """The consumer stays paused: it only joins, beats and holds offsets."""

    def __init__(self, kafka: KafkaConfig, options: Options, topics: Topics, changed: asyncio.Event) -> None:
        self.assigned: set[tuple[str, int]] = set()  # (fleet, partition); kept during a rebalance
        self.assignments = 0
        self.settled = False
        self.member_id = ""  # changes when the group has dropped this daemon and taken it in again
        self._kafka, self._options, self._topics, self._changed = kafka, options, topics, changed
        self._consumer: AIOKafkaConsumer = None
        self._throttle = Throttle()

    async def run(self) -> None:
        delays = back_off()
        while True:
            self._consumer = self._new_consumer()
            try:
                await self._consumer.start()
                self._consumer.subscribe(
                    [name for names in self._topics.inputs.values() for name in names], listener=self
                )
                while True:
                    await self._consumer.getmany()  # raises what went wrong in the background
                    await asyncio.sleep(HEARTBEAT_SECONDS)
                    delays = back_off() if self.settled else delays
            except TRANSIENT as error:
                raise_if_refused(error)
                self._throttle.warn(("group",), "cannot stay in the group; retrying", cause=describe(error))
            finally:
                self.settled = False
                await finish(self._consumer.stop())
                await finish(internals.close_connections(self._consumer))
            await asyncio.sleep(next(delays))

    def _new_consumer(self) -> AIOKafkaConsumer:
        session = self._kafka.session_timeout
        return AIOKafkaConsumer(
            # A request to join is answered only when the whole group has.
            **self._options | {"request_timeout_ms": int((session + REQUEST_SECONDS) * 1000)},
            group_id=self._kafka.group,
            group_instance_id=self._kafka.instance_id,
            partition_assignment_strategy=(RangePartitionAssignor,),
            session_timeout_ms=int(session * 1000),
            heartbeat_interval_ms=int(min(HEARTBEAT_SECONDS, session / 3) * 1000),
            metadata_max_age_ms=30_000,
            retry_backoff_ms=250,
            consumer_timeout_ms=60_000,
            enable_auto_commit=False,
        )

    def on_partitions_revoked(self, revoked: Iterable[TopicPartition]) -> None:
        self.settled = False
        self._changed.set()

    def on_partitions_assigned(self, assigned: Iterable[TopicPartition]) -> None:
        for partition in assigned:
            self._consumer.seek(partition, 0)
            self._consumer.pause(partition)
        # The first topic decides, so daemons whose lists of topics differ during an upgrade still agree.
        fleets = {names[0]: fleet for fleet, names in self._topics.inputs.items()}
        self.assigned = {(fleets[topic], partition) for topic, partition in assigned if topic in fleets}
        self.assignments += 1
        self.member_id = internals.member_id(self._consumer)
        self.settled = True
        self._changed.set()

    async def committed(self, partition: TopicPartition) -> int | None:
        async with asyncio.timeout(REQUEST_SECONDS):
            offset: int | None = await self._consumer.committed(partition)
            return offset

    async def commit(self, offsets: Mapping[TopicPartition, int]) -> bool:
        """Without transactions. These offsets only show progress, so a failure costs nothing."""
        with contextlib.suppress(*TRANSIENT, errors.IllegalStateError):
            if self.settled:
                async with asyncio.timeout(2 * HEARTBEAT_SECONDS):
                    await self._consumer.commit(dict(offsets))
                return True
        return False
