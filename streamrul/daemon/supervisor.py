"""Keeps a task running for one partition number of one fleet, from taking it over to giving it up.

Whatever a retry cannot mend has one answer: drop everything in memory, fence, and recover from the broker.
"""

import asyncio

from streamrul.config.fleet import Fleet
from streamrul.daemon.kafka.connection import TRANSIENT, back_off, describe, raise_if_refused
from streamrul.daemon.kafka.group import HEARTBEAT_SECONDS
from streamrul.daemon.kafka.writing import FENCED
from streamrul.daemon.task import Shared, StreamTask
from streamrul.daemon.unserved import waiting
from streamrul.records import Trace


class Supervisor:
    def __init__(self, shared: Shared, fleet: Fleet, partition: int) -> None:
        self.stopping = False
        self._shared, self._fleet, self._partition = shared, fleet, partition
        self._task: StreamTask | None = None

    @property
    def is_serving(self) -> bool:
        return self._task is not None and self._task.is_serving

    async def run(self) -> None:
        """Returns once `stopping` is set and everything is saved. Cancel it where the partition has moved."""
        with self._shared.unserved.watching((self._fleet.name, self._partition)):
            await self._take_turns()

    async def _take_turns(self) -> None:
        shared, delays, cause = self._shared, back_off(), ""
        while not self.stopping:
            await shared.wait_for_group(grace=0.0)
            task = self._task = StreamTask(shared, self._fleet, self._partition, cause)
            try:
                await task.run(lambda: self.stopping)
                delay, cause = 0.0, ""
            except FENCED:
                cause = "fenced by a newer owner of the partition, or by a transaction's time-out"
                task.log.warning(f"{cause}; dropping its state")
                delay = 3 * HEARTBEAT_SECONDS  # time to hear from the group that it has moved
            except TRANSIENT as error:
                raise_if_refused(error)
                cause = describe(error)
                shared.throttle.warn(
                    ("interrupted", self._fleet.name),
                    "lost the broker; the partition will recover from its last commit",
                    fleet=self._fleet.name,
                    partition=self._partition,
                    cause=cause,
                )
                delays = back_off() if task.is_serving else delays
                delay = next(delays)
            finally:
                self._task = None
                task.close()
            with waiting("restoring", "restoring state", grace=0.0) as wait:
                wait.cause = cause
                await asyncio.sleep(delay)

    async def trace(self, asset: str) -> Trace | None:
        return await self._task.trace(asset) if self._task and self.is_serving else None
