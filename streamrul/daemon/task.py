"""One unbroken turn as a partition's owner: fence, recover, then step and commit until told to stop."""

import asyncio
import math
import time
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from streamrul.config.fleet import Fleet
from streamrul.config.kafka import KafkaConfig
from streamrul.daemon import pacing
from streamrul.daemon.compute_thread import ComputeThread
from streamrul.daemon.footing import Footing
from streamrul.daemon.input.partition_group import Batch, PartitionGroup
from streamrul.daemon.kafka import TopicPartition
from streamrul.daemon.kafka.fetching import Cursor, Fetcher
from streamrul.daemon.kafka.group import HEARTBEAT_SECONDS, Membership
from streamrul.daemon.kafka.topics import Topics
from streamrul.daemon.kafka.upkeep import Upkeep
from streamrul.daemon.kafka.watch import Watch, next_beat
from streamrul.daemon.kafka.writing import (
    AtLeastOnceWriter,
    Commit,
    ExactlyOnceWriter,
    NoTransactions,
)
from streamrul.daemon.logs import Throttle, log
from streamrul.daemon.processor import Admission, Outcome, Processor
from streamrul.daemon.recovery import ASSETS_PER_JOB, Recovery
from streamrul.daemon.residents import Residents
from streamrul.daemon.state.checkpoints import MOST_AT_ONCE
from streamrul.daemon.state.owners import Owners
from streamrul.daemon.state.restore import read_state
from streamrul.daemon.unserved import Unserved, waiting
from streamrul.engine.engine import Engine
from streamrul.engine.model import FleetModel
from streamrul.errors import InputError
from streamrul.formats.messages.schemas.unpacking import Schemas
from streamrul.monitoring.monitor import Monitor
from streamrul.records import Trace

_IDLE_POLL_SECONDS = 0.25
_IDLE_AFTER_SECONDS = 5.0
_CHORE_SECONDS, _QUIET_CHORE_SECONDS = 1.0, 10.0
_COMMITS_PER_OFFSET, _LONGEST_OFFSET_PAUSE = 4, 4.0


@dataclass
class Shared:
    """What all of a daemon's tasks use."""

    kafka: KafkaConfig
    topics: Topics
    upkeep: Upkeep
    models: Mapping[str, FleetModel]  # by fleet; replaced on a reload
    schemas: Mapping[str, Schemas]  # by fleet, where it has any
    fetcher: Fetcher
    watch: Watch
    owners: Owners
    membership: Membership
    compute: ComputeThread
    monitor: Monitor
    throttle: Throttle
    unserved: Unserved
    transactions_work: bool = False

    def commit_interval(self, last_readings: int = pacing.TRICKLE) -> float:
        partitions = len(self.membership.assigned)
        return self.kafka.commit_interval or pacing.commit_interval(partitions, last_readings)

    async def wait_for_group(self, grace: float | None = None) -> None:
        with waiting("group", "waiting for the group to settle", grace) as wait:
            while not self.membership.settled:
                wait.cause = self.membership.trouble
                await asyncio.sleep(HEARTBEAT_SECONDS / 10)


