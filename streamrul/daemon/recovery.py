"""Brings a partition back to its last commit: snapshots, then the journal's steps again, unpublished."""

import asyncio
import time
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

from streamrul.arrays import Array
from streamrul.daemon.compute_thread import ComputeThread
from streamrul.daemon.input.buffer import Buffer
from streamrul.daemon.input.dead_letters import DeadLetter
from streamrul.daemon.input.partition_group import STEP, Batch, PartitionGroup
from streamrul.daemon.kafka.fetching import LogReplaced
from streamrul.daemon.processor import Processor
from streamrul.daemon.state import changelog
from streamrul.daemon.state.changelog import ASSET, PLACE_BITS, Entry, Tickets
from streamrul.daemon.state.restore import Stored

ASSETS_PER_JOB = 256


class Recovery:
    """Use once. The inputs' cursors must stand where the last entry, if there is one, left them."""

    def __init__(
        self, processor: Processor, inputs: PartitionGroup, compute: ComputeThread, log: Any
    ) -> None:
        self.recomputed = self.rebuilt = 0
        self._processor, self._inputs, self._compute, self._log = processor, inputs, compute, log
        self._unreadable: list[DeadLetter] = []
        self._redone: dict[int, range] = {}  # by topic: the offsets whose dead letters may be unwritten
        self._missing = 0

    async def run(self, stored: Stored, journal: list[Entry]) -> Batch | None:
        """Returns the last step's batch where its output may not have been written."""
        processor = self._processor
        for key, cause in stored.corrupt.items():
            outcome = "the asset starts afresh" if key.startswith(ASSET) else "recovery goes on without it"
            self._log.error(
                f"a state record is corrupt: {outcome}", key=key.decode(errors="replace"), cause=cause
            )
        last = journal[-1] if journal else None
        unpublished = journal.pop() if last and not stored.is_published(last) else None
        keys = iter([key for key in stored.records if key.startswith(ASSET)])
        while chunk := list(islice(keys, ASSETS_PER_JOB)):
            await self._compute(self._restore, {key: stored.records.pop(key) for key in chunk})
        if last is None:
            return None
        # Snapshots are ahead of the journal only where its last entry was lost.
        processor.step = last.step - 1 if unpublished else max(processor.step, last.step)

        needed = [entry for entry in journal if processor.checkpoints.lacks(entry.numbers, entry.step).any()]
        self._rewind(
            [*(self._own(entry, entry.used) for entry in needed), self._own(last, last.held)], unpublished
        )
        for entries in _groups(needed):
            await self._recompute(entries)
        batch = await self._redo(unpublished) if unpublished else None
        held, _ = await self._gather(self._own(last, last.held))
        self._inputs.buffer = held
        for topic, position in self._by_topic(last, last.position).items():
            self._inputs.cursors[topic].seek(position)
            self._inputs.cursors[topic].jump = None
        if self._missing:
            self._log.error(
                "readings since the last snapshots have left the input topics: assets go on without them",
                readings=self._missing,
            )
            await self._compute(processor.mark_changed, list(processor.checkpoints.numbers))
        return batch

    def _restore(self, records: dict[bytes, bytes]) -> None:
        processor, snapshots = self._processor, {}
        for key, record in records.items():
            asset, saved = key.removeprefix(ASSET).decode(errors="replace"), changelog.decode_asset(record)
            processor.checkpoints.restore(asset, saved)
            processor.step = max(processor.step, saved.step)
            if saved.snapshot:
                snapshots[asset] = saved.snapshot
        self.rebuilt += processor.restore(snapshots)

    def _by_topic(self, entry: Entry, offsets: Sequence[int]) -> dict[int, int]:
        return {topic: at for topic, at in zip(self._numbers(entry), offsets, strict=True) if topic >= 0}

    def _own(self, entry: Entry, tickets: Tickets) -> Tickets:
        return Tickets(np.array(self._numbers(entry))[tickets.topic], tickets.ticket)

    def _numbers(self, entry: Entry) -> list[int]:
        """The entry's topics as the config numbers them now; -1 for one that is unlisted or made anew."""
        topics, anew = self._processor.fleet.topics, self._processor.made_anew_since(entry)
        return [topics.index(name) if name in topics and name not in anew else -1 for name in entry.topics]

    def _rewind(self, wanted: list[Tickets], unpublished: Entry | None) -> None:
        starts = self._by_topic(unpublished, unpublished.start) if unpublished else {}
        if unpublished:
            ends = self._by_topic(unpublished, unpublished.position)
            self._redone = {topic: range(start, ends[topic]) for topic, start in starts.items()}
            wanted = [*wanted, self._own(unpublished, unpublished.used)]
        for topic, cursor in enumerate(self._inputs.cursors):
            lowest = starts.get(topic, cursor.position)
            for tickets in wanted:
                lowest = int((tickets.ticket[tickets.topic == topic] >> PLACE_BITS).min(initial=lowest))
            if lowest != cursor.position:
                cursor.seek(lowest)

    async def _read_to(self, topic: int, end: int) -> None:
        cursor = self._inputs.cursors[topic]
        while cursor.position < end and not (cursor.jump and cursor.jump.is_anew):
            await self._inputs.await_schemas()
            await cursor.fill()
            if cursor.topic_id != self._processor.topic_ids[cursor.partition.topic]:
                raise LogReplaced(cursor.partition.topic)
            if cursor.has_data:
                letters = await self._compute(self._inputs.read, topic, STEP, time.monotonic())
                self._unreadable += [it for it in letters if it.origin.offset in self._redone.get(topic, ())]
            elif cursor.drained and await cursor.ends_before(end):
                return
            else:
                await asyncio.sleep(0.05)

    async def _gather(self, wanted: Tickets) -> tuple[Buffer, Array]:
        """Those of the wanted readings that still exist, and which those are."""
        for topic in range(len(self._inputs.cursors)):
            offsets = wanted.ticket[wanted.topic == topic] >> PLACE_BITS
            await self._read_to(topic, int(offsets.max(initial=-1)) + 1)

        def remove() -> tuple[Buffer, Array]:
            rows = self._inputs.buffer.find(wanted)
            self._missing += int(np.count_nonzero(rows < 0))
            return self._inputs.remove(rows[rows >= 0]), rows >= 0

        return await self._compute(remove)

    async def _recompute(self, entries: list[Entry]) -> None:
        used = [self._own(entry, entry.used) for entry in entries]
        steps = np.repeat([entry.step for entry in entries], [len(tickets.ticket) for tickets in used])
        buffer, found = await self._gather(Tickets(*map(np.concatenate, zip(*used, strict=True))))

        def feed() -> None:
            checkpoints = self._processor.checkpoints
            wanted = checkpoints.lacks(checkpoints.numbers_of(buffer.asset.tolist()), steps[found])
            updates = self._processor.feed(buffer, wanted)
            for entry in entries:
                ours = checkpoints.lacks(entry.numbers, entry.step)
                checkpoints.heard(entry.numbers[ours], entry.next_seq[ours], entry.step, entry.time)
            checkpoints.worked(buffer.size, len(updates))
            self.recomputed += int(wanted.sum())

        await self._compute(feed)

    async def _redo(self, entry: Entry) -> Batch:
        start, position = self._inputs.position, self._inputs.position
        for topic, offsets in self._redone.items():
            start[topic], position[topic] = offsets.start, offsets.stop
            await self._read_to(topic, offsets.stop)
        used, _ = await self._gather(self._own(entry, entry.used))
        held = self._own(entry, entry.held)
        held = Tickets(*(column[held.topic >= 0] for column in held))
        return Batch(used, held, self._unreadable, start, position)


def _groups(entries: Sequence[Entry]) -> Iterator[list[Entry]]:
    """Small steps are recomputed together: batch size does not change what the engine does."""
    group, size = [], 0
    for entry in entries:
        group.append(entry)
        size += len(entry.used.ticket)
        if size >= STEP or entry is entries[-1]:
            yield group
            group, size = [], 0
