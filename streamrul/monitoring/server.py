"""The HTTP routes."""

import os
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import asynccontextmanager

import orjson
from aiohttp import web
from prometheus_client import generate_latest

from streamrul.config.http import HttpConfig
from streamrul.errors import InputError
from streamrul.monitoring import documents
from streamrul.monitoring.board import Board
from streamrul.monitoring.health import Health
from streamrul.monitoring.stream_metrics import StreamMetrics
from streamrul.records import Trace

TraceSource = Callable[[str, str], Awaitable[Trace | None]]


class Site:
    def __init__(
        self,
        config: HttpConfig,
        health: Health,
        boards: Mapping[str, Board],
        stream: StreamMetrics,
        traces: TraceSource,
    ) -> None:
        self._config, self._health, self._boards = config, health, boards
        self._stream, self._traces = stream, traces

    @asynccontextmanager
    async def listening(self) -> AsyncIterator[str]:
        application = web.Application()
        application.router.add_get("/healthz", self._healthz)
        application.router.add_get("/readyz", self._readyz)
        application.router.add_get("/metrics", self._metrics)
        application.router.add_get("/api/assets", self._assets)
        runner = web.AppRunner(application, access_log=None, shutdown_timeout=1.0)
        await runner.setup()
        host, port = self._config.address
        try:
            try:
                await web.TCPSite(runner, host, port).start()
            except OSError as error:
                cause = os.strerror(error.errno) if (error.errno or 0) > 0 else error.strerror or error
                raise InputError(f"http.listen: cannot listen on {self._config.listen}: {cause}") from None
            yield f"http://{f'[{host}]' if ':' in host else host}:{runner.addresses[0][1]}/"
        finally:
            await runner.cleanup()

    async def _healthz(self, request: web.Request) -> web.Response:
        return _probe(self._health.why_not_alive())

    async def _readyz(self, request: web.Request) -> web.Response:
        return _probe(self._health.why_not_ready())

    async def _metrics(self, request: web.Request) -> web.Response:
        return web.Response(body=generate_latest(self._stream), content_type="text/plain")

    async def _assets(self, request: web.Request) -> web.Response:
        query = request.query
        boards = [board for name, board in self._boards.items() if query.get("fleet", name) == name]
        listed = documents.asset_list(
            boards, query.get("search", ""), 0, int(query.get("limit", 50)), time.monotonic()
        )
        return web.Response(body=orjson.dumps(listed), content_type="application/json")


def _probe(problem: str | None) -> web.Response:
    return web.Response(status=503 if problem else 200, text=f"{problem or 'ok'}\n")
