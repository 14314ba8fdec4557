"""One unbroken turn as a partition's owner: fence, recover, then step and commit until told to stop."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from streamrul.config.fleet import Fleet
from streamrul.config.kafka import KafkaConfig
from streamrul.daemon.compute_thread import ComputeThread
from streamrul.daemon.input.partition_group import Batch, PartitionGroup
from streamrul.daemon.kafka import TopicPartition
from streamrul.daemon.kafka.connection import TRANSIENT, Options
from streamrul.daemon.kafka.fetching import Cursor, Fetcher
from streamrul.daemon.kafka.group import Membership
from streamrul.daemon.kafka.topics import Topics
from streamrul.daemon.kafka.writing import (
    AtLeastOnceWriter,
    Commit,
    ExactlyOnceWriter,
    raise_if_without_transactions,
)
from streamrul.daemon.logs import Throttle, log
from streamrul.daemon.processor import Outcome, Processor
from streamrul.daemon.recovery import ASSETS_PER_JOB, Recovery
from streamrul.daemon.state.changelog import Entry
from streamrul.daemon.state.checkpoints import MOST_AT_ONCE
from streamrul.daemon.state.owners import Owners
from streamrul.daemon.state.restore import read_state
from streamrul.engine.engine import Engine
from streamrul.engine.model import FleetModel
from streamrul.monitoring.monitor import Monitor
from streamrul.records import Trace

_POLL_SECONDS = 0.125  # readings that arrive within it share a step and a commit
_IDLE_POLL_SECONDS = 0.25
_IDLE_AFTER_SECONDS = 5.0
_CHORE_SECONDS = 1.0


@dataclass
class Shared:
    """What all of a daemon's tasks use."""

    kafka: KafkaConfig
    options: Options
    topics: Topics
    counts: Mapping[str, int]  # partitions by topic
    models: Mapping[str, FleetModel]  # by fleet; replaced on a reload
    fetcher: Fetcher
    owners: Owners
    membership: Membership
    compute: ComputeThread
    monitor: Monitor
    throttle: Throttle
    transactions_work: bool = False


