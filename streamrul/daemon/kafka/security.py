"""Logging in to a broker: TLS, SASL, and sessions that expire."""

import asyncio
import math
import time
from typing import Any

from aiokafka.conn import AIOKafkaConnection, OAuthAuthenticator
from aiokafka.protocol.admin import SaslAuthenticateRequest
from aiokafka.protocol.api import Request

from streamrul.config.kafka import KafkaConfig
from streamrul.config.secrets import read_secret, trusting
from streamrul.daemon.kafka.connection import REQUEST_SECONDS, Options, TokenRefused
from streamrul.daemon.kafka.tokens import ClientCredentials, MskSigner, Tokens

CLIENT_ID = "streamrul"
_SESSION_USED = 0.8  # of its life; the rest is for requests on their way


def client_options(kafka: KafkaConfig) -> Options:
    transport = "SSL" if kafka.tls else "PLAINTEXT"
    options: Options = {
        "bootstrap_servers": kafka.bootstrap,
        "client_id": CLIENT_ID,
        "request_timeout_ms": int(REQUEST_SECONDS * 1000),
        "security_protocol": f"SASL_{transport}" if kafka.sasl_mechanism else transport,
        "sasl_mechanism": kafka.sasl_mechanism,
    }
    if kafka.tls:
        context = trusting("kafka.tls_ca_file", kafka.tls_ca_file)
        options["ssl_context"] = kafka.add_certificate(context, "kafka")
    if kafka.sasl_mechanism == "OAUTHBEARER":
        fetch = MskSigner(kafka.msk_region) if kafka.msk_region else ClientCredentials(kafka)
        options["sasl_oauth_token_provider"] = Tokens(fetch, kafka.oauth_extensions)
    elif kafka.sasl_mechanism:
        password = read_secret("kafka.sasl_password", kafka.sasl_password, kafka.sasl_password_file)
        options |= {"sasl_plain_username": kafka.sasl_username, "sasl_plain_password": password}
    return options


class Connection(AIOKafkaConnection):
    """aiokafka's does not know that a broker ends a session when its token expires, or after a set time."""

    _replace_at = math.inf

    async def is_usable(self) -> bool:
        """Once the session is near its end, this waits for the answers still due and says no."""
        if time.monotonic() < self._replace_at:
            return bool(self.connected())
        if unanswered := [answer for *_, answer in self._requests]:
            await asyncio.wait(unanswered)
        return False

    def send(self, request: Request, expect_response: bool = True) -> Any:
        answer = super().send(request, expect_response)
        return self._note_session(answer) if isinstance(request, SaslAuthenticateRequest) else answer

    async def _note_session(self, answer: Any) -> Any:
        began, response = time.monotonic(), await answer
        if lifetime_ms := getattr(response, "session_lifetime_ms", 0):
            self._replace_at = began + _SESSION_USED * lifetime_ms / 1000
        return response

    def authenticator_oauth(self) -> OAuthAuthenticator:
        return _Bearer(sasl_oauth_token_provider=self._sasl_oauth_token_provider)


class _Bearer(OAuthAuthenticator):
    """A broker refuses a token with a challenge (RFC 7628), which aiokafka takes for success."""

    async def step(self, payload: bytes | None) -> Any:
        if payload:
            self._sasl_oauth_token_provider.note_refusal()
            said = payload.decode(errors="replace")[:200]
            raise TokenRefused(f"the broker refuses the token: {said}; its log says why")
        return await super().step(payload)
