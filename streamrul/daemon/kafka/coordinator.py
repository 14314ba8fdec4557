"""A connection to the broker that coordinates the group, which follows the group when it moves."""

import asyncio
import contextlib
from typing import Any

from aiokafka import errors
from aiokafka.client import AIOKafkaClient, CoordinationType
from aiokafka.conn import AIOKafkaConnection, create_conn
from aiokafka.protocol import group
from aiokafka.protocol.api import Request, RequestStruct
from aiokafka.protocol.types import Schema, String

from streamrul.config.kafka import KafkaConfig
from streamrul.daemon.kafka.connection import TRANSIENT, Options

_LEAST_PATIENCE_SECONDS = 5.0
_LOOK_SECONDS = 2.0  # of silence, before asking whether another broker has taken the group over
_FENCED_INSTANCE_ID = 82
_MOVED = (errors.NotCoordinatorForGroupError, errors.GroupCoordinatorNotAvailableError)


class InstanceIdTaken(errors.KafkaError):
    """Another member has joined with this one's instance id. aiokafka has no name for the code."""


class _StaticHeartbeat(RequestStruct):
    API_KEY, API_VERSION, RESPONSE_TYPE = group.HeartbeatRequest.API_KEY, 3, group.HeartbeatResponse_v1
    SCHEMA = Schema(
        *zip(group.HeartbeatRequest_v1.SCHEMA.names, group.HeartbeatRequest_v1.SCHEMA.fields, strict=True),
        ("group_instance_id", String("utf-8")),
    )


class Heartbeat(Request[group.HeartbeatRequest_v0 | group.HeartbeatRequest_v1 | _StaticHeartbeat]):
    """aiokafka's leaves out the instance id, so a member whose id is taken hears only that it is unknown."""

    API_KEY = group.HeartbeatRequest.API_KEY

    def __init__(self, name: str, generation: int, member_id: str, instance_id: str | None) -> None:
        self._fields = name, generation, member_id, instance_id

    def build(self, version: type[RequestStruct]) -> RequestStruct:
        return version(*self._fields[: len(version.SCHEMA.names)])


class Coordinator:
    """It has a connection to itself, since a request to join is answered only when the whole group has."""

    def __init__(self, client: AIOKafkaClient, options: Options, kafka: KafkaConfig) -> None:
        self._client, self._options, self._name = client, options, kafka.group
        self._patience = max(kafka.session_timeout / 2, _LEAST_PATIENCE_SECONDS)  # leaves time to try again
        self._node: int | None = None
        self._connection: AIOKafkaConnection | None = None
        self._turn = asyncio.Lock()

    async def send(self, request: Request, held_for: float = 0.0) -> Any:
        """One attempt. `held_for` is how long a healthy broker may hold back its answer."""
        async with self._turn:
            answer = asyncio.ensure_future(self._send(request))
            moved = asyncio.ensure_future(self._wait_until_moved())
            try:
                async with asyncio.timeout(held_for + self._patience):
                    await asyncio.wait([answer, moved], return_when=asyncio.FIRST_COMPLETED)
                if not answer.done():
                    raise errors.NotCoordinatorForGroupError(self._name)
                return answer.result()
            except BaseException:
                self.close()
                raise
            finally:
                answer.cancel()
                moved.cancel()

    def raise_for(self, code: int) -> None:
        kind = InstanceIdTaken if code == _FENCED_INSTANCE_ID else errors.for_code(code)
        if kind in _MOVED:
            self.close()
        if code:
            raise kind(self._name)

    def close(self) -> None:
        if self._connection:
            self._connection.close()
        self._node = self._connection = None

    async def _send(self, request: Request) -> Any:
        if self._connection is None or not self._connection.connected():
            self._node = await self._look_up()
            if self._client.cluster.broker_metadata(self._node) is None:
                await self._client.force_metadata_update()
            broker = self._client.cluster.broker_metadata(self._node)
            if broker is None:
                raise errors.GroupCoordinatorNotAvailableError(self._name)
            settings = {key: value for key, value in self._options.items() if key != "bootstrap_servers"}
            # `send` keeps the time.
            self._connection = await create_conn(
                broker.host, broker.port, **settings | {"request_timeout_ms": 2**31}
            )
        return await self._connection.send(request)

    async def _look_up(self) -> int:
        return int(await self._client.coordinator_lookup(CoordinationType.GROUP, self._name))

    async def _wait_until_moved(self) -> None:
        """A hung broker keeps its connections open, so only the others can say that it is gone."""
        while True:
            await asyncio.sleep(_LOOK_SECONDS)
            with contextlib.suppress(*TRANSIENT):
                async with asyncio.timeout(_LOOK_SECONDS):
                    if await self._look_up() != self._node:
                        return
