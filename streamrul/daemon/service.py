"""The daemon: starts up, keeps a task running for each assigned partition, reloads, and stops."""

import asyncio
import contextlib
import gc
import signal
import time
from collections.abc import Awaitable, Callable, Coroutine
from pathlib import Path
from typing import TypeVar

from streamrul.config.load import Config
from streamrul.daemon.compute_thread import ComputeThread
from streamrul.daemon.kafka.client import connect
from streamrul.daemon.kafka.connection import (
    TRANSIENT,
    back_off,
    describe,
    kafka_of,
    raise_if_refused,
)
from streamrul.daemon.kafka.fetching import Fetcher
from streamrul.daemon.kafka.group import Membership
from streamrul.daemon.kafka.security import client_options
from streamrul.daemon.kafka.topics import Topics, UnequalPartitions
from streamrul.daemon.kafka.upkeep import Upkeep
from streamrul.daemon.kafka.watch import Watch
from streamrul.daemon.kafka.writing import Writer
from streamrul.daemon.logs import Throttle, log
from streamrul.daemon.state.owners import Owners
from streamrul.daemon.supervisor import Supervisor
from streamrul.daemon.task import Shared
from streamrul.daemon.unserved import Unserved, Wait, waiting
from streamrul.daemon.warm_up import compile_plumbing, warm_up
from streamrul.engine.engine import Engine
from streamrul.engine.model import FleetModel
from streamrul.errors import InputError
from streamrul.formats.messages.schemas.unpacking import schemas_of
from streamrul.monitoring.monitor import Monitor
from streamrul.records import Trace
from streamrul.training.store import load_models

Result = TypeVar("Result")
_STOP_SECONDS = 20.0  # under the 30 that Kubernetes allows by default
_GROWING_SECONDS = 30.0  # for whoever adds partitions to get round to each of a fleet's topics
_BEAT_SECONDS = 0.5
_UPKEEP_SECONDS = 5.0
_UNREACHABLE = "cannot reach the broker; retrying. If it is up, check kafka.tls and kafka.sasl_*"
_UNPREPARED = "cannot prepare the topics; retrying"


