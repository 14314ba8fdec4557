"""Hand-made updates, and a monitor that can be asked over HTTP."""

import shutil
from contextlib import asynccontextmanager

import aiohttp
import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from streamrul.config.load import parse_config
from streamrul.engine.engine import Engine
from streamrul.monitoring.monitor import Monitor
from streamrul.records import Status, Updates

HOSTILE = "<img src=x onerror=\"document.title='owned'\">\n'q' \\ & ../#?é\t{{.}}"
MEMBERS = {"trend": {}, "twin": {"kind": "trend"}}
FLEETS = {
    "pumps": {"time_unit": "h", "horizons": [24, 0.5], "signals": {"wear": {"fails_above": 10}, "heat": {}}},
    "wings": {"time_unit": "cycles", "signals": {"depth": {"fails_above": 7}}},
}
needs_promtool = pytest.mark.skipif(not shutil.which("promtool"), reason="promtool is not installed")


def updates_of(fleet, medians, age=100.0, status=Status.DEGRADING, flags=0, life=0, finished=(), faults=0):
    """An update for each (asset, median RUL), whose p10 is half of that and whose p90 is double."""
    pairs = list(medians.items()) if isinstance(medians, dict) else medians
    count, horizons = len(pairs), tuple(FLEETS[fleet].get("horizons", ()))
    median = np.array([median for _, median in pairs], float)
    return Updates(
        fleet=fleet,
        unit=FLEETS[fleet]["time_unit"],
        model="abc123",
        member_names=tuple(MEMBERS),
        horizons=horizons,
        assets=[asset for asset, _ in pairs],
        source=np.arange(count),
        life=np.full(count, life),
        seq=np.zeros(count, int),
        time=np.full(count, age),
        stamped=np.zeros(count, bool),
        age=np.full(count, age),
        status=np.full(count, status),
        flags=np.full(count, flags),
        indicator=np.zeros(count),
        mean=median,
        quantiles=median[:, None] * [0.4, 0.5, 0.75, 1, 1.5, 2, 3],
        p_fail=np.tile([0.3, 0.1][: len(horizons)], (count, 1)),
        member_quantiles=np.zeros((count, 2, 9)),
        member_rul=np.zeros((count, 2)),
        weights=np.tile([0.75, 0.25], (count, 1)),
        bias=np.zeros((count, 2)),
        elapsed=np.full(count, age),
        signal_names=tuple(FLEETS[fleet]["signals"]),
        faults=np.full((count, len(FLEETS[fleet]["signals"])), faults, np.int8),
        finished=list(finished),
    )


class Watched:
    def __init__(self, config, monitor, session):
        self.config, self.monitor, self._session = config, monitor, session
        self.engines = {name: Engine(fleet) for name, fleet in config.fleets.items()}
        for engine in self.engines.values():
            monitor.set_model(engine)

    def show(self, fleet, medians, **options):
        updates = updates_of(fleet, medians, **options)
        self.monitor.observe(updates, len(updates), 0.02)

    async def text(self, route, **query):
        async with self._session.get(self.monitor.url + route, params=query) as response:
            return response.status, await response.text()

    async def json(self, route, **query):
        async with self._session.get(self.monitor.url + route, params=query) as response:
            return await response.json()

    async def order(self, **query):
        return [entry["asset"] for entry in (await self.json("api/assets", **query))["assets"]]

    async def series(self, name, by="asset", **wanted):
        """A metric's values, keyed by one of its labels."""
        families = text_string_to_metric_families((await self.text("metrics"))[1])
        return {
            sample.labels.get(by): sample.value
            for family in families
            for sample in family.samples
            if sample.name == f"streamrul_{name}" and wanted.items() <= sample.labels.items()
        }


@asynccontextmanager
async def watching(topics=(), **http):
    shared = {"topics": topics} if topics else {}
    fleets = {name: fleet | shared | {"members": MEMBERS} for name, fleet in FLEETS.items()}
    config = parse_config({"http": {"listen": "127.0.0.1:0", **http}, "fleets": fleets})
    monitor = Monitor(config)
    async with monitor.serving(), aiohttp.ClientSession() as session:
        yield Watched(config, monitor, session)
