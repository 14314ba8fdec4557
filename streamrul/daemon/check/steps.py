"""The checks in their order. One that fails does not keep the others from being tried."""

import asyncio
from collections.abc import AsyncIterator, Callable
from pathlib import Path

from streamrul.config.load import Config
from streamrul.daemon.check.cluster import ClusterCheck
from streamrul.daemon.check.findings import Finding, Level, counted, listed
from streamrul.daemon.check.messages import check_messages
from streamrul.daemon.kafka.client import Client, connect
from streamrul.daemon.kafka.connection import TRANSIENT, describe, kafka_of, raise_if_refused
from streamrul.daemon.kafka.fetching import Fetcher
from streamrul.daemon.kafka.inspection import topic_access
from streamrul.daemon.kafka.security import client_options
from streamrul.daemon.kafka.topics import Topics
from streamrul.engine.engine import Engine
from streamrul.errors import InputError
from streamrul.formats.messages.schemas.unpacking import Schemas, schemas_of
from streamrul.monitoring.access import Access
from streamrul.training.store import load_models

Report = Callable[[str, Finding], None]  # with the step's name
_STEP_SECONDS = 30.0
_ATTEMPTS = 4  # enough to follow a change of leader


async def check_all(config: Config, models: Path | None, report: Report) -> None:
    async def step(name: str, findings: AsyncIterator[Finding]) -> None:
        try:
            async with asyncio.timeout(_STEP_SECONDS):
                async for finding in findings:
                    report(name, finding)
        except (InputError, *TRANSIENT) as error:
            report(name, Finding(Level.PROBLEM, _explained(error)))

    await step("config", _config(config))
    await step("models", _models(config, models))
    schemas: dict[str, Schemas] = {}
    await step("schemas", _schemas(config, schemas))
    client: Client | None = None
    try:
        kafka, topics = kafka_of(config), Topics.of(config)
        client = await connect(client_options(kafka), _ATTEMPTS)
        access = await topic_access(client, {*topics.read, *topics.written})
        cluster = ClusterCheck(client, kafka, topics, access)
        await step("connection", cluster.brokers())
        await step("connection", cluster.settings())
        await step("topics", cluster.topics())
        await step("permissions", cluster.permissions())
        if kafka.exactly_once:
            await step("permissions", cluster.transactions())
        await step("group", cluster.group())
        for fleet in config.fleets.values():
            await step("messages", check_messages(Fetcher(client), fleet, access, schemas.get(fleet.name)))
    except (InputError, *TRANSIENT) as error:
        hint = "; check kafka.bootstrap, and that kafka.tls and kafka.sasl_mechanism suit that port"
        report("connection", Finding(Level.PROBLEM, _explained(error, hint)))
        report("connection", Finding(Level.SKIPPED, "topics, permissions and messages need a connection"))
    finally:
        if client:
            await client.close()


def _explained(error: BaseException, hint: str = "") -> str:
    try:
        raise_if_refused(error)
    except InputError as refusal:
        error = refusal
    return str(error) if isinstance(error, InputError) else f"failed ({describe(error)}){hint}"


async def _config(config: Config) -> AsyncIterator[Finding]:
    Access(config.http)
    if kafka := config.kafka:
        Topics.of(config).check_names()
        if kafka.sasl_mechanism in ("PLAIN", "OAUTHBEARER") and not kafka.tls:
            yield Finding(Level.WARNING, f"{kafka.sasl_mechanism} is sent in the clear; set kafka.tls = true")
    yield Finding(Level.OK, f"{counted(len(config.fleets), 'fleet')}: {listed(config.fleets)}")


async def _schemas(config: Config, loaded: dict[str, Schemas]) -> AsyncIterator[Finding]:
    loaded |= schemas_of(config)
    if with_files := [name for name, fleet in config.fleets.items() if fleet.schemas]:
        yield Finding(Level.OK, f"the schema files of {listed(with_files)} can be read")
    if (table := config.registry) and (registry := next(iter(loaded.values())).registry):
        if (table.username or table.token or table.token_file) and "http://" in table.url:
            yield Finding(Level.WARNING, "the registry's password or token is sent in the clear; use https")
        await registry.check()
        yield Finding(Level.OK, f"the schema registry at {table.url} answers")


async def _models(config: Config, folder: Path | None) -> AsyncIterator[Finding]:
    models = load_models(folder, config.fleets.values()) if folder else {}
    for name, fleet in config.fleets.items():
        engine = Engine(fleet, models.get(name))
        if name in models:
            yield Finding(Level.OK, f"fleet {name!r} has model {engine.model.id}")
        else:
            cause = f"{folder} has no models for it" if folder else "no --models is given"
            yield Finding(Level.WARNING, f"fleet {name!r} would start cold: {cause}")