class Daemon:
    def __init__(self, config: Config, models_folder: Path | None = None) -> None:
        self._config, self._models_folder = config, models_folder
        self._kafka, self._topics = kafka_of(config), Topics.of(config)
        self._topics.check_names()
        self._options = client_options(self._kafka)
        self._schemas = schemas_of(config)
        self._loaded = self._load_models()
        self._compute, self._compiler = ComputeThread(), ComputeThread()
        self._throttle = Throttle()
        self._supervisors: dict[tuple[str, int], tuple[Supervisor, asyncio.Task[None]]] = {}
        self._stop, self._reload, self._changed = asyncio.Event(), asyncio.Event(), asyncio.Event()
        self.monitor = Monitor(config)
        self.monitor.traces = self._trace
        self._unserved = Unserved(self.monitor)

    @property
    def is_computing(self) -> bool:
        """After `run`: a thread is still on a job, such as a compile, whose result nobody wants."""
        return self._compute.is_busy or self._compiler.is_busy

    def compile_the_rest(self) -> None:
        """What starting up comes to last."""
        for name, fleet in self._config.fleets.items():
            Engine(fleet, self._loaded.get(name)).compile_forecasts()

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
            stack.enter_context(self._unserved.watching(None))
            joining = Wait("group", "joining the group", grace=0.0)
            joining.hold(True)
            stack.push_async_callback(_cancel, asyncio.create_task(self._beat()))
            starting = asyncio.create_task(self._start(stack))
            stack.push_async_callback(_cancel, starting)
            if await self._unless_stopped(starting):
                shared = starting.result()
                helpers = [asyncio.create_task(job) for job in self._helpers(shared)]
                for helper in helpers:
                    stack.push_async_callback(_cancel, helper)
                stack.push_async_callback(self._stop_tasks, shared)
                await self._supervise(shared, helpers, joining)
        log.info("stopped")

    def _helpers(self, shared: Shared) -> list[Coroutine[None, None, None]]:
        """A partition with nothing to write would not notice a deleted topic, or that an asset is wanted."""
        client = shared.fetcher.client
        return [
            shared.membership.run(),
            self._reloads(shared),
            _again_and_again(lambda: client.persist("have the daemon's topics", shared.upkeep.mend)),
            _again_and_again(lambda: client.persist("say where assets live", shared.owners.catch_up)),
        ]

    async def _unless_stopped(self, task: asyncio.Task[Result]) -> bool:
        """Wait for the task, and say whether it ended first."""
        stopped = asyncio.create_task(self._stop.wait())
        await asyncio.wait([task, stopped], return_when=asyncio.FIRST_COMPLETED)
        await _cancel(stopped)
        if not task.done():
            await _cancel(task)
        return not task.cancelled()

    async def _beat(self) -> None:
        """A restart would not end a wait for the broker, so only a stuck loop or computation is unhealthy."""
        while True:
            if made_progress := self._compute.made_progress():
                self.monitor.beat()
            self._unserved.computing.hold(not made_progress)
            self._unserved.report()
            await asyncio.sleep(_BEAT_SECONDS)

    async def _start(self, stack: contextlib.AsyncExitStack) -> Shared:
        client = await self._retrying(lambda: connect(self._options), _UNREACHABLE)
        stack.push_async_callback(client.close)
        upkeep = Upkeep(client, self._topics, self._kafka.replication_factor)
        await self._retrying(upkeep.prepare, _UNPREPARED)
        with waiting("starting", "preparing the models", grace=0.0):
            models = self._use(await self._warm_up(self._loaded))
        gc.freeze()  # the collector would walk Numba's and NumPy's objects again and again
        fetcher = Fetcher(client)
        log.info("joining the group", group=self._kafka.group)
        return Shared(
            kafka=self._kafka,
            topics=self._topics,
            upkeep=upkeep,
            models=models,
            schemas=self._schemas,
            fetcher=fetcher,
            watch=Watch(fetcher),
            owners=Owners(fetcher, Writer(upkeep), self._topics.owners),
            membership=Membership(self._kafka, self._topics, self._changed, client, upkeep.counts),
            compute=self._compute,
            monitor=self.monitor,
            throttle=self._throttle,
            unserved=self._unserved,
        )

    async def _retrying(self, attempt: Callable[[], Awaitable[Result]], event: str) -> Result:
        delays = back_off()
        with waiting("broker", "waiting for the broker", grace=0.0) as wait:
            while True:
                try:
                    return await attempt()
                except TRANSIENT as error:
                    raise_if_refused(error)
                    wait.cause = describe(error)
                    self._throttle.warn((event,), event, bootstrap=self._kafka.bootstrap, cause=wait.cause)
                    await asyncio.sleep(next(delays))

    def _load_models(self) -> dict[str, FleetModel]:
        return load_models(self._models_folder, self._config.fleets.values()) if self._models_folder else {}

    async def _warm_up(self, models: dict[str, FleetModel]) -> list[Engine]:
        engines = []
        await self._compiler(compile_plumbing)
        for name, fleet in self._config.fleets.items():
            log.info("preparing the models; the first time, compiling them takes half a minute", fleet=name)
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

    async def _supervise(self, shared: Shared, helpers: list[asyncio.Task[None]], joining: Wait) -> None:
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
                await asyncio.sleep(0)  # new partitions say that they are restoring
            joining.cause = shared.membership.trouble
            joining.hold(not shared.membership.settled)
            is_ready = self._unserved.report()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_BEAT_SECONDS if is_ready else _BEAT_SECONDS / 5):
                    await self._changed.wait()

    async def _assign(self, shared: Shared) -> None:
        assigned = shared.membership.assigned
        log.info("assigned", partitions=[f"{fleet}/{partition}" for fleet, partition in sorted(assigned)])
        await asyncio.gather(
            *(_cancel(self._supervisors.pop(key)[1]) for key in self._supervisors.keys() - assigned)
        )
        with self._unserved.delaying(gained := sorted(assigned - self._supervisors.keys())):
            await self._prepare_again(shared.upkeep)
        for fleet, partition in gained:
            supervisor = Supervisor(shared, self._config.fleets[fleet], partition)
            task = asyncio.create_task(supervisor.run())
            task.add_done_callback(lambda _: self._changed.set())  # or its end would pass for readiness
            self._supervisors[fleet, partition] = supervisor, task

    async def _prepare_again(self, upkeep: Upkeep) -> None:
        """A change in a topic's partitions also causes a rebalance."""
        deadline = time.monotonic() + _GROWING_SECONDS
        with waiting("broker", "waiting for topics to have equal partitions", grace=0.0) as wait:
            while True:
                try:
                    return await self._retrying(upkeep.prepare, _UNPREPARED)
                except UnequalPartitions as error:
                    if time.monotonic() > deadline:
                        raise
                    wait.cause = str(error)
                    await asyncio.sleep(_BEAT_SECONDS)

    async def _stop_tasks(self, shared: Shared) -> None:
        """Saving only spares the next owner some recomputing, so it is given up where it cannot be done."""
        Wait("stopping", "stopping", grace=0.0).hold(True)
        self._unserved.report()
        deadline = time.monotonic() + _STOP_SECONDS
        for supervisor, _ in self._supervisors.values():
            supervisor.stopping = True
        saving = {key: task for key, (supervisor, task) in self._supervisors.items() if supervisor.is_serving}
        while time.monotonic() < deadline:
            if all(task.done() or self._unserved.is_held_up(key) for key, task in saving.items()):
                break
            await asyncio.sleep(0.02)
        await asyncio.gather(*(_cancel(task) for _, task in self._supervisors.values()))

    async def _trace(self, fleet: str, asset: str) -> Trace | None:
        for (name, _), (supervisor, _) in list(self._supervisors.items()):
            if name == fleet and (trace := await supervisor.trace(asset)):
                return trace
        return None


async def _again_and_again(job: Callable[[], Awaitable[None]]) -> None:
    while True:
        await asyncio.sleep(_UPKEEP_SECONDS)
        await job()


async def _cancel(task: asyncio.Task[Result]) -> None:
    task.cancel()
    await asyncio.gather(task, return_exceptions=True)


def _report_unexpected(loop: asyncio.AbstractEventLoop, context: dict[str, object]) -> None:
    """A connection that was dropped may leave failed tasks behind, whose cause has been logged already."""
    if not isinstance(context.get("exception"), TRANSIENT):
        log.error(
            "unexpected trouble in the event loop",
            what=context["message"],
            cause=repr(context.get("exception")),
        )
