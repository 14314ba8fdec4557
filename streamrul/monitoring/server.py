"""The HTTP routes. Work that grows with the fleet is done on copies, in a thread beside the event loop."""

import asyncio
import math
import os
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass
from importlib import resources

import orjson
from aiohttp import web
from prometheus_client import Metric, generate_latest

from streamrul.advice.plan import PERIODS
from streamrul.config.http import HttpConfig
from streamrul.errors import InputError
from streamrul.monitoring import documents, plans
from streamrul.monitoring.access import Access
from streamrul.monitoring.board import Board
from streamrul.monitoring.fleet_metrics import fleet_metrics
from streamrul.monitoring.health import Health
from streamrul.monitoring.stream_metrics import StreamMetrics
from streamrul.monitoring.view import FLAGS, FleetView
from streamrul.records import LARGEST_VALUE, Trace

TraceSource = Callable[[str, str], Awaitable[Trace | None]]

_FILES = {
    "/": ("status.html", "text/html"),
    "/static/status.css": ("status.css", "text/css"),
    "/static/status.js": ("status.js", "text/javascript"),
    "/static/charts.js": ("charts.js", "text/javascript"),
    "/static/plan.js": ("plan.js", "text/javascript"),
    "/static/text.js": ("text.js", "text/javascript"),
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; base-uri 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}
_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_MOST_LISTED, _MOST_PERIODS = 1000, 60
_SHEETS = {"/api/plan.csv": plans.assets_csv, "/api/plan-periods.csv": plans.periods_csv}
_TRACE_PATIENCE = 5.0  # seconds; the engine may be busy restoring or compiling


