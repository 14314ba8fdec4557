"""The daemon's one door to everything that operators see."""

import asyncio
from collections.abc import AsyncIterator, Iterable, Mapping, Sequence
from contextlib import asynccontextmanager

from streamrul.config.load import Config
from streamrul.engine.engine import Engine
from streamrul.monitoring.board import Board
from streamrul.monitoring.health import Health, Hindrance
from streamrul.monitoring.server import Site, TraceSource
from streamrul.monitoring.stream_metrics import StreamMetrics
from streamrul.records import Trace, Updates


class Monitor:
    """Metrics, probes and the status page. Call it on the event loop only; no method blocks or awaits.

    Set `traces` to an async callable `(fleet, asset) -> Trace | None` for the page's charts.
    """

    def __init__(self, config: Config) -> None:
        self.traces: TraceSource | None = None
        self.url = ""  # the status page's address, once serving; `listen` may ask for any free port with 0
        self._http = config.http
        self._health = Health(config.http.stall_timeout)
        self._boards = {name: Board(fleet) for name, fleet in config.fleets.items()}
        self._stream = StreamMetrics(config.fleets, self._health)

    @asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        """Answer HTTP on `http.listen`. Raises `InputError` where that address cannot be used."""
        site = Site(self._http, self._health, self._boards, self._stream, self._trace)
        async with site.listening() as self.url:
            scoring = [asyncio.create_task(board.scorekeeper.run()) for board in self._boards.values()]
            try:
                yield
            finally:
                for task in scoring:
                    task.cancel()

    def set_ready(self, ready: bool, reason: str = "") -> None:
        """What /readyz answers. The reason is shown to whoever asks, so it must hold no secret."""
        self._health.ready, self._health.reason = ready, reason

    def set_hindrances(self, hindrances: Sequence[Hindrance]) -> None:
        """All that keeps partitions from being served now. With none, the daemon is ready."""
        self.set_ready(not hindrances, "; ".join(map(str, hindrances)))
        self._stream.set_hindrances(hindrances)

    def beat(self) -> None:
        """Call at each turn of the main loop, also when idle or retrying: /healthz fails when beats stop."""
        self._health.beat()

    def set_model(self, engine: Engine) -> None:
        """Call for each fleet before its first `observe`, and again after a reload."""
        self._boards[engine.fleet.name].set_model(engine.model, engine.indicator)

    def observe(self, updates: Updates, readings_count: int, latency: float | None = None) -> None:
        """Call once `updates` are committed, and never for updates recomputed in a recovery.

        `latency` is the seconds from the arrival of the batch's first reading to the commit. This counts
        `updates.duplicates`, but not `updates.rejections`: pass those to `reject`.
        """
        self._stream.count(updates, readings_count, latency)
        self._boards[updates.fleet].observe(updates)

    def reject(self, fleet: str, reason: str, count: int = 1) -> None:
        """Count dead letters. The reason becomes a label: use a short code, never a message's text."""
        self._stream.rejected.labels(fleet, reason).inc(count)

    def set_lag(self, topic: str, partition: int, lag: int | None, fleet: str = "") -> None:
        """Messages still to be read from a partition; None once it is no longer ours."""
        self._stream.set_lag(topic, partition, lag, fleet)

    def checkpointed(self, state_bytes: int) -> None:
        """Call after a commit that saved assets' state, with the bytes that it took."""
        self._stream.checkpointed(state_bytes)

    def reloaded(self, succeeded: bool) -> None:
        """Call after each attempt to load new models."""
        self._stream.reloaded(succeeded)

    def forget(self, fleet: str, assets: Iterable[str]) -> None:
        """Drop assets that expired or moved to another daemon. Unknown ones are passed over."""
        self._boards[fleet].forget(list(assets))

    def show_restored(self, fleet: str, traces: Mapping[str, Trace]) -> None:
        """List assets before their next reading, from `Engine.trace`. Give it a few thousand at a time."""
        self._boards[fleet].restore(traces)

    async def _trace(self, fleet: str, asset: str) -> Trace | None:
        return await self.traces(fleet, asset) if self.traces else None
