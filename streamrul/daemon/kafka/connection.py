"""Reaching the cluster: security settings, and which failures are worth another try."""

import asyncio
import contextlib
import random
import ssl
from collections.abc import Awaitable, Iterator
from pathlib import Path
from typing import Any

from aiokafka import errors

from streamrul.config.kafka import KafkaConfig
from streamrul.config.load import Config
from streamrul.errors import InputError

Options = dict[str, Any]
"""Keyword arguments that every aiokafka client takes. They hold the password: never log them."""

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
    errors.SaslAuthenticationFailed: "the broker refuses kafka.sasl_username with this password",
    errors.UnsupportedSaslMechanismError: "the broker does not offer this kafka.sasl_mechanism",
    errors.IllegalSaslStateError: "the broker does not use SASL on this port",
    ssl.SSLCertVerificationError: "the broker's certificate is not trusted; see kafka.tls_ca_file",
}


def kafka_of(config: Config) -> KafkaConfig:
    if config.kafka is None:
        raise InputError('the config needs a [kafka] table, with bootstrap = "HOST:PORT"')
    return config.kafka


def client_options(kafka: KafkaConfig) -> Options:
    transport = "SSL" if kafka.tls else "PLAINTEXT"
    options: Options = {
        "bootstrap_servers": kafka.bootstrap,
        "client_id": "streamrul",
        "request_timeout_ms": int(REQUEST_SECONDS * 1000),
        "security_protocol": f"SASL_{transport}" if kafka.sasl_mechanism else transport,
        "ssl_context": _tls_context(kafka) if kafka.tls else None,
    }
    if kafka.sasl_mechanism:
        options |= {
            "sasl_mechanism": kafka.sasl_mechanism,
            "sasl_plain_username": kafka.sasl_username,
            "sasl_plain_password": _password(kafka),
        }
    return options


@contextlib.contextmanager
def _reading(key: str, path: Path | None) -> Iterator[None]:
    try:
        yield
    except ssl.SSLError:
        raise InputError(f"kafka.{key}: {path} is not PEM, or the key or its password does not fit") from None
    except OSError as error:
        raise InputError(f"kafka.{key}: {path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise InputError(f"kafka.{key}: {path} is not UTF-8 text") from None


def _tls_context(kafka: KafkaConfig) -> ssl.SSLContext:
    with _reading("tls_ca_file", kafka.tls_ca_file):
        context = ssl.create_default_context(cafile=kafka.tls_ca_file)
    if kafka.tls_key_file:
        with _reading("tls_key_file", kafka.tls_key_file):
            kafka.tls_key_file.open("rb").close()
    if kafka.tls_cert_file:
        # With no password at all, OpenSSL would ask for one at the terminal.
        password = kafka.tls_key_password.get_secret_value() if kafka.tls_key_password else ""
        with _reading("tls_cert_file", kafka.tls_cert_file):
            context.load_cert_chain(kafka.tls_cert_file, kafka.tls_key_file, password)
    return context


def _password(kafka: KafkaConfig) -> str:
    if kafka.sasl_password_file:
        with _reading("sasl_password_file", kafka.sasl_password_file):
            return kafka.sasl_password_file.read_text(encoding="utf-8").rstrip("\r\n")
    return kafka.sasl_password.get_secret_value() if kafka.sasl_password else ""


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