@dataclass
class _Collected:
    families: list[Metric]

    def collect(self) -> Iterable[Metric]:
        return self.families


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
        self._access = Access(config)
        self._turn = asyncio.Lock()  # one set of copies and one busy thread, however many ask

    @asynccontextmanager
    async def listening(self) -> AsyncIterator[str]:
        """Gives the address of the status page."""
        runner = web.AppRunner(self._application(), access_log=None, shutdown_timeout=1.0)
        await runner.setup()
        host, port = self._config.address
        try:
            try:
                await web.TCPSite(runner, host, port, ssl_context=self._access.tls).start()
            except OSError as error:
                cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
                raise InputError(
                    f"http.listen: cannot listen on {self._config.listen}: {cause or error}"
                ) from None
            scheme = "https" if self._access.tls else "http"
            yield f"{scheme}://{f'[{host}]' if ':' in host else host}:{runner.addresses[0][1]}/"
        finally:
            await runner.cleanup()

    def _application(self) -> web.Application:
        application = web.Application(middlewares=[self._access.guard])
        application.add_routes(
            [
                web.get("/healthz", self._healthz),
                web.get("/readyz", self._readyz),
                web.get("/metrics", self._metrics),
                web.get("/api/fleets", self._fleets),
                web.get("/api/assets", self._assets),
                web.get("/api/asset", self._asset),
                web.get("/api/plan", self._plan),
                *(web.get(path, self._plan_sheet) for path in _SHEETS),
                *(web.get(path, _file) for path in _FILES),
            ]
        )
        application.on_response_prepare.append(_add_headers)
        return application

    async def _healthz(self, request: web.Request) -> web.Response:
        return _probe(self._health.why_not_alive())

    async def _readyz(self, request: web.Request) -> web.Response:
        return _probe(self._health.why_not_ready())

    async def _metrics(self, request: web.Request) -> web.Response:
        stream, most = list(self._stream.collect()), self._config.metric_assets
        body = await self._render(
            self._boards.values(),
            lambda views: generate_latest(_Collected(stream + fleet_metrics(views, most))),
        )
        return web.Response(body=body, headers={"Content-Type": _METRICS_TYPE})

    async def _fleets(self, request: web.Request) -> web.Response:
        problem = self._health.why_not_ready()
        readiness = {"ready": problem is None, "reason": problem}
        return await self._json(self._boards.values(), lambda views: readiness | documents.fleet_list(views))

    async def _assets(self, request: web.Request) -> web.Response:
        boards = self._chosen_boards(request)
        search, flag = request.query.get("search", ""), request.query.get("flag", "")
        if flag and flag not in FLAGS:
            raise _refusal(web.HTTPBadRequest, f"flag must be one of {', '.join(FLAGS)}")
        offset, limit = _number(request, "offset", 0, 10**9), _number(request, "limit", 50, _MOST_LISTED)
        return await self._json(
            boards, lambda views: documents.asset_list(views, search, FLAGS.get(flag), offset, limit)
        )

    async def _asset(self, request: web.Request) -> web.Response:
        board, asset, trace = self._board(request), _required(request, "asset"), None
        if asset in board:
            try:
                trace = await asyncio.wait_for(self._traces(board.fleet.name, asset), _TRACE_PATIENCE)
            except TimeoutError:
                trace = None

        def detail(views: list[FleetView]) -> documents.Document:
            if asset not in views[0].names:
                raise _refusal(web.HTTPNotFound, f"this daemon holds no asset {asset!r} in that fleet")
            return documents.asset_detail(views[0], asset, trace) | documents.parts(views[1:], asset)

        topics = set(board.fleet.topics)
        parts = [other for other in self._boards.values() if topics & set(other.fleet.topics)]
        return await self._json([board, *(parts if len(parts) > 1 else ())], detail)

    async def _plan(self, request: web.Request) -> web.Response:
        limit = _number(request, "limit", 50, _MOST_LISTED)
        body = await self._render_plans(request, lambda made: plans.plans_json(made, limit))
        return web.Response(body=body, content_type="application/json")

    async def _plan_sheet(self, request: web.Request) -> web.Response:
        body = await self._render_plans(request, _SHEETS[request.path])
        saved_as = {"Content-Disposition": f'attachment; filename="{request.path.removeprefix("/api/")}"'}
        return web.Response(body=body, content_type="text/csv", charset="utf-8", headers=saved_as)

    async def _render_plans(self, request: web.Request, render: Callable[[plans.Plans], bytes]) -> bytes:
        boards = [board for board in self._chosen_boards(request) if board.fleet.maintenance]
        if not boards:
            raise _refusal(web.HTTPNotFound, "a plan needs `maintenance` in the fleet's config")
        period, periods = _length(request, "period"), _number(request, "periods", PERIODS, _MOST_PERIODS)
        return await self._render(
            boards,
            lambda views: render([(view, plan) for view in views if (plan := view.plan(period, periods))]),
        )

    def _chosen_boards(self, request: web.Request) -> Iterable[Board]:
        return [self._board(request)] if request.query.get("fleet") else self._boards.values()

    def _board(self, request: web.Request) -> Board:
        fleet = _required(request, "fleet")
        if fleet not in self._boards:
            raise _refusal(web.HTTPNotFound, f"no fleet {fleet!r}; choose from {', '.join(self._boards)}")
        return self._boards[fleet]

    async def _json(
        self, boards: Iterable[Board], describe: Callable[[list[FleetView]], documents.Document]
    ) -> web.Response:
        body = await self._render(boards, lambda views: orjson.dumps(describe(views)))
        return web.Response(body=body, content_type="application/json")

    async def _render(self, boards: Iterable[Board], render: Callable[[list[FleetView]], bytes]) -> bytes:
        async with self._turn:
            return await asyncio.to_thread(render, [board.view() for board in boards])


async def _file(request: web.Request) -> web.Response:
    name, content_type = _FILES[request.path]
    body = resources.files("streamrul.monitoring").joinpath(name).read_bytes()
    return web.Response(body=body, content_type=content_type, charset="utf-8")


async def _add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)


def _probe(problem: str | None) -> web.Response:
    return web.Response(status=503 if problem else 200, text=f"{problem or 'ok'}\n")


def _required(request: web.Request, name: str) -> str:
    if name not in request.query:
        raise _refusal(web.HTTPBadRequest, f"the query needs {name}")
    return request.query[name]


def _number(request: web.Request, name: str, default: int, most: int) -> int:
    text = request.query.get(name, str(default))
    if not (text.isdecimal() and len(text) < 20 and int(text) <= most):
        raise _refusal(web.HTTPBadRequest, f"{name} must be a whole number from 0 to {most}")
    return int(text)


def _length(request: web.Request, name: str) -> float | None:
    if not request.query.get(name):
        return None
    try:
        length = float(request.query[name])
    except ValueError:
        length = math.nan
    if not 0.0 < length < LARGEST_VALUE:
        raise _refusal(web.HTTPBadRequest, f"{name} must be a number above 0, in the fleet's time unit")
    return length


def _refusal(kind: type[web.HTTPClientError], cause: str) -> web.HTTPClientError:
    return kind(text=orjson.dumps({"error": cause}).decode(), content_type="application/json")
