"""Which partition each asset lives on, agreed among all daemons of a group.

Before a partition takes on a new asset it appends a claim to one shared log, and the earliest claim wins.
So an asset that producers spread over two partitions has one history, whichever daemons those are on.

Format 1. Each key is a JSON array, and a tombstone withdraws its record. Other keys are passed over.

- [fleet, asset, partition]: a claim. The value is b"1".
- ["wanted", [fleet, asset]]: another partition has been getting its readings since this time, a JSON number.
- ["left", [fleet, asset]]: its record from the state topic, for the next partition that takes it on.
"""

import asyncio
import contextlib
from collections import defaultdict
from collections.abc import AsyncIterator, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import orjson

from streamrul.daemon.kafka.batches import Packer
from streamrul.daemon.kafka.fetching import Cursor, Fetcher
from streamrul.daemon.kafka.writing import Writer
from streamrul.daemon.state import changelog
from streamrul.daemon.state.changelog import SavedAsset
from streamrul.daemon.unserved import waiting

_CLAIMED = b"1"
_WANTED, _LEFT = "wanted", "left"
_AT_A_TIME = 4096


@dataclass
class Register:
    """One fleet's records, by asset."""

    claims: dict[str, tuple[int, ...]] = field(default_factory=dict)  # earliest first
    wanted: dict[str, float] = field(default_factory=dict)
    left: dict[str, SavedAsset] = field(default_factory=dict)

    def owner(self, asset: str) -> int | None:
        return self.claims[asset][0] if asset in self.claims else None


class Owners:
    def __init__(self, fetcher: Fetcher, writer: Writer, topic: str) -> None:
        self.fleets: dict[str, Register] = defaultdict(Register)
        self.editions = 0  # of the log that have been read to their end: more than one if it was made anew
        self._is_read = False
        self._cursor = Cursor(fetcher, topic, 0)
        self._writer = writer
        self._turn = asyncio.Lock()

    async def catch_up(self) -> None:
        async with self._taking_turn():
            await self._catch_up(0)

    async def claim(self, fleet: str, partition: int, assets: Sequence[str]) -> dict[str, int]:
        """Those of the assets that belong to another partition, and which."""
        async with self._taking_turn():
            await self._catch_up(0)
            unclaimed = [asset for asset in assets if asset not in self.fleets[fleet].claims]
            await self._write(_claims(fleet, partition, unclaimed, _CLAIMED))
            claims = self.fleets[fleet].claims
            owners = {asset: claims.get(asset, (partition,))[0] for asset in assets}
            elsewhere = {asset: owner for asset, owner in owners.items() if owner != partition}
            lost = [asset for asset in elsewhere if partition in claims[asset]]
            await self._write(_claims(fleet, partition, lost, None))
            return elsewhere

    async def release(self, fleet: str, partition: int, assets: Sequence[str]) -> None:
        async with self._taking_turn():
            await self._write(_claims(fleet, partition, assets, None))

    async def set_wanted(self, fleet: str, since: Mapping[str, float | None]) -> None:
        values = {asset: None if time is None else orjson.dumps(time) for asset, time in since.items()}
        await self._set(_WANTED, fleet, values)

    async def set_left(self, fleet: str, records: Mapping[str, bytes | None]) -> None:
        await self._set(_LEFT, fleet, records)

    async def _set(self, kind: str, fleet: str, values: Mapping[str, bytes | None]) -> None:
        if values:
            async with self._taking_turn():
                await self._write({orjson.dumps([kind, [fleet, asset]]): it for asset, it in values.items()})

    @contextlib.asynccontextmanager
    async def _taking_turn(self) -> AsyncIterator[None]:
        with waiting("broker", f"waiting for the broker to serve topic {self._cursor.partition.topic!r}"):
            async with self._turn:
                yield

    async def _write(self, records: Mapping[bytes, bytes | None]) -> None:
        if records:
            parcels = Packer("none", False).pack(
                self._cursor.partition, list(records), list(records.values())
            )
            offsets = await self._writer.send(parcels)
            await self._catch_up(offsets[-1] + parcels[-1].records)

    async def _catch_up(self, at_least: int) -> None:
        cursor = self._cursor
        while True:
            messages = await cursor.read(_AT_A_TIME)
            jump, cursor.jump = cursor.jump, None
            if jump and jump.is_anew:
                self.fleets.clear()
                self._is_read, at_least = False, 0
            for message in messages.records:
                with contextlib.suppress(ValueError, TypeError):  # not one of ours
                    self._note(orjson.loads(message.key or b""), message.value)
            if cursor.drained and cursor.position >= at_least:
                self.editions, self._is_read = self.editions + (not self._is_read), True
                return
            await asyncio.sleep(0.01 if cursor.drained else 0)

    def _note(self, key: Any, value: bytes | None) -> None:
        match key:
            case [str(fleet), str(asset), int(partition)]:
                claims = self.fleets[fleet].claims.pop(asset, ())
                if value is None:
                    claims = tuple(other for other in claims if other != partition)
                elif partition not in claims:
                    claims = (*claims, partition)
                if claims:
                    self.fleets[fleet].claims[asset] = claims
            case [kind, [str(fleet), str(asset)]] if kind == _WANTED:
                self.fleets[fleet].wanted.pop(asset, None)
                if value is not None:
                    self.fleets[fleet].wanted[asset] = float(value)
            case [kind, [str(fleet), str(asset)]] if kind == _LEFT:
                self.fleets[fleet].left.pop(asset, None)
                if value is not None:
                    changelog.token_of(changelog.ASSET, value)
                    self.fleets[fleet].left[asset] = changelog.decode_asset(value)


def _claims(
    fleet: str, partition: int, assets: Iterable[str], value: bytes | None
) -> dict[bytes, bytes | None]:
    return {orjson.dumps([fleet, asset, partition]): value for asset in assets}
