"""Brings a partition back to its last commit: snapshots, then the journal's steps again, unpublished."""

import asyncio
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np

from streamrul.arrays import Array
from streamrul.daemon import state_format
from streamrul.daemon.dead_letters import DeadLetter
from streamrul.daemon.fetching import Cursor, Messages
from streamrul.daemon.intake import STEP, Batch, Intake
from streamrul.daemon.logs import Throttle
from streamrul.daemon.pool import Pool
from streamrul.daemon.processor import Processor
from streamrul.daemon.state_format import ASSET, OWNER, PLACE_BITS, PUBLISHED, Entry, Tickets
from streamrul.daemon.worker import Worker
from streamrul.engine.snapshot import NewerSnapshot
from streamrul.errors import InputError

ASSETS_PER_JOB = 256
_PATIENCE_SECONDS = 10.0


@dataclass
class Stored:
    """The latest record of each key in a state partition."""

    records: dict[bytes, bytes] = field(default_factory=dict)
    corrupt: dict[bytes, str] = field(default_factory=dict)
    stale: bool = False  # the last owner's turn has records from an earlier one
    _writers: set[int] = field(default_factory=set)
    _superseded: set[int] = field(default_factory=set)

    def add(self, messages: Messages, end: int) -> None:
        for offset, key, record in zip(messages.offsets, messages.keys, messages.values, strict=True):
            if offset >= end or key is None:
                continue
            try:
                if record is not None and not self._is_current(key, state_format.token_of(key, record)):
                    continue
                self.corrupt.pop(key, None)
            except state_format.CorruptRecord as error:
                self.corrupt[key], record = str(error), None
            if record is None:
                self.records.pop(key, None)
            else:
                self.records[key] = record

    def _is_current(self, key: bytes, token: int) -> bool:
        """An unknown token passes: compaction may have removed the record that opened its turn."""
        if key == OWNER:
            self._superseded, self.stale = self._writers - {token}, False
        self._writers.add(token)
        self.stale |= token in self._superseded
        return token not in self._superseded

    def journal(self) -> list[Entry]:
        """From the oldest step that a snapshot may lack to the last."""
        steps = {
            state_format.step_of(record): record
            for key, record in self.records.items()
            if key.startswith(state_format.STEP)
        }
        oldest = state_format.decode_entry(steps[max(steps)]).oldest if steps else 0
        return [state_format.decode_entry(steps[step]) for step in sorted(steps) if step >= oldest]

    def is_published(self, entry: Entry) -> bool:
        mark = self.records.get(PUBLISHED)
        return not entry.write_ahead or (mark is not None and state_format.step_of(mark) >= entry.step)


async def read_state(cursor: Cursor, end: int, work: Worker, throttle: Throttle) -> Stored:
    """Read up to the new owner's own first record. An end offset from the broker could be out of date."""
    stored, patient_until = Stored(), time.monotonic() + _PATIENCE_SECONDS
    while cursor.position <= end:
        if not cursor.has_data:
            await cursor.fill()
        if cursor.has_data:
            await work(lambda: stored.add(cursor.take(STEP), end))
            continue
        if cursor.drained and time.monotonic() > patient_until:
            topic, partition = cursor.partition
            event = "cannot restore until the broker ends a transaction that was left open"
            throttle.warn((event,), event, topic=topic, partition=partition, offset=cursor.end)
        await asyncio.sleep(0.05)
    return stored


