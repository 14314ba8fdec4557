"""One partition number of a fleet's topics, read, decoded and merged into batches for the engine."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from streamrul.arrays import Array
from streamrul.config.fleet import Fleet
from streamrul.daemon.input.buffer import Buffer, buffer_of, empty_buffer, join
from streamrul.daemon.input.dead_letters import DeadLetter, Origin
from streamrul.daemon.input.merging import merge
from streamrul.daemon.kafka import TopicPartition
from streamrul.daemon.kafka.connection import back_off
from streamrul.daemon.kafka.fetching import Cursor
from streamrul.daemon.kafka.messages import Messages
from streamrul.daemon.logs import log
from streamrul.daemon.state.changelog import PLACE_BITS, Tickets
from streamrul.daemon.unserved import waiting
from streamrul.formats.messages.decoder import MessageDecoder
from streamrul.formats.messages.schemas.base import RegistryDown
from streamrul.formats.messages.schemas.unpacking import Schemas, SchemasNeeded

STEP = 16384  # readings: enough to make a step's fixed costs small, and few enough to keep it short
DEEPEST = 16 * STEP  # readings per topic that may wait to be merged
_MOST_BYTES = 64 * 2**20  # and their messages' bytes


@dataclass(frozen=True)
class Batch:
    used: Buffer
    held: Tickets
    unreadable: list[DeadLetter]
    start: list[int]
    position: list[int]

    @property
    def is_empty(self) -> bool:
        return not self.used.size and self.start == self.position


class PartitionGroup:
    def __init__(
        self, fleet: Fleet, cursors: Sequence[Cursor], merge_wait: float, schemas: Schemas | None = None
    ) -> None:
        self.cursors = cursors
        self.buffer = empty_buffer(len(fleet.signals))
        self.has_more = False  # another batch could follow without any new message
        warn = partial(log.warning, fleet=fleet.name)
        self._decoders = [
            MessageDecoder(fleet, schemas, warn, cursor.partition.topic, in_bulk=True) for cursor in cursors
        ]
        self._needed: SchemasNeeded | None = None
        self._merge_wait = merge_wait
        self._depth = STEP

    @property
    def is_idle(self) -> bool:
        return not self.buffer.size and not any(cursor.has_data for cursor in self.cursors)

    @property
    def is_caught_up(self) -> bool:
        return all(cursor.drained for cursor in self.cursors)

    @property
    def position(self) -> list[int]:
        return [cursor.position for cursor in self.cursors]

    def done_offsets(self) -> dict[TopicPartition, int]:
        """Below these, every message has been dealt with."""
        offsets = {}
        for topic, cursor in enumerate(self.cursors):
            held = self.buffer.ticket[self.buffer.topic == topic]
            offsets[cursor.partition] = int(held[0]) >> PLACE_BITS if len(held) else cursor.position
        return offsets

    async def await_schemas(self) -> None:
        """Those that the last `read` lacked, for as long as the registry takes."""
        if self._needed is None:
            return
        with waiting("registry", "waiting for a schema") as wait:
            for delay in back_off():
                try:
                    await self._needed.fetch()
                    break
                except RegistryDown as error:
                    wait.cause = str(error)
                await asyncio.sleep(delay)
        self._needed = None

    async def fill(self) -> None:
        """The others come after the first topic, so all that was produced before its readings is seen too."""
        await self.await_schemas()
        for cursor in self.cursors:
            await cursor.fill()

    def read(self, topic: int, most: int, now: float) -> list[DeadLetter]:
        """Move fetched messages to the buffer, and return those that hold no reading."""
        cursor = self.cursors[topic]
        start, messages = cursor.position, Messages() if self._needed else cursor.take(most)
        if not messages:
            return []
        try:
            decoded = self._decoders[topic].decode(*messages.columns)
        except SchemasNeeded as needed:
            # They count as unread, so that no other topic is merged past them.
            self._needed = needed.with_traceback(None)
            cursor.seek(start)
            return []
        self.buffer = join(self.buffer, buffer_of(decoded.readings, decoded.message, messages, topic, now))
        name, partition = cursor.partition
        return [
            DeadLetter(Origin.of(name, partition, messages.records[bad.index]), bad.reason, bad.detail)
            for bad in decoded.bad
        ]

    def next_batch(self, clock_of: Callable[[str], float], now: float) -> Batch:
        start, unreadable = self.position, []
        for topic, room in enumerate(self._room().tolist()):
            unreadable += self.read(topic, room, now)
        drained = np.array([cursor.drained for cursor in self.cursors])
        forced = np.zeros(self.buffer.size, np.bool_)
        rows = merge(self.buffer, drained, forced, clock_of, now, self._merge_wait)

        full = (self._room() <= 0) & ~drained
        stalled = len(rows) < min(STEP, self.buffer.size) // 4 and bool(full.any())
        if stalled and self._depth < DEEPEST:
            self._depth *= 2
        elif stalled and (full | drained).all():
            # No room to look further ahead. The busiest topic goes on, so the sparse one is late, not early.
            busiest = np.argmax(np.where(full, [cursor.end for cursor in self.cursors], -1))
            forced[np.flatnonzero(self.buffer.topic == busiest)[:STEP]] = True
            rows = merge(self.buffer, drained, forced, clock_of, now, self._merge_wait)
        elif self.buffer.size < STEP:
            self._depth = STEP

        moved = len(rows) > 0 or start != self.position
        self.has_more = stalled or len(rows) > 2 * STEP or (moved and not drained.all())
        return Batch(self.remove(rows[: 2 * STEP]), self.buffer.tickets, unreadable, start, self.position)

    def empty_batch(self) -> Batch:
        return Batch(self.buffer.take(slice(0)), self.buffer.tickets, [], self.position, self.position)

    def remove(self, rows: Array) -> Buffer:
        if len(rows) == self.buffer.size and (np.diff(rows) > 0).all():
            whole, self.buffer = self.buffer, self.buffer.take(rows[:0])
            return whole
        kept = np.ones(self.buffer.size, np.bool_)
        kept[rows] = False
        removed, self.buffer = self.buffer.take(rows), self.buffer.take(kept)
        return removed

    def _room(self) -> Array:
        """By topic, how many more readings the buffer takes."""
        topics, buffer = len(self.cursors), self.buffer
        room = self._depth - np.bincount(buffer.topic, minlength=topics)
        return np.where(np.bincount(buffer.topic, buffer.bytes_each, topics) < _MOST_BYTES, room, 0)
