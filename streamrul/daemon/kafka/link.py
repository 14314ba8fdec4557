"""One connection to one broker, opened when it is needed."""

import asyncio
import time
from typing import Any, NamedTuple

from aiokafka import errors
from aiokafka.protocol.api import Request

from streamrul.daemon.kafka.connection import Options
from streamrul.daemon.kafka.security import Connection

_CONNECT_SECONDS = 10.0
_NEVER_MS = 2**31  # `send` keeps the time


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


class Link:
    def __init__(self, address: Address, options: Options) -> None:
        self._address = address
        self._settings = {key: value for key, value in options.items() if key != "bootstrap_servers"}
        self._connection: Connection | None = None
        self._opening = asyncio.Lock()
        self._unanswered: dict[asyncio.Timeout, float] = {}  # since when
        self._used_at = time.monotonic()

    @property
    def silence(self) -> float:
        """Seconds for which the oldest request has gone unanswered."""
        now = time.monotonic()
        return now - min(self._unanswered.values(), default=now)

    @property
    def rest(self) -> float:
        """Seconds since it last had a request."""
        return 0.0 if self._unanswered else time.monotonic() - self._used_at

    async def send(self, request: Request, seconds: float) -> Any:
        limit = asyncio.timeout(seconds)
        try:
            async with limit:
                self._unanswered[limit] = time.monotonic()
                return await (await self._open()).send(request)
        except TimeoutError:
            self._disconnect()
            raise errors.RequestTimedOutError(f"no answer from {self._address}") from None
        except NotImplementedError as error:  # how aiokafka says that they have no version in common
            raise errors.IncompatibleBrokerVersion(str(error)) from None
        finally:
            self._unanswered.pop(limit, None)
            self._used_at = time.monotonic()

    def close(self) -> None:
        """Requests that wait for an answer fail at once."""
        for limit in self._unanswered:
            if not limit.expired():
                limit.reschedule(0)
        self._disconnect()

    def _disconnect(self) -> None:
        if self._connection:
            self._connection.close()
        self._connection = None

    async def _open(self) -> Connection:
        async with self._opening:
            if self._connection and not await self._connection.is_usable():
                self._disconnect()
            if self._connection is None:
                connection = Connection(*self._address, **self._settings | {"request_timeout_ms": _NEVER_MS})
                async with asyncio.timeout(_CONNECT_SECONDS):
                    await connection.connect()
                self._connection = connection
            return self._connection
