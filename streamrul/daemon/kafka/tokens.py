"""Tokens for SASL OAUTHBEARER: from an OAuth server by client credentials, or signed for Amazon MSK."""

import asyncio
import base64
import contextlib
import math
import re
import time
from collections.abc import Awaitable, Callable, Mapping
from typing import Any, NamedTuple
from urllib.parse import quote

import aiohttp
import orjson
from aiokafka import errors
from aiokafka.abc import AbstractTokenProvider

from streamrul.config.kafka import KafkaConfig
from streamrul.config.secrets import read_secret, trusting
from streamrul.daemon.kafka.connection import TokenRefused, describe
from streamrul.daemon.logs import Throttle
from streamrul.errors import InputError

_FETCH_SECONDS = 8.0  # within the time that a connection to a broker may take
_SPARE_WAIT_SECONDS = 0.5  # for a new token, while the old one would do
_RETRY_SECONDS = 1.0  # every connection asks, and the server need not hear each
_UNSTATED_SECONDS = 300.0
_TRY_AGAIN = (408, 429)
_BEARER_TOKEN = re.compile(r"[\x21-\x7e]+")


class Token(NamedTuple):
    value: str
    seconds: float  # that it has left


class TokenUnavailable(errors.KafkaConnectionError):
    """May pass by itself."""


class Tokens(AbstractTokenProvider):
    """All connections share one token. It is replaced from half its life on, and serves until then."""

    def __init__(self, fetch: Callable[[], Awaitable[Token]], extensions: Mapping[str, str]) -> None:
        self._fetch, self._extensions = fetch, extensions
        self._value, self._failure = "", errors.KafkaError()
        self._renew_at = self._expires_at = self._retry_at = -math.inf
        self._renewal: asyncio.Task[None] | None = None
        self._throttle = Throttle()

    def extensions(self) -> Mapping[str, str]:
        return self._extensions

    async def token(self) -> str:
        if time.monotonic() >= max(self._renew_at, self._retry_at):
            if self._renewal is None or self._renewal.done():
                self._renewal = asyncio.create_task(self._renew())
            await asyncio.wait([self._renewal], timeout=_SPARE_WAIT_SECONDS if self._is_valid else None)
        if not self._is_valid:
            raise type(self._failure)(*self._failure.args)
        return self._value

    def note_refusal(self) -> None:
        """The server may have changed its keys, or withdrawn the token."""
        self._renew_at = -math.inf

    @property
    def _is_valid(self) -> bool:
        return time.monotonic() < self._expires_at

    async def _renew(self) -> None:
        asked_at = time.monotonic()
        try:
            self._value, seconds = await self._fetch()
            self._renew_at, self._expires_at = asked_at + seconds / 2, asked_at + seconds
            self._failure = TokenUnavailable("the token has expired already; is this machine's clock right?")
        except errors.KafkaError as failure:
            self._failure = failure
            if self._is_valid:
                self._throttle.warn(("token",), "cannot renew the token; retrying", cause=describe(failure))
        self._retry_at = time.monotonic() + _RETRY_SECONDS


class ClientCredentials:
    """RFC 6749, section 4.4."""

    def __init__(self, kafka: KafkaConfig) -> None:
        self._kafka, self._url = kafka, str(kafka.oauth_token_url)
        self._tls = trusting("kafka.oauth_ca_file", kafka.oauth_ca_file)
        self._authorization()

    def _authorization(self) -> str:
        """A secret's file is read each time, so that it can be replaced while the daemon runs."""
        secret = read_secret("kafka.sasl_password", self._kafka.sasl_password, self._kafka.sasl_password_file)
        parts = (
            quote(it, safe="", errors="surrogateescape") for it in (self._kafka.sasl_username or "", secret)
        )
        return f"Basic {base64.b64encode(':'.join(parts).encode()).decode()}"

    async def __call__(self) -> Token:
        status, answer = await self._post()
        if status >= 500 or status in _TRY_AGAIN:
            raise TokenUnavailable(f"the token server answers with status {status}")
        if status != 200:
            # Only the code: a server's own description may repeat what it was sent.
            code = re.fullmatch(r"[a-z_]{1,40}", str(answer.get("error")))
            raise TokenRefused(
                f"the token server answers with status {status}{f', {code[0]}' if code else ''}; check "
                "kafka.oauth_token_url, the client's id and secret, and kafka.oauth_scope"
            )
        value = answer.get("access_token")
        if not isinstance(value, str) or not _BEARER_TOKEN.fullmatch(value):
            raise TokenRefused("the answer from kafka.oauth_token_url has no access_token")
        return Token(value, _seconds_left(value, answer))

    async def _post(self) -> tuple[int, dict[str, Any]]:
        kafka = self._kafka
        form = {
            "grant_type": "client_credentials",
            "scope": kafka.oauth_scope,
            "audience": kafka.oauth_audience,
        }
        try:
            async with (
                asyncio.timeout(_FETCH_SECONDS),
                # A proxy would see the secret in plain HTTP, and a redirect would hand it on.
                aiohttp.ClientSession(trust_env=self._url.startswith("https")) as session,
                session.post(
                    self._url,
                    data={key: value for key, value in form.items() if value},
                    headers={"Authorization": self._authorization(), "Accept": "application/json"},
                    ssl=self._tls,
                    allow_redirects=False,
                ) as response,
            ):
                return response.status, _json_object(await response.read())
        except aiohttp.ClientConnectorCertificateError as error:
            cause = describe(error.certificate_error)
            raise TokenRefused(
                f"the token server's certificate is not trusted; see kafka.oauth_ca_file ({cause})"
            ) from None
        except (aiohttp.ClientError, OSError, ValueError) as error:
            raise TokenUnavailable(f"cannot ask the token server ({describe(error)})") from None


def _json_object(text: bytes) -> dict[str, Any]:
    with contextlib.suppress(ValueError):
        if isinstance(parsed := orjson.loads(text), dict):
            return parsed
    return {}


def _seconds_left(token: str, answer: Mapping[str, Any]) -> float:
    """As the server says, which needs no clock; or else as the token does, if it is a JWT."""
    with contextlib.suppress(KeyError, TypeError, ValueError):
        return float(answer["expires_in"])
    with contextlib.suppress(LookupError, TypeError, ValueError):
        return float(_json_object(base64.urlsafe_b64decode(token.split(".")[1] + "=="))["exp"]) - time.time()
    return _UNSTATED_SECONDS


class MskSigner:
    """Amazon's own library finds the credentials and signs with them."""

    def __init__(self, region: str) -> None:
        try:
            from aws_msk_iam_sasl_signer.MSKAuthTokenProvider import generate_auth_token
        except ImportError:
            raise InputError("kafka.msk_region needs an extra: pip install 'streamrul[msk]'") from None
        self._region, self._sign = region, generate_auth_token

    async def __call__(self) -> Token:
        try:
            value, expires_at_ms = await asyncio.to_thread(self._sign, self._region)
        except AttributeError:  # how it fails when there are none
            raise TokenRefused("no AWS credentials were found, for kafka.msk_region") from None
        except Exception as error:  # each source of credentials has errors of its own
            raise TokenUnavailable(f"cannot get AWS credentials ({describe(error)})") from None
        return Token(value, expires_at_ms / 1000 - time.time())
