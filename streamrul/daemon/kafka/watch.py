"""Looks for messages on behalf of all quiet partitions, so that each costs next to nothing."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

from aiokafka import errors

from streamrul.daemon.kafka.fetching import Cursor, Fetcher

_PATIENCE_SECONDS = 1.0  # a broker that takes longer is for each partition to wait for, and to report


class _Sleeper(NamedTuple):
    cursors: Sequence[Cursor]
    period: float
    is_needed: Callable[[], bool]


class Watch:
    def __init__(self, fetcher: Fetcher) -> None:
        self._fetcher = fetcher
        self._sleepers: dict[asyncio.Future[None], _Sleeper] = {}
        self._rounds: asyncio.Task[None] | None = None

    async def sleep(self, cursors: Sequence[Cursor], period: float, is_needed: Callable[[], bool]) -> None:
        """Until `is_needed`, or a fetch has anything to tell. Both are tried each `period`."""
        waking: asyncio.Future[None] = asyncio.Future()
        self._sleepers[waking] = _Sleeper(cursors, period, is_needed)
        if self._rounds is None or self._rounds.done():
            self._rounds = asyncio.create_task(self._run())
        try:
            await waking
        finally:
            self._sleepers.pop(waking, None)

    async def _run(self) -> None:
        while self._sleepers:
            await next_beat(min(sleeper.period for sleeper in self._sleepers.values()))
            sleepers, quiet = dict(self._sleepers), set()
            try:
                async with asyncio.timeout(_PATIENCE_SECONDS):
                    quiet = await self._quiet([it for each in sleepers.values() for it in each.cursors])
            except Exception:  # each will meet the failure itself
                pass
            for waking, sleeper in sleepers.items():
                if not waking.done() and (not quiet.issuperset(sleeper.cursors) or sleeper.is_needed()):
                    del self._sleepers[waking]
                    waking.set_result(None)

    async def _quiet(self, cursors: Sequence[Cursor]) -> set[Cursor]:
        client, by_leader = self._fetcher.client, defaultdict(list)
        await client.follow(cursor.partition.topic for cursor in cursors)
        for cursor in cursors:
            if cursor.topic_id == client.topic_id(cursor.partition.topic):
                by_leader[client.known_placement(cursor.partition).leader].append(cursor)
        found = await asyncio.gather(*(self._quiet_at(*share) for share in by_leader.items()))
        return set().union(*found)

    async def _quiet_at(self, leader: int, cursors: Sequence[Cursor]) -> set[Cursor]:
        answers, _ = await self._fetcher.request(leader, {it.partition: it.position for it in cursors})
        return {
            cursor
            for cursor in cursors
            if (answer := answers.get(cursor.partition))
            and (answer.error, answer.high_water, answer.data) == (errors.NoError, cursor.position, b"")
        }


async def next_beat(period: float) -> None:
    """All who wait with one period wake together, and share a fetch."""
    await asyncio.sleep(period - time.monotonic() % period)
