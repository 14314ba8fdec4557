"""Reaching the cluster: which failures are worth another try."""

import asyncio
import random
import ssl
from collections.abc import Awaitable, Iterator
from typing import Any

from aiokafka import errors

from streamrul.config.kafka import KafkaConfig
from streamrul.config.load import Config
from streamrul.errors import InputError

Options = dict[str, Any]
"""Keyword arguments that every aiokafka client takes. They hold the password: never log them."""


class TokenRefused(errors.SaslAuthenticationFailed):
    """By the token server or by the broker."""

    def __str__(self) -> str:
        return f"TokenRefused: {self.args[0]}"


TRANSIENT = (errors.KafkaError, OSError, TimeoutError)
REQUEST_SECONDS = 30.0
_CLOSE_SECONDS = 3.0
_REFUSALS = {
    errors.TopicAuthorizationFailedError: "the broker denies access to a topic",
    errors.GroupAuthorizationFailedError: "the broker denies access to the group",
    errors.TransactionalIdAuthorizationFailed: "the broker denies access to the transactional id",
    errors.InvalidSessionTimeoutError: "kafka.session_timeout is outside the range that the broker allows",
    errors.InconsistentGroupProtocolError: "another application uses this kafka.group",
    errors.MessageSizeTooLargeError: "a topic that the daemon writes needs a greater max.message.bytes",
    TokenRefused: "cannot log in with OAUTHBEARER",
    errors.SaslAuthenticationFailed: "the broker refuses kafka.sasl_username with this password",
    errors.UnsupportedSaslMechanismError: "the broker does not offer this kafka.sasl_mechanism",
    errors.IllegalSaslStateError: "the broker does not use SASL on this port",
    ssl.SSLCertVerificationError: "the broker's certificate is not trusted; see kafka.tls_ca_file",
}


def kafka_of(config: Config) -> KafkaConfig:
    if config.kafka is None:
        raise InputError('the config needs a [kafka] table, with bootstrap = "HOST:PORT"')
    return config.kafka


def describe(error: BaseException) -> str:
    while isinstance(error, errors.KafkaError) and isinstance(error.__cause__, errors.KafkaError | OSError):
        error = error.__cause__
    name, text = type(error).__name__, str(error)
    return text if name in text else f"{name}: {text}".removesuffix(": ")


def raise_if_refused(error: BaseException) -> None:
    """Turn what only a change of config or permissions can mend into an `InputError`."""
    cause: BaseException | None = error
    while cause is not None:
        for kind, meaning in _REFUSALS.items():
            if isinstance(cause, kind):
                raise InputError(f"{meaning} ({describe(cause)})") from None
        cause = cause.__cause__


def back_off(delay: float = 0.1, longest: float = 3.0) -> Iterator[float]:
    """Seconds to wait before each retry. The jitter keeps daemons from returning all at once."""
    while True:
        yield delay * random.uniform(0.75, 1.0)
        delay = min(2.0 * delay, longest)


async def finish(closing: Awaitable[object], seconds: float = _CLOSE_SECONDS) -> None:
    """Give a last request its chance, but do not wait for a lost broker."""
    task = asyncio.ensure_future(closing)
    task.add_done_callback(lambda done: done.cancelled() or done.exception())
    await asyncio.wait([task], timeout=seconds)
    task.cancel()