class Recovery:
    """Use once. The intake's cursors must stand where the last entry, if there is one, left them."""

    def __init__(self, processor: Processor, intake: Intake, work: Worker, log: Any) -> None:
        self.recomputed = self.rebuilt = 0
        self._processor, self._intake, self._work, self._log = processor, intake, work, log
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
            await self._work(self._restore, {key: stored.records.pop(key) for key in chunk})
        if last is None:
            return None
        # Snapshots are ahead of the journal only where its last entry was lost.
        processor.step = last.step - 1 if unpublished else max(processor.step, last.step)

        needed = [entry for entry in journal if processor.roster.lacks(entry.numbers, entry.step).any()]
        self._rewind(
            [*(self._own(entry, entry.used) for entry in needed), self._own(last, last.held)], unpublished
        )
        for entries in _groups(needed):
            await self._recompute(entries)
        batch = await self._redo(unpublished) if unpublished else None
        held, _ = await self._gather(self._own(last, last.held))
        self._intake.pool = held
        for topic, position in self._by_topic(last, last.position).items():
            self._intake.cursors[topic].seek(position)
            self._intake.cursors[topic].jump = None
        if self._missing:
            self._log.error(
                "readings since the last snapshots have left the input topics: assets go on without them",
                readings=self._missing,
            )
            await self._work(processor.mark_changed, list(processor.roster.numbers))
        return batch

    def _restore(self, records: dict[bytes, bytes]) -> None:
        processor, snapshots = self._processor, {}
        for key, record in records.items():
            asset, saved = key.removeprefix(ASSET).decode(errors="replace"), state_format.decode_asset(record)
            processor.roster.restore(asset, saved)
            processor.step = max(processor.step, saved.step)
            if saved.snapshot:
                snapshots[asset] = saved.snapshot
        try:
            restored = processor.engine.restore(snapshots)
        except NewerSnapshot as error:
            raise InputError(f"topic {processor.state.topic!r}: cannot read a snapshot: {error}") from None
        for asset, cause in restored.refused.items():
            self._log.error("a snapshot cannot be used: the asset starts afresh", asset=asset, cause=cause)
        processor.mark_changed([*restored.rebuilt, *restored.refused])
        self.rebuilt += len(restored.rebuilt)

    def _by_topic(self, entry: Entry, offsets: Sequence[int]) -> dict[int, int]:
        topics = self._processor.fleet.topics
        return {
            topics.index(name): at for name, at in zip(entry.topics, offsets, strict=True) if name in topics
        }

    def _own(self, entry: Entry, tickets: Tickets) -> Tickets:
        """With the topics numbered as the config has them now; -1 for one that it no longer lists."""
        topics = self._processor.fleet.topics
        renumbered = np.array([topics.index(name) if name in topics else -1 for name in entry.topics])
        return Tickets(renumbered[tickets.topic], tickets.ticket)

    def _rewind(self, wanted: list[Tickets], unpublished: Entry | None) -> None:
        starts = self._by_topic(unpublished, unpublished.start) if unpublished else {}
        if unpublished:
            ends = self._by_topic(unpublished, unpublished.position)
            self._redone = {topic: range(start, ends[topic]) for topic, start in starts.items()}
            wanted = [*wanted, self._own(unpublished, unpublished.used)]
        for topic, cursor in enumerate(self._intake.cursors):
            lowest = starts.get(topic, cursor.position)
            for tickets in wanted:
                lowest = int((tickets.ticket[tickets.topic == topic] >> PLACE_BITS).min(initial=lowest))
            if lowest != cursor.position:
                cursor.seek(lowest)

    async def _read_to(self, topic: int, end: int) -> None:
        cursor = self._intake.cursors[topic]
        while cursor.position < end:
            await cursor.fill()
            if cursor.has_data:
                letters = await self._work(self._intake.read, topic, STEP, time.monotonic())
                self._unreadable += [it for it in letters if it.origin.offset in self._redone.get(topic, ())]
            elif cursor.drained:
                return
            else:
                await asyncio.sleep(0.05)

    async def _gather(self, wanted: Tickets) -> tuple[Pool, Array]:
        """Those of the wanted readings that still exist, and which those are."""
        for topic in range(len(self._intake.cursors)):
            offsets = wanted.ticket[wanted.topic == topic] >> PLACE_BITS
            await self._read_to(topic, int(offsets.max(initial=-1)) + 1)

        def remove() -> tuple[Pool, Array]:
            rows = self._intake.pool.find(wanted)
            self._missing += int(np.count_nonzero(rows < 0))
            return self._intake.remove(rows[rows >= 0]), rows >= 0

        return await self._work(remove)

    async def _recompute(self, entries: list[Entry]) -> None:
        used = [self._own(entry, entry.used) for entry in entries]
        steps = np.repeat([entry.step for entry in entries], [len(tickets.ticket) for tickets in used])
        pool, found = await self._gather(Tickets(*map(np.concatenate, zip(*used, strict=True))))

        def feed() -> None:
            roster = self._processor.roster
            wanted = roster.lacks(roster.numbers_of(pool.asset.tolist()), steps[found])
            updates = self._processor.feed(pool, wanted)
            for entry in entries:
                ours = roster.lacks(entry.numbers, entry.step)
                roster.heard(entry.numbers[ours], entry.next_seq[ours], entry.step, entry.time)
            roster.worked(pool.size, len(updates))
            self.recomputed += int(wanted.sum())

        await self._work(feed)

    async def _redo(self, entry: Entry) -> Batch:
        start, position = self._intake.position, self._intake.position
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
