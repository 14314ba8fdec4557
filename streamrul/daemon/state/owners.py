"""Which partition each asset lives on, agreed among all daemons of a group.

Before a partition takes on a new asset it appends a claim to one shared log, and the earliest claim wins.
So an asset that producers spread over two partitions has one history, whichever daemons those are on.

Format 1: the key is the JSON array [fleet, asset, partition] and the value is b"1". A tombstone withdraws it.
"""

import asyncio
import contextlib
from collections import defaultdict
from collections.abc import Sequence

import orjson

from streamrul.daemon.kafka.batches import Packer
from streamrul.daemon.kafka.fetching import Cursor, Fetcher
from streamrul.daemon.kafka.writing import Writer

_CLAIMED = b"1"
_AT_A_TIME = 4096


class Owners:
    def __init__(self, fetcher: Fetcher, writer: Writer, topic: str) -> None:
        self._cursor = Cursor(fetcher, topic, 0)
        self._writer = writer
        self._claims: dict[str, dict[str, tuple[int, ...]]] = defaultdict(dict)  # by fleet and asset
        self._turn = asyncio.Lock()

    async def claim(self, fleet: str, partition: int, assets: Sequence[str]) -> dict[str, int]:
        """Those of the assets that belong to another partition, and which."""
        async with self._turn:
            await self._catch_up(0)
            claims = self._claims[fleet]
            await self._write(fleet, partition, [asset for asset in assets if asset not in claims], _CLAIMED)
            owners = {asset: claims.get(asset, (partition,))[0] for asset in assets}
            elsewhere = {asset: owner for asset, owner in owners.items() if owner != partition}
            await self._write(
                fleet, partition, [asset for asset in elsewhere if partition in claims[asset]], None
            )
            return elsewhere

    async def release(self, fleet: str, partition: int, assets: Sequence[str]) -> None:
        async with self._turn:
            await self._write(fleet, partition, assets, None)

    async def _write(self, fleet: str, partition: int, assets: Sequence[str], value: bytes | None) -> None:
        if not assets:
            return
        keys = [orjson.dumps([fleet, asset, partition]) for asset in assets]
        parcels = Packer("none", False).pack(self._cursor.partition, keys, [value] * len(keys))
        offsets = await self._writer.send(parcels)
        await self._catch_up(offsets[-1] + parcels[-1].records)

    async def _catch_up(self, at_least: int) -> None:
        while True:
            messages = await self._cursor.read(_AT_A_TIME)
            for key, value in zip(messages.keys, messages.values, strict=True):
                with contextlib.suppress(ValueError, TypeError):  # not a claim
                    self._note(*orjson.loads(key), claimed=value is not None)
            if self._cursor.drained and self._cursor.position >= at_least:
                return
            await asyncio.sleep(0.01 if self._cursor.drained else 0)

    def _note(self, fleet: str, asset: str, partition: int, *, claimed: bool) -> None:
        claims = self._claims[fleet].pop(asset, ())
        if not claimed:
            claims = tuple(other for other in claims if other != partition)
        elif partition not in claims:
            claims = (*claims, partition)
        if claims:
            self._claims[fleet][asset] = claims
