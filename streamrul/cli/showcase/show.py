"""The demo from start to end."""

import asyncio
import logging
import signal
import socket
import sys
import time
import tomllib
from collections.abc import Callable, Coroutine, Sequence
from contextlib import suppress
from typing import Any

from rich.console import Console, Group
from rich.live import Live

from streamrul.cli.progress import progress_bar
from streamrul.cli.showcase.feed import ASSETS, Feed
from streamrul.cli.showcase.fleets import FLEETS, compile_the_rest, fit_models, fleet_tables
from streamrul.cli.showcase.in_process import InProcess
from streamrul.cli.showcase.table import Latest
from streamrul.cli.showcase.through_kafka import ThroughKafka, deployment
from streamrul.compiled.second_core import compile_alongside
from streamrul.config.load import Config, parse_config
from streamrul.daemon.kafka.local_broker import LocalBroker, free_port
from streamrul.engine.engine import Engine
from streamrul.formats.output.json_lines import encode_updates
from streamrul_simulators.simulation import readings_of

Pipeline = InProcess | ThroughKafka

_KAFKA_PORT, _HTTP_PORT = 9092, 9464
_FRAME, _SECONDS_BETWEEN_LINES, _SECONDS_TO_CLOSE = 0.25, 3.0, 2.0
_LINES_BESIDES_ASSETS, _FIRST_ASSETS = 8, 3
_DECISION = "At the next chance, with a failure ten times as dear as a planned replacement:"


class Interruption:
    """Ends the demo at once while there is nothing to clean up, and in good order after that."""

    def __init__(self) -> None:
        self.happened, self.at_once = False, True
        for name in ("SIGINT", "SIGTERM", "SIGHUP"):
            if hasattr(signal, name):
                signal.signal(getattr(signal, name), self._note)

    def check(self) -> None:
        if self.happened and self.at_once:
            raise KeyboardInterrupt

    def _note(self, *_: object) -> None:
        self.happened = True
        self.check()


def show(duration: float | None) -> None:
    interruption = Interruption()
    with_broker = LocalBroker.available()
    if not with_broker:
        _say("No broker is installed, so the demo runs in process. For Kafka, install streamrul[broker].")
    tables = tomllib.loads(fleet_tables())
    fleets = parse_config(tables)
    compile_alongside(lambda: compile_the_rest(fleets))
    _first_look(fleets)
    _say("Fitting five fleets on simulated histories.")
    with progress_bar() as progress:

        def tell(what: str, share: float) -> None:
            interruption.check()  # the compiler can swallow a signal's exception
            progress(what, share)

        models = fit_models(fleets, tell)
    feeds = [Feed(fleet) for fleet in FLEETS]
    config = parse_config(tables | {"http": {"listen": f"127.0.0.1:{_port_or_another(_HTTP_PORT)}"}})

    interruption.at_once, latest = False, Latest(feeds)
    if with_broker:
        _say("Starting a local Kafka-protocol broker and the daemon.")
        logging.getLogger("aiokafka").setLevel(logging.CRITICAL)  # what matters comes back as an exception
        with deployment(config, models, _port_or_another(_KAFKA_PORT)) as pipeline:
            asyncio.run(_until(interruption, _stream(pipeline, feeds, latest, duration)))
    else:
        asyncio.run(_until(interruption, _stream(InProcess(config, models), feeds, latest, duration)))
    if latest.has_every_asset:
        with suppress(OSError):  # the terminal may have gone
            print("", _DECISION, *latest.decisions(), sep="\n", flush=True)
    _say("The demo has ended; nothing is left running.")


def _first_look(config: Config) -> None:
    """A cold start needs few kernels and no fit, so on a first run it comes long before the rest."""
    _say("First, one fleet with no history, from its threshold alone.")
    feed, fleet = Feed(FLEETS[0]), config.fleet(FLEETS[0].case)
    latest, frame = Latest([feed]), feed.due(0.0)
    assert frame is not None
    latest.note(encode_updates(Engine(fleet).step(readings_of(frame, fleet))))
    print(*latest.lines(_FIRST_ASSETS), sep="\n", flush=True)


async def _until(interruption: Interruption, work: Coroutine[Any, Any, None]) -> None:
    task = asyncio.create_task(work)
    while not task.done() and not interruption.happened:
        await asyncio.wait([task], timeout=0.1)
    if not interruption.happened:
        return task.result()
    # Ctrl-C reaches the broker too, and its clients would wait for it for ever.
    while not task.done():
        task.cancel()
        await asyncio.wait([task], timeout=_SECONDS_TO_CLOSE)
    with suppress(asyncio.CancelledError):
        task.exception()


async def _stream(pipeline: Pipeline, feeds: Sequence[Feed], latest: Latest, duration: float | None) -> None:
    async def advance(seconds: float) -> None:
        for feed in feeds:
            if (frame := feed.due(seconds)) is not None:
                await pipeline.send(feed.case, frame)
        await asyncio.sleep(_FRAME)
        latest.note(await pipeline.receive())

    async def play(draw: Callable[[], None], every: float) -> None:
        began, drawn = time.monotonic(), -every
        while (seconds := time.monotonic() - began) < (duration or float("inf")):
            if seconds - drawn >= every:
                draw()
                drawn = seconds
            await advance(seconds)
        draw()

    def summary() -> str:
        return f"{latest.count:,} updates for {ASSETS * len(feeds)} assets. Ctrl-C ends the demo."

    async with pipeline.running():
        _say("Waiting for the first updates.")
        while not latest.has_every_asset:
            await advance(0.0)
        console = Console(markup=False, highlight=False)
        if not console.is_terminal or console.is_dumb_terminal:
            print(*pipeline.directions, sep="\n")
            await play(
                lambda: print("", summary(), *latest.lines(2), sep="\n", flush=True), _SECONDS_BETWEEN_LINES
            )
            return
        with Live(console=console, auto_refresh=False) as live:

            def draw() -> None:
                table = latest.table(
                    max((console.height - _LINES_BESIDES_ASSETS) // len(feeds), 1), console.width
                )
                live.update(Group("", table, "", *pipeline.directions, summary()), refresh=True)

            await play(draw, _FRAME)


def _port_or_another(usual: int) -> int:
    with socket.socket() as probe:
        if sys.platform == "linux":  # only there does this option still refuse a port in use
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind(("127.0.0.1", usual))
        except OSError:
            return free_port()
    return usual


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
