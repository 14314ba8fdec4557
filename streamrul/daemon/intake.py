"""One partition number of a fleet's topics, read, decoded and merged into batches for the engine."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from aiokafka import TopicPartition

from streamrul.arrays import Array
from streamrul.config.fleet import Fleet
from streamrul.daemon.dead_letters import DeadLetter, Origin
from streamrul.daemon.fetching import Cursor
from streamrul.daemon.merging import merge
from streamrul.daemon.pool import Pool, empty_pool, join, pool_of
from streamrul.daemon.state_format import PLACE_BITS, Tickets
from streamrul.formats.messages import MessageDecoder

STEP = 8192  # readings: enough to make a step's fixed costs small, and few enough to keep it short
DEEPEST = 32 * STEP  # readings per topic that may wait to be merged
_MOST_BYTES = 64 * 2**20  # and their messages' bytes


@dataclass(frozen=True)
class Batch:
    used: Pool
    held: Tickets
    unreadable: list[DeadLetter]
    start: list[int]
    position: list[int]

    @property
    def is_empty(self) -> bool:
        return not self.used.size and self.start == self.position


class Intake:
    def __init__(self, fleet: Fleet, cursors: Sequence[Cursor], merge_wait: float) -> None:
        self.cursors = cursors
        self.pool = empty_pool(len(fleet.signals))
        self.has_more = False  # another batch could follow without any new message
        self._decoder = MessageDecoder(fleet)
        self._merge_wait = merge_wait
        self._depth = STEP

    @property
    def is_idle(self) -> bool:
        return not self.pool.size and not any(cursor.has_data for cursor in self.cursors)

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
            held = self.pool.ticket[self.pool.topic == topic]
            offsets[cursor.partition] = int(held[0]) >> PLACE_BITS if len(held) else cursor.position
        return offsets

    async def fill(self) -> None:
        if len(self.cursors) == 1:
            return await self.cursors[0].fill()
        fills = [asyncio.create_task(cursor.fill()) for cursor in self.cursors]
        try:
            await asyncio.gather(*fills)
        finally:
            for fill in fills:
                fill.cancel()

    def read(self, topic: int, most: int, now: float) -> list[DeadLetter]:
        """Move fetched messages to the pool, and return those that hold no reading."""
        cursor = self.cursors[topic]
        messages = cursor.take(most)
        if not messages:
            return []
        decoded = self._decoder.decode(messages.values, messages.keys, messages.timestamps)
        self.pool = join(self.pool, pool_of(decoded.readings, decoded.message, messages, topic, now))
        name, partition = cursor.partition
        return [
            DeadLetter(
                Origin.of(name, partition, messages.offsets[at], messages.keys[at], messages.values[at]),
                reason,
                detail,
            )
            for at, reason, detail in ((bad.index, bad.reason, bad.detail) for bad in decoded.bad)
        ]

    def next_batch(self, clock_of: Callable[[str], float], now: float) -> Batch:
        start, unreadable = self.position, []
        for topic, room in enumerate(self._room().tolist()):
            unreadable += self.read(topic, room, now)
        drained = np.array([cursor.drained for cursor in self.cursors])
        forced = np.zeros(self.pool.size, np.bool_)
        rows = merge(self.pool, drained, forced, clock_of, now, self._merge_wait)

        full = (self._room() <= 0) & ~drained
        stalled = len(rows) < min(STEP, self.pool.size) // 4 and bool(full.any())
        if stalled and self._depth < DEEPEST:
            self._depth *= 2
        elif stalled and (full | drained).all():
            # No room to look further ahead. The busiest topic goes on, so the sparse one is late, not early.
            busiest = np.argmax(np.where(full, [cursor.end for cursor in self.cursors], -1))
            forced[np.flatnonzero(self.pool.topic == busiest)[:STEP]] = True
            rows = merge(self.pool, drained, forced, clock_of, now, self._merge_wait)
        elif self.pool.size < STEP:
            self._depth = STEP

        moved = len(rows) > 0 or start != self.position
        self.has_more = stalled or len(rows) > 2 * STEP or (moved and not drained.all())
        return Batch(self.remove(rows[: 2 * STEP]), self.pool.tickets, unreadable, start, self.position)

    def remove(self, rows: Array) -> Pool:
        kept = np.ones(self.pool.size, np.bool_)
        kept[rows] = False
        removed, self.pool = self.pool.take(rows), self.pool.take(kept)
        return removed

    def _room(self) -> Array:
        """By topic, how many more readings the pool takes."""
        topics, pool = len(self.cursors), self.pool
        room = self._depth - np.bincount(pool.topic, minlength=topics)
        return np.where(np.bincount(pool.topic, pool.bytes_each, topics) < _MOST_BYTES, room, 0)