class StreamTask:
    _processor: Processor
    _inputs: PartitionGroup
    _residents: Residents

    def __init__(self, shared: Shared, fleet: Fleet, partition: int, cause: str) -> None:
        """`cause` is what ended the last turn."""
        self.is_serving = False
        self.log = log.bind(fleet=fleet.name, partition=partition)
        self._shared, self._fleet, self._partition = shared, fleet, partition
        self._compute, self._monitor = shared.compute, shared.monitor
        name = shared.topics.transactional_id(fleet.name, partition)
        self.writer = (
            ExactlyOnceWriter(shared.upkeep, name, shared.kafka.group)
            if shared.kafka.exactly_once
            else AtLeastOnceWriter(shared.upkeep)
        )
        self._cause = cause
        self._footing = Footing(shared.fetcher, shared.monitor, self.log)
        self._group_offsets: dict[TopicPartition, int] = {}
        self._group_offsets_at = 0.0
        self._unreported_bytes = self._last_readings = 0
        self._unlisted: list[str] = []  # restored, and not yet shown to the monitor

    async def run(self, is_stopping: Callable[[], bool]) -> None:
        shared, member_id = self._shared, self._shared.membership.member_id
        with waiting("restoring", "restoring state", grace=0.0) as wait:
            wait.cause = self._cause
            await self._take_over()
        inputs = self._inputs
        chores_at = active_at = time.monotonic()
        while not is_stopping():
            if shared.membership.member_id != member_id:
                self.log.warning("the group had dropped this daemon; the partition may have moved meanwhile")
                return
            if not self._may_write:
                await shared.wait_for_group()
                continue
            if shared.models[self._fleet.name].id != self._processor.engine.model.id:
                with waiting("new_models", "rebuilding assets under new models"):
                    await self._change_model(shared.models[self._fleet.name])
            await inputs.fill()
            if self._footing.has_slipped(self._processor, inputs):
                await self._save_afresh()
                await self._publish(inputs.empty_batch(), [], time.monotonic())  # for the offsets
            has_more, is_quiet = False, inputs.is_idle
            if not is_quiet:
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
            if not is_quiet or self._group_offsets != inputs.done_offsets():
                await next_beat(shared.commit_interval(self._last_readings))
            else:
                await self._rest(active_at, lambda: is_stopping() or shared.membership.member_id != member_id)
        if self._may_write:
            await self._save_all()
            await self._commit_group_offsets(inputs.done_offsets())

    async def _rest(self, active_at: float, is_over: Callable[[], bool]) -> None:
        """Until there is something to do."""
        shared, model, now = self._shared, self._processor.engine.model.id, time.monotonic()
        period, until = shared.commit_interval(), active_at + _IDLE_AFTER_SECONDS
        if now >= until:
            period = max(period, _IDLE_POLL_SECONDS)
            until = now + min(_QUIET_CHORE_SECONDS, (shared.kafka.expire_after or math.inf) / 4)

        def is_needed() -> bool:
            is_due = time.monotonic() >= until or self._residents.is_asked
            return is_due or is_over() or shared.models[self._fleet.name].id != model

        await shared.watch.sleep(self._inputs.cursors, period, is_needed)

    @property
    def _may_write(self) -> bool:
        """Only a transaction makes it safe to go on while the partition may be moving."""
        return self._shared.membership.settled or self._shared.kafka.exactly_once

    def close(self) -> None:
        self._footing.close()
        if self.is_serving:
            self._monitor.forget(self._fleet.name, list(self._processor.checkpoints.numbers))
            for topic in self._fleet.topics:
                self._monitor.set_lag(topic, self._partition, None, self._fleet.name)

    async def trace(self, asset: str) -> Trace | None:
        if asset not in self._processor.checkpoints.numbers:
            return None
        return (await self._compute(self._traces, [asset], True)).get(asset)

    async def _take_over(self) -> None:
        shared, began = self._shared, time.monotonic()
        model = shared.models[self._fleet.name]
        processor = self._processor = await self._compute(
            Processor, self._fleet, model, self._partition, shared.kafka, shared.topics, shared.upkeep.counts
        )
        self._residents = Residents(shared.owners, processor, self._compute, self._commit, self.log)
        end = await self._fence()
        self.log.info("restoring the partition")
        state = Cursor(shared.fetcher, *processor.state)
        stored = await read_state(state, end, self._compute)
        journal = await self._compute(stored.journal)
        last = journal[-1] if journal else None
        cursors = await self._footing.cursors(processor, state, last, self._group_offset)
        self._inputs = PartitionGroup(
            self._fleet, cursors, shared.kafka.merge_wait, shared.schemas.get(self._fleet.name)
        )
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
            await self._save_afresh()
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
        except NoTransactions as error:
            if self._shared.transactions_work:
                raise
            raise InputError(
                f"the broker does not seem to support transactions ({error.args[0]}); "
                'if so, set kafka.guarantee = "at_least_once"'
            ) from None
        [offset] = await self.writer.commit(self._processor.take_over(), {})
        self._shared.transactions_work = True
        return offset

    async def _group_offset(self, partition: TopicPartition) -> int | None:
        """None where the offset may be that of another fleet, which reads the topic for another part."""
        shared = self._shared
        if self._fleet.where or sum(partition.topic in own for own in shared.topics.inputs.values()) > 1:
            return None
        return await shared.fetcher.client.persist(
            "give the group's offsets", lambda: shared.membership.committed(partition)
        )

    async def _step(self) -> None:
        def prepare() -> Outcome | tuple[Batch, list[str]] | None:
            """With nobody to admit it goes straight on, while the batch is still in the CPU's cache."""
            batch = self._inputs.next_batch(self._processor.engine.clock, time.monotonic())
            if batch.is_empty:
                return None
            strangers = self._processor.strangers(batch)
            return (batch, strangers) if strangers else self._processor.process(batch, Admission({}, {}))

        fetched_at = time.monotonic()
        prepared = await self._compute(prepare)
        if isinstance(prepared, Outcome):
            await self._conclude(prepared, fetched_at)
        elif prepared:
            await self._publish(*prepared, fetched_at)

    async def _publish(self, batch: Batch, strangers: list[str], fetched_at: float) -> None:
        admission = await self._residents.admit(strangers)
        await self._conclude(await self._compute(self._processor.process, batch, admission), fetched_at)
        await self._residents.follow_up(admission, batch.used)

    async def _conclude(self, outcome: Outcome, fetched_at: float) -> None:
        name, self._last_readings = self._fleet.name, outcome.readings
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
            self._monitor.set_lag(
                cursor.partition.topic, self._partition, max(cursor.end - done, 0), self._fleet.name
            )
        due = processor.checkpoints.due(processor.step, time.time())
        if len(due):
            await self._commit(await self._compute(processor.save, due))
        await self._residents.claim_again()
        if self._inputs.is_caught_up:
            gone = await self._residents.hand_over(self._inputs.buffer)
            if expire_after:
                gone += await self._residents.expire(expire_after, self._inputs.buffer)
            if gone:
                self._monitor.forget(self._fleet.name, gone)

    def _group_offsets_due(self) -> dict[TopicPartition, int]:
        """The journal holds the offsets that count. These follow it, for tools that watch a group's lag."""
        pause = min(
            _COMMITS_PER_OFFSET * self._shared.commit_interval(self._last_readings), _LONGEST_OFFSET_PAUSE
        )
        if time.monotonic() < self._group_offsets_at + pause:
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

    async def _save_afresh(self) -> None:
        await self._compute(self._processor.mark_changed, list(self._processor.checkpoints.numbers))
        await self._save_all()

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

    def _traces(self, assets: list[str], with_reasons: bool = False) -> dict[str, Trace]:
        engine = self._processor.engine
        return {asset: engine.trace(asset, with_reasons) for asset in assets if asset in engine.assets}