class StreamTask:
    _processor: Processor
    _inputs: PartitionGroup

    def __init__(self, shared: Shared, fleet: Fleet, partition: int) -> None:
        self.is_serving = False
        self.log = log.bind(fleet=fleet.name, partition=partition)
        self._shared, self._fleet, self._partition = shared, fleet, partition
        self._compute, self._monitor = shared.compute, shared.monitor
        self.writer = (
            ExactlyOnceWriter(shared.options, shared.kafka, f"{shared.topics.states[fleet.name]}-{partition}")
            if shared.kafka.exactly_once
            else AtLeastOnceWriter(shared.options)
        )
        self._group_offsets: dict[TopicPartition, int] = {}
        self._group_offsets_at = 0.0
        self._unreported_bytes = 0
        self._unlisted: list[str] = []  # restored, and not yet shown to the monitor

    async def run(self, is_stopping: Callable[[], bool]) -> None:
        shared, member_id = self._shared, self._shared.membership.member_id
        await self._take_over()
        inputs = self._inputs
        chores_at = active_at = time.monotonic()
        while not is_stopping():
            if shared.membership.member_id != member_id:
                self.log.warning("the group had dropped this daemon; the partition may have moved meanwhile")
                return
            if self._may_write:
                if shared.models[self._fleet.name].id != self._processor.engine.model.id:
                    await self._change_model(shared.models[self._fleet.name])
                await inputs.fill()
                await self._note_jumps()
                has_more = False
                if not inputs.is_idle:
                    active_at = time.monotonic()
                    await self._step()
                    has_more = inputs.has_more
                if time.monotonic() >= chores_at:
                    chores_at = time.monotonic() + _CHORE_SECONDS
                    await self._chores()
                if self._unlisted:
                    await self._list_restored()
                if has_more or self._unlisted:
                    continue
            now = time.monotonic()
            period = _POLL_SECONDS if now < active_at + _IDLE_AFTER_SECONDS else _IDLE_POLL_SECONDS
            await asyncio.sleep(period - now % period)  # all tasks wake together and share a fetch
        if self._may_write:
            await self._save_all()
            await self._commit_group_offsets(inputs.done_offsets())

    @property
    def _may_write(self) -> bool:
        """Only a transaction makes it safe to go on while the partition may be moving."""
        return self._shared.membership.settled or self._shared.kafka.exactly_once

    async def close(self) -> None:
        if self.is_serving:
            self._monitor.forget(self._fleet.name, list(self._processor.checkpoints.numbers))
            for topic in self._fleet.topics:
                self._monitor.set_lag(topic, self._partition, None)
        await self.writer.close()

    async def trace(self, asset: str) -> Trace | None:
        if asset not in self._processor.checkpoints.numbers:
            return None
        return (await self._compute(self._traces, [asset])).get(asset)

    async def _take_over(self) -> None:
        shared, began = self._shared, time.monotonic()
        model = shared.models[self._fleet.name]
        processor = self._processor = await self._compute(
            Processor, self._fleet, model, self._partition, shared.kafka, shared.topics, shared.counts
        )
        end = await self._fence()
        self.log.info("restoring the partition")
        stored = await read_state(
            Cursor(shared.fetcher, *processor.state), end, self._compute, shared.throttle
        )
        journal = await self._compute(stored.journal)
        cursors = [
            await self._cursor(topic, journal[-1] if journal else None) for topic in self._fleet.topics
        ]
        self._inputs = PartitionGroup(self._fleet, cursors, shared.kafka.merge_wait)
        recovery = Recovery(processor, self._inputs, self._compute, self.log)
        unpublished = await recovery.run(stored, journal)
        if recovery.rebuilt:
            self.log.warning(
                "the state is from other models or config: lives go on, rebuilt from their traces",
                assets=recovery.rebuilt,
            )
        self._unlisted, self.is_serving = list(processor.checkpoints.numbers), True
        if unpublished:
            await self._publish(unpublished, await self._compute(processor.strangers, unpublished), began)
        if stored.stale:  # compaction could keep the stale owner's records in place of the right ones
            await self._compute(processor.mark_changed, list(processor.checkpoints.numbers))
            await self._save_all()
        self.log.info(
            "serving the partition",
            assets=len(processor.checkpoints),
            recomputed=recovery.recomputed,
            seconds=round(time.monotonic() - began, 2),
        )

    async def _fence(self) -> int:
        """Returns the offset at which this turn begins in the state topic."""
        try:
            await self.writer.start()
            [offset] = await self.writer.commit(self._processor.take_over(), {})
        except TRANSIENT as error:
            if self._shared.kafka.exactly_once and not self._shared.transactions_work:
                raise_if_without_transactions(error)
            raise
        self._shared.transactions_work = True
        return offset

    async def _cursor(self, topic: str, last: Entry | None) -> Cursor:
        if last and topic in last.topics:
            position: int | None = last.position[last.topics.index(topic)]
        else:
            position = await self._shared.membership.committed(TopicPartition(topic, self._partition))
            if position:
                self.log.warning(
                    "no state goes with the group's offset; starting there", topic=topic, offset=position
                )
        cursor = Cursor(self._shared.fetcher, topic, self._partition, position)
        if position is None:
            cursor.seek(await self._shared.fetcher.earliest(cursor.partition))
        return cursor

    async def _note_jumps(self) -> None:
        for index, cursor in enumerate(self._inputs.cursors):
            if cursor.jump is None:
                continue
            (wanted, earliest), cursor.jump, topic = cursor.jump, None, cursor.partition.topic
            if earliest > wanted:
                self.log.error(
                    "messages left retention before they were read: going on from the earliest",
                    topic=topic,
                    lost=earliest - wanted,
                )
                self._monitor.reject(self._fleet.name, "left_retention", earliest - wanted)
            else:
                self.log.error("the topic was cut short or made anew: reading it from the start", topic=topic)
                self._inputs.buffer = self._inputs.buffer.take(self._inputs.buffer.topic != index)
                await self._save_all()  # the journal's offsets now mean other messages

    async def _step(self) -> None:
        def prepare() -> tuple[Batch, list[str]]:
            batch = self._inputs.next_batch(self._processor.engine.clock, time.monotonic())
            return batch, self._processor.strangers(batch)

        fetched_at = time.monotonic()
        batch, strangers = await self._compute(prepare)
        if not batch.is_empty:
            await self._publish(batch, strangers, fetched_at)

    async def _publish(self, batch: Batch, strangers: list[str], fetched_at: float) -> None:
        name = self._fleet.name
        elsewhere = await self._shared.owners.claim(name, self._partition, strangers) if strangers else {}
        outcome = await self._compute(self._processor.process, batch, strangers, elsewhere)
        await self._commit(outcome)
        if outcome.updates is not None:
            self._monitor.observe(outcome.updates, outcome.readings, time.monotonic() - fetched_at)
        examples = {letter.reason: letter for letter in reversed(outcome.dead_letters)}
        for reason, count in Counter(letter.reason for letter in outcome.dead_letters).items():
            self._monitor.reject(name, reason, count)
            (topic, partition, offset, *_), _, detail = examples[reason]
            facts = {"topic": topic, "partition": partition, "offset": offset, "detail": detail}
            self._shared.throttle.warn(
                (name, reason), "dead letters", fleet=name, reason=reason, count=count, **facts
            )

    async def _commit(self, outcome: Outcome) -> None:
        offsets = self._group_offsets_due() if self._shared.kafka.exactly_once else {}
        await self.writer.commit(outcome.commit, offsets)
        self._note_group_offsets(offsets)
        self._unreported_bytes += outcome.state_bytes
        if outcome.saved:
            self._monitor.checkpointed(self._unreported_bytes)
            self._unreported_bytes = 0

    async def _chores(self) -> None:
        processor, expire_after = self._processor, self._shared.kafka.expire_after
        await self._commit_group_offsets(self._group_offsets_due())
        for cursor, done in zip(self._inputs.cursors, self._inputs.done_offsets().values(), strict=True):
            self._monitor.set_lag(cursor.partition.topic, self._partition, max(cursor.end - done, 0))
        due = processor.checkpoints.due(processor.step, time.time())
        if len(due):
            await self._commit(await self._compute(processor.save, due))
        # With a backlog, a silent asset's readings may just not have been reached.
        if expire_after and self._inputs.is_caught_up:
            waiting = set(self._inputs.buffer.asset.tolist())
            silent = [
                asset
                for asset in processor.checkpoints.silent_since(time.time() - expire_after)
                if asset not in waiting
            ]
            if silent:
                self._monitor.forget(self._fleet.name, silent)
                await self._commit(await self._compute(processor.expire, silent))
                await self._shared.owners.release(self._fleet.name, self._partition, silent)
                self.log.info("expired idle assets", count=len(silent), first=silent[0])

    def _group_offsets_due(self) -> dict[TopicPartition, int]:
        """The journal holds the offsets that count. These follow it, for tools that watch a group's lag."""
        if time.monotonic() < self._group_offsets_at + _CHORE_SECONDS / 2:
            return {}
        offsets = self._inputs.done_offsets()
        return {} if offsets == self._group_offsets else offsets

    def _note_group_offsets(self, offsets: dict[TopicPartition, int]) -> None:
        if offsets:
            self._group_offsets, self._group_offsets_at = offsets, time.monotonic()

    async def _commit_group_offsets(self, offsets: dict[TopicPartition, int]) -> None:
        if offsets and self._shared.kafka.exactly_once:
            await self.writer.commit(Commit(), offsets)
        elif not offsets or not await self._shared.membership.commit(offsets):
            return
        self._note_group_offsets(offsets)

    async def _save_all(self) -> None:
        while len(numbers := self._processor.checkpoints.unsaved(MOST_AT_ONCE)):
            await self._commit(await self._compute(self._processor.save, numbers))

    async def _change_model(self, model: FleetModel) -> None:
        """Saving first means that a recovery never has to recompute across the change."""
        await self._save_all()
        old, new = self._processor.engine, await self._compute(Engine, self._fleet, model)
        assets = list(old.assets)

        def move(chunk: list[str]) -> None:
            new.restore(dict(zip(chunk, old.snapshot(chunk), strict=True)))
            self._processor.mark_changed(chunk)

        for start in range(0, len(assets), ASSETS_PER_JOB):
            await self._compute(move, assets[start : start + ASSETS_PER_JOB])
        self._processor.engine = new
        self.log.info("serving with new models", model=model.id, assets=len(assets))

    async def _list_restored(self) -> None:
        chunk, self._unlisted[-MOST_AT_ONCE:] = self._unlisted[-MOST_AT_ONCE:], []
        self._monitor.show_restored(self._fleet.name, await self._compute(self._traces, chunk))

    def _traces(self, assets: list[str]) -> dict[str, Trace]:
        engine = self._processor.engine
        return {asset: engine.trace(asset) for asset in assets if asset in engine.assets}
