"""A connection to the broker that coordinates the group, which follows the group when it moves."""

import asyncio
from typing import Any

from aiokafka import errors
from aiokafka.protocol import group
from aiokafka.protocol.api import Request, RequestStruct
from aiokafka.protocol.types import Schema, String

from streamrul.config.kafka import KafkaConfig
from streamrul.daemon.kafka.client import GROUP, Client
from streamrul.daemon.kafka.protocol import error_for

_LEAST_PATIENCE_SECONDS = 5.0
_LANE = "group"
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

    def __init__(self, client: Client, kafka: KafkaConfig) -> None:
        self._client, self._name = client, kafka.group
        self._patience = max(kafka.session_timeout / 2, _LEAST_PATIENCE_SECONDS)  # leaves time to try again
        self._node: int | None = None
        self._turn = asyncio.Lock()

    async def send(self, request: Request, held_for: float = 0.0) -> Any:
        """One attempt. `held_for` is how long a healthy broker may hold back its answer."""
        async with self._turn:
            try:
                if self._node is None:
                    self._node = await self._client.coordinator(GROUP, self._name)
                return await self._client.send(self._node, request, _LANE, held_for + self._patience)
            except BaseException:
                self.close()
                raise

    def raise_for(self, code: int) -> None:
        kind = InstanceIdTaken if code == _FENCED_INSTANCE_ID else error_for(code)
        if kind in _MOVED:
            self.close()
        if code:
            raise kind(self._name)

    def close(self) -> None:
        self._client.close_lane(_LANE)
        self._node = None
