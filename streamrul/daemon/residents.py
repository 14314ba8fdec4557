"""Takes assets on for one partition, and lets them go: when they expire, or their readings have moved away.

A partition that keeps getting another's asset asks for it. The owner agrees if it has had nothing as recent.
It leaves the asset's state in the owners' log, drops the asset and withdraws its claim, in that order, so
a crash loses nothing. Whichever partition gets the next reading goes on from that state.
"""

import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from itertools import islice
from typing import Any

from streamrul.daemon.compute_thread import ComputeThread
from streamrul.daemon.input.buffer import Buffer
from streamrul.daemon.processor import Admission, Outcome, Processor
from streamrul.daemon.state.checkpoints import MOST_AT_ONCE
from streamrul.daemon.state.owners import Owners, Register

_REFUSALS = 3  # readings, before asking for the asset: one or two are strays
_QUIET_SECONDS = 30.0  # at the owner, so an asset that is sprayed over partitions seldom moves


class Residents:
    def __init__(
        self,
        owners: Owners,
        processor: Processor,
        compute: ComputeThread,
        commit: Callable[[Outcome], Awaitable[None]],
        log: Any,
    ) -> None:
        self._owners, self._processor, self._compute, self._commit = owners, processor, compute, commit
        self._fleet, self._partition, self._log = processor.fleet.name, processor.partition, log
        self._refused: dict[str, list[float]] = {}  # the readings' times, by asset
        self._edition = 0  # of the owners' log, in which all of this partition's assets are claimed

    @property
    def _register(self) -> Register:
        return self._owners.fleets[self._fleet]

    @property
    def is_asked(self) -> bool:
        """Whether `claim_again` or `hand_over` may have work."""
        return self._edition != self._owners.editions or bool(self._register.wanted)

    async def admit(self, strangers: Sequence[str]) -> Admission:
        elsewhere = await self._owners.claim(self._fleet, self._partition, strangers) if strangers else {}
        left = self._register.left
        return Admission({asset: left.get(asset) for asset in strangers if asset not in elsewhere}, elsewhere)

    async def follow_up(self, admission: Admission, readings: Buffer) -> None:
        """Call once the step is committed."""
        if arrived := [asset for asset, saved in admission.new.items() if saved]:
            await self._owners.set_left(self._fleet, dict.fromkeys(arrived))
            self._log.info("assets have moved here with their state", count=len(arrived), first=arrived[0])
        if admission.elsewhere:
            await self._owners.set_wanted(self._fleet, self._to_ask_for(admission.elsewhere, readings))

    def _to_ask_for(self, elsewhere: Mapping[str, int], readings: Buffer) -> dict[str, float]:
        asked = {}
        for asset, at in zip(readings.asset.tolist(), readings.time.tolist(), strict=True):
            if asset in elsewhere:
                times = self._refused[asset] = [*self._refused.get(asset, ()), at][-_REFUSALS:]
                if len(times) == _REFUSALS and asset not in self._register.wanted:
                    asked[asset] = min(times)
        return asked

    async def claim_again(self) -> None:
        """Claims are lost if their topic is deleted."""
        if self._edition != self._owners.editions:
            self._edition, claims = self._owners.editions, self._register.claims
            if unclaimed := [asset for asset in self._processor.checkpoints.numbers if asset not in claims]:
                await self._owners.claim(self._fleet, self._partition, unclaimed)

    async def expire(self, seconds: float, unmerged: Buffer) -> list[str]:
        """Call only with no backlog, in which a silent asset's readings might just not have been reached."""
        waiting = set(unmerged.asset.tolist())
        silent = self._processor.checkpoints.silent_since(time.time() - seconds)
        if expired := [asset for asset in silent if asset not in waiting]:
            await self._owners.set_left(self._fleet, dict.fromkeys(self._register.left.keys() & expired))
            await self._drop(expired)
            self._log.info("expired idle assets", count=len(expired), first=expired[0])
        return expired

    async def hand_over(self, unmerged: Buffer) -> list[str]:
        """Answer those who have asked for an asset. Call only with no backlog."""
        processor, register, quiet_since = self._processor, self._register, time.time() - _QUIET_SECONDS
        ours = [asset for asset in register.wanted if register.owner(asset) == self._partition]
        if not ours:
            return []
        waiting = set(unmerged.asset.tolist())
        asked = {
            asset: register.wanted[asset]
            for asset in ours
            if asset not in waiting and processor.checkpoints.heard_at(asset) < quiet_since
        }
        asked = dict(islice(asked.items(), MOST_AT_ONCE))
        leaving = await self._compute(lambda: [it for it in asked if processor.engine.clock(it) < asked[it]])
        if leaving:
            await self._owners.set_left(self._fleet, await self._compute(processor.records_of, leaving))
            await self._drop(leaving)
            self._log.warning(
                "assets' readings now come on another partition: handing them over",
                count=len(leaving),
                first=leaving[0],
            )
        await self._owners.set_wanted(self._fleet, dict.fromkeys(asked))
        return leaving

    async def _drop(self, assets: Sequence[str]) -> None:
        await self._commit(await self._compute(self._processor.expire, assets))
        await self._owners.release(self._fleet, self._partition, assets)
