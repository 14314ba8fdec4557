"""One partition number of one fleet, from taking it over to giving it up.

Whatever goes wrong, the answer is the same: drop everything in memory, fence, and recover from the broker.
"""

import asyncio

from aiokafka import errors

from streamrul.config.fleet import Fleet
from streamrul.daemon.connection import TRANSIENT, back_off, describe, raise_if_refused
from streamrul.daemon.group import HEARTBEAT_SECONDS
from streamrul.daemon.tenure import Shared, Tenure
from streamrul.daemon.writing import Superseded
from streamrul.records import Trace


class Shard:
    def __init__(self, shared: Shared, fleet: Fleet, partition: int) -> None:
        self.stopping = False
        self._shared, self._fleet, self._partition = shared, fleet, partition
        self._tenure: Tenure | None = None

    @property
    def is_serving(self) -> bool:
        return self._tenure is not None and self._tenure.is_serving

    @property
    def is_stuck(self) -> bool:
        return self._tenure is not None and self._tenure.writer.is_stuck

    async def run(self) -> None:
        """Returns once `stopping` is set and everything is saved. Cancel it where the partition has moved."""
        shared, delays = self._shared, back_off()
        while not self.stopping:
            if not shared.membership.settled:
                await asyncio.sleep(HEARTBEAT_SECONDS / 10)
                continue
            tenure = self._tenure = Tenure(shared, self._fleet, self._partition)
            try:
                await tenure.run(lambda: self.stopping)
                delay = 0.0
            except (errors.ProducerFenced, Superseded):
                tenure.log.warning("fenced by a newer owner of the partition; dropping its state")
                delay = 3 * HEARTBEAT_SECONDS  # time to hear from the group that it has moved
            except TRANSIENT as error:
                raise_if_refused(error)
                shared.throttle.warn(
                    ("interrupted", self._fleet.name),
                    "lost the broker; the partition will recover from its last commit",
                    fleet=self._fleet.name,
                    partition=self._partition,
                    cause=describe(error),
                )
                delays = back_off() if tenure.is_serving else delays
                delay = next(delays)
            finally:
                self._tenure = None
                await tenure.close()
            await asyncio.sleep(delay)

    async def trace(self, asset: str) -> Trace | None:
        return await self._tenure.trace(asset) if self._tenure and self.is_serving else None
