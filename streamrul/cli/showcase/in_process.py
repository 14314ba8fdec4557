"""The demo without a broker: the daemon's engines and status page, in this process."""

from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager

import polars as pl

from streamrul.config.load import Config
from streamrul.engine.engine import Engine
from streamrul.engine.model import FleetModel
from streamrul.formats.output.json_lines import encode_updates
from streamrul.monitoring.monitor import Monitor
from streamrul.records import Trace
from streamrul_simulators.simulation import readings_of


class InProcess:
    def __init__(self, config: Config, models: Mapping[str, FleetModel]) -> None:
        self.directions = [f"Status page: http://{config.http.listen}/"]
        self._engines = {name: Engine(fleet, models[name]) for name, fleet in config.fleets.items()}
        self._monitor = Monitor(config)
        self._published: list[bytes] = []

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        self._monitor.traces = self._trace
        for engine in self._engines.values():
            self._monitor.set_model(engine)
        async with self._monitor.serving():
            self._monitor.set_ready(True)
            yield

    async def send(self, case: str, frame: pl.DataFrame) -> None:
        engine = self._engines[case]
        updates = engine.step(readings_of(frame, engine.fleet))
        self._monitor.observe(updates, len(frame))
        self._monitor.beat()
        self._published += encode_updates(updates)

    async def receive(self) -> list[bytes]:
        published, self._published = self._published, []
        return published

    async def _trace(self, fleet: str, asset: str) -> Trace | None:
        engine = self._engines[fleet]
        return engine.trace(asset, with_reasons=True) if asset in engine.assets else None
