"""The daemon: starts up, keeps a task running for each assigned partition, reloads, and stops."""

import asyncio
import contextlib
import gc
import signal
import time
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TypeVar

from streamrul.config.load import Config
from streamrul.daemon.compute_thread import ComputeThread
from streamrul.daemon.kafka.connection import (
    TRANSIENT,
    back_off,
    client_options,
    connect,
    describe,
    finish,
    kafka_of,
    raise_if_refused,
)
from streamrul.daemon.kafka.fetching import Fetcher
from streamrul.daemon.kafka.group import Membership
from streamrul.daemon.kafka.topics import Topics, check_compacted, ensure_topics
from streamrul.daemon.logs import Throttle, log
from streamrul.daemon.state.owners import Owners
from streamrul.daemon.supervisor import Supervisor
from streamrul.daemon.task import Shared
from streamrul.daemon.warm_up import warm_up
from streamrul.engine.engine import Engine
from streamrul.engine.model import FleetModel
from streamrul.errors import InputError
from streamrul.monitoring.monitor import Monitor
from streamrul.records import Trace
from streamrul.training.store import load_models

Result = TypeVar("Result")
_STOP_SECONDS = 20.0  # under the 30 that Kubernetes allows by default
_BEAT_SECONDS = 0.5


class Daemon:
    def __init__(self, config: Config, models_folder: Path | None = None) -> None:
        self._config, self._models_folder = config, models_folder
        self._kafka, self._topics = kafka_of(config), Topics.of(config)
        self._topics.check_names()
        self._options = client_options(self._kafka)
        self._loaded = self._load_models()
        self._compute, self._compiler = ComputeThread(), ComputeThread()
        self._throttle = Throttle()
        self._supervisors: dict[tuple[str, int], tuple[Supervisor, asyncio.Task[None]]] = {}
        self._stop, self._reload, self._changed = asyncio.Event(), asyncio.Event(), asyncio.Event()
        self.monitor = Monitor(config)
        self.monitor.traces = self._trace

    @property
    def is_computing(self) -> bool:
        """After `run`: a thread is still on a job, such as a compile, whose result nobody wants."""
        return self._compute.is_busy or self._compiler.is_busy

    def stop(self) -> None:
        self._stop.set()
        self._changed.set()

    def reload(self) -> None:
        self._reload.set()

    async def run_until_signalled(self) -> None:
        loop = asyncio.get_running_loop()
        loop.set_exception_handler(_report_unexpected)
        loop.add_signal_handler(signal.SIGTERM, self.stop)
        loop.add_signal_handler(signal.SIGINT, self.stop)
        loop.add_signal_handler(signal.SIGHUP, self.reload)
        await self.run()

    async def run(self) -> None:
        async with contextlib.AsyncExitStack() as stack:
            stack.callback(self._compute.close)
            stack.callback(self._compiler.close)
            await stack.enter_async_context(self.monitor.serving())
            log.info("starting", status_page=self.monitor.url, guarantee=self._kafka.guarantee)
            stack.push_async_callback(_cancel, asyncio.create_task(self._beat()))
            starting = asyncio.create_task(self._start(stack))
            stack.push_async_callback(_cancel, starting)
            if await self._unless_stopped(starting):
                shared = starting.result()
                helpers = [
                    asyncio.create_task(job) for job in (shared.membership.run(), self._reloads(shared))
                ]
                for helper in helpers:
                    stack.push_async_callback(_cancel, helper)
                stack.push_async_callback(self._stop_tasks, shared)
                await self._supervise(shared, helpers)
        log.info("stopped")

    async def _unless_stopped(self, task: asyncio.Task[Result]) -> bool:
        """Wait for the task, and say whether it ended first."""
        stopped = asyncio.create_task(self._stop.wait())
        await asyncio.wait([task, stopped], return_when=asyncio.FIRST_COMPLETED)
        await _cancel(stopped)
        if not task.done():
            await _cancel(task)
        return not task.cancelled()

    async def _beat(self) -> None:
        """Every wait for the broker ends by itself, so only this loop or a computation can be stuck."""
        while True:
            if self._compute.made_progress():
                self.monitor.beat()
            await asyncio.sleep(_BEAT_SECONDS)

    async def _start(self, stack: contextlib.AsyncExitStack) -> Shared:
        self.monitor.set_ready(False, "waiting for the broker")
        client = await self._retrying(lambda: connect(self._options))
        stack.push_async_callback(lambda: finish(client.close()))
        counts = await self._retrying(lambda: ensure_topics(client, self._topics))
        await check_compacted(client, self._topics)
        self.monitor.set_ready(False, "preparing the models")
        models = self._use(await self._warm_up(self._loaded))
        gc.freeze()  # the collector would walk Numba's and NumPy's objects again and again
        fetcher = Fetcher(client)
        owners = Owners(fetcher, self._options, self._topics.owners)
        stack.push_async_callback(owners.close)
        log.info("joining the group", group=self._kafka.group)
        return Shared(
            kafka=self._kafka,
            options=self._options,
            topics=self._topics,
            counts=counts,
            models=models,
            fetcher=fetcher,
            owners=owners,
            membership=Membership(self._kafka, self._options, self._topics, self._changed, client, counts),
            compute=self._compute,
            monitor=self.monitor,
            throttle=self._throttle,
        )

    async def _retrying(self, attempt: Callable[[], Awaitable[Result]]) -> Result:
        delays = back_off()
        while True:
            try:
                return await attempt()
            except TRANSIENT as error:
                raise_if_refused(error)
                self._throttle.warn(
                    ("unreachable",),
                    "cannot reach the broker; retrying. If it is up, check kafka.tls and kafka.sasl_*",
                    bootstrap=self._kafka.bootstrap,
                    cause=describe(error),
                )
                await asyncio.sleep(next(delays))

    def _load_models(self) -> dict[str, FleetModel]:
        return load_models(self._models_folder, self._config.fleets.values()) if self._models_folder else {}

    async def _warm_up(self, models: dict[str, FleetModel]) -> list[Engine]:
        engines = []
        for name, fleet in self._config.fleets.items():
            log.info("preparing the models; the first time, compiling them takes a minute or so", fleet=name)
            began = time.monotonic()
            engines.append(await self._compiler(warm_up, fleet, models.get(name)))
            model, seconds = engines[-1].model, round(time.monotonic() - began, 1)
            log.info("prepared", fleet=name, model=model.id, cold_start=model.is_cold, seconds=seconds)
        return engines

    def _use(self, engines: list[Engine]) -> dict[str, FleetModel]:
        for engine in engines:
            self.monitor.set_model(engine)
        return {engine.fleet.name: engine.model for engine in engines}

    async def _reloads(self, shared: Shared) -> None:
        while True:
            await self._reload.wait()
            self._reload.clear()
            try:
                if self._models_folder is None:
                    raise InputError("the daemon was started without --models")
                # A fleet that the folder has lost keeps what it has, rather than going cold.
                engines = await self._warm_up({**shared.models, **await self._compiler(self._load_models)})
            except Exception as error:  # whatever the folder holds, the old models must go on serving
                log.error("cannot load new models: the old ones go on serving", cause=str(error))
                self.monitor.reloaded(False)
            else:
                shared.models = self._use(engines)
                self.monitor.reloaded(True)

    async def _supervise(self, shared: Shared, helpers: list[asyncio.Task[None]]) -> None:
        assignments = 0
        while not self._stop.is_set():
            self._changed.clear()
            for task in (*helpers, *(task for _, task in self._supervisors.values())):
                if task.done():
                    task.result()
            if assignments != shared.membership.assignments:
                assignments = shared.membership.assignments
                if not await self._unless_stopped(assigning := asyncio.create_task(self._assign(shared))):
                    return
                assigning.result()
            reason = self._why_not_ready(shared)
            self.monitor.set_ready(not reason, reason)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_BEAT_SECONDS / 5 if reason else _BEAT_SECONDS):
                    await self._changed.wait()

    async def _assign(self, shared: Shared) -> None:
        assigned = shared.membership.assigned
        log.info("assigned", partitions=[f"{fleet}/{partition}" for fleet, partition in sorted(assigned)])
        await asyncio.gather(
            *(_cancel(self._supervisors.pop(key)[1]) for key in self._supervisors.keys() - assigned)
        )
        # A change in a topic's partitions also causes a rebalance.
        shared.counts = await self._retrying(lambda: ensure_topics(shared.fetcher.client, self._topics))
        for fleet, partition in sorted(assigned - self._supervisors.keys()):
            supervisor = Supervisor(shared, self._config.fleets[fleet], partition)
            self._supervisors[fleet, partition] = supervisor, asyncio.create_task(supervisor.run())

    def _why_not_ready(self, shared: Shared) -> str:
        if shared.fetcher.troubles or any(
            supervisor.is_stuck for supervisor, _ in self._supervisors.values()
        ):
            return "waiting for the broker"
        if not shared.membership.settled:
            return "joining the group"
        if not all(supervisor.is_serving for supervisor, _ in self._supervisors.values()):
            return "restoring state"
        return ""

    async def _stop_tasks(self, shared: Shared) -> None:
        """Saving only spares the next owner some recomputing, so it is given up where it cannot be done."""
        self.monitor.set_ready(False, "stopping")
        deadline = time.monotonic() + _STOP_SECONDS
        for supervisor, _ in self._supervisors.values():
            supervisor.stopping = True
        saving = [
            (supervisor, task) for supervisor, task in self._supervisors.values() if supervisor.is_serving
        ]
        while time.monotonic() < deadline and not shared.fetcher.troubles:
            if all(task.done() or supervisor.is_stuck for supervisor, task in saving):
                break
            await asyncio.sleep(0.02)
        await asyncio.gather(*(_cancel(task) for _, task in self._supervisors.values()))

    async def _trace(self, fleet: str, asset: str) -> Trace | None:
        for (name, _), (supervisor, _) in list(self._supervisors.items()):
            if name == fleet and (trace := await supervisor.trace(asset)):
                return trace
        return None


async def _cancel(task: asyncio.Task[Result]) -> None:
    task.cancel()
    await asyncio.gather(task, return_exceptions=True)


def _report_unexpected(loop: asyncio.AbstractEventLoop, context: dict[str, object]) -> None:
    """A client that was dropped leaves failed tasks behind, whose cause has been logged already."""
    if not isinstance(context.get("exception"), TRANSIENT):
        log.error(
            "unexpected trouble in the event loop",
            what=context["message"],
            cause=repr(context.get("exception")),
        )
