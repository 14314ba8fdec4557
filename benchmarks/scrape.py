"""What monitoring costs: python -m benchmarks.scrape [--assets N]

CPU time of each route, of the part of it that holds the event loop, and of recording an update.
"""

import argparse
import asyncio
import time
from dataclasses import replace
from statistics import median

import aiohttp
import numpy as np

from streamrul.config.load import parse_config
from streamrul.engine.engine import Engine
from streamrul.monitoring.monitor import Monitor
from streamrul.records import Readings, Updates

ROUTES = ("metrics", "api/fleets", "api/assets", "api/assets?search=77", "api/asset?fleet=f&asset=asset-777")
MEMBERS = {name: {"kind": "trend"} for name in ("first", "second", "third", "fourth")}
BATCH = 1000


def batches(engine: Engine, assets: int) -> list[Updates]:
    """One real batch, renamed and rescaled to stand for a whole fleet."""
    random, names = np.random.default_rng(0), [f"asset-{number}" for number in range(BATCH)]
    for step in range(20):
        wear = random.normal(0.1 * step, 0.02, (BATCH, 1))
        real = engine.step(Readings.of(names, np.full(BATCH, step), wear))
    order = random.permutation(assets // BATCH * BATCH).reshape(-1, BATCH)
    return [
        replace(
            real,
            assets=[f"asset-{number}" for number in numbers],
            quantiles=real.quantiles * random.random((BATCH, 1)),
            weights=random.dirichlet(np.ones(len(MEMBERS)), BATCH),
        )
        for numbers in order
    ]


async def measure(assets: int) -> None:
    fleet = {"time_unit": "h", "horizons": [24, 168], "signals": {"wear": {"fails_above": 10}}}
    config = parse_config({"http": {"listen": "127.0.0.1:0"}, "fleets": {"f": fleet | {"members": MEMBERS}}})
    monitor, engine = Monitor(config), Engine(config.fleet())
    monitor.set_model(engine)
    stream, passes = batches(engine, assets), []
    for _ in range(9):
        start = time.process_time()
        for updates in stream:
            monitor.observe(updates, BATCH, 0.1)
        passes.append((time.process_time() - start) / (len(stream) * BATCH))
    print(f"{len(stream) * BATCH:,} assets; recording an update: {1e6 * median(passes):.2f} µs")
    async with monitor.serving(), aiohttp.ClientSession(raise_for_status=True) as session:
        for route in ROUTES:
            whole, on_loop = [], []
            for _ in range(9):
                start, loop_start = time.process_time(), time.thread_time()
                async with session.get(monitor.url + route) as response:
                    size = len(await response.read())
                whole.append(time.process_time() - start)
                on_loop.append(time.thread_time() - loop_start)
            print(
                f"/{route:36} {1e3 * median(whole):5.0f} ms, "
                f"{1e3 * median(on_loop):3.0f} ms of it on the event loop, {size:,} bytes"
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--assets", type=int, default=100_000)
    asyncio.run(measure(max(parser.parse_args().assets, BATCH)))
