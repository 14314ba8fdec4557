"""The `[kafka]` table."""

import re
from pathlib import Path
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, PositiveFloat, SecretStr, field_validator, model_validator

from streamrul.config.secrets import WithCertificate

_SERVER = re.compile(r"(?:\[[0-9A-Fa-f:.]+\]|[\w.-]+)(?::(?P<port>[0-9]{1,5}))?")
_TOPIC_NAME = re.compile(r"[A-Za-z0-9._-]{1,200}")
Name = Annotated[str, Field(min_length=1, max_length=200)]


class KafkaConfig(WithCertificate):
    bootstrap: str
    group: Name = "streamrul"
    instance_id: Name | None = None
    output_topic: str = "rul"
    dead_letter_topic: str | None = None
    lives_topic: str | None = None
    notices_topic: str | None = None
    guarantee: Literal["exactly_once", "at_least_once"] = "exactly_once"
    compression: Literal["none", "gzip", "snappy", "lz4", "zstd"] = "snappy"
    replication_factor: Annotated[int, Field(ge=1, le=100)] | None = None
    commit_interval: Annotated[float, Field(ge=0.001, le=10)] | None = None  # seconds, as are the next three
    session_timeout: Annotated[float, Field(ge=1, le=1800)] = 10.0
    merge_wait: Annotated[float, Field(ge=0)] = 1.0
    expire_after: PositiveFloat | None = None

    tls: bool = False
    tls_ca_file: Path | None = None
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"] | None = None
    sasl_username: str | None = None
    sasl_password: SecretStr | None = None
    sasl_password_file: Path | None = None
    oauth_token_url: str | None = None  # the user name and password are the client's id and secret there
    oauth_ca_file: Path | None = None
    oauth_scope: str | None = None
    oauth_audience: str | None = None
    oauth_extensions: dict[str, str] = Field(default_factory=dict)
    msk_region: Annotated[str, Field(pattern=r"^[a-z0-9-]+$")] | None = None

    @field_validator("bootstrap")
    @classmethod
    def _check_bootstrap(cls, bootstrap: str) -> str:
        servers = [server.strip() for server in bootstrap.split(",")]
        for server in servers:
            match = _SERVER.fullmatch(server)
            if not match or not 0 < int(match["port"] or 9092) < 65536:
                raise ValueError('write HOST:PORT with no scheme, such as "kafka-1:9092,kafka-2:9092"')
        return ",".join(servers)

    @field_validator("output_topic", "dead_letter_topic", "lives_topic", "notices_topic")
    @classmethod
    def _check_topic(cls, topic: str | None) -> str | None:
        if topic is not None and not _TOPIC_NAME.fullmatch(topic):
            raise ValueError("a topic's name has up to 200 letters, digits, '.', '_' and '-'")
        return topic

    @field_validator("oauth_token_url")
    @classmethod
    def _check_token_url(cls, url: str | None) -> str | None:
        if url is not None:
            parts = urlsplit(url)
            if parts.scheme not in ("https", "http") or not parts.hostname or "@" in parts.netloc:
                raise ValueError('write an address with no password in it, such as "https://HOST/token"')
        return url

    @field_validator("oauth_extensions")
    @classmethod
    def _check_extensions(cls, extensions: dict[str, str]) -> dict[str, str]:
        for name, value in extensions.items():
            if name == "auth" or not re.fullmatch("[A-Za-z]+", name) or not re.fullmatch("[ -~]+", value):
                raise ValueError("a name has only letters and is not 'auth', and a value is printable ASCII")
        return extensions

    @model_validator(mode="after")
    def _check_oauth(self) -> Self:
        sources = sum(given is not None for given in (self.oauth_token_url, self.msk_region))
        if self.sasl_mechanism != "OAUTHBEARER" and (sources or self.oauth_extensions):
            raise ValueError('msk_region and the oauth_ keys need sasl_mechanism = "OAUTHBEARER"')
        if self.sasl_mechanism == "OAUTHBEARER" and sources != 1:
            raise ValueError("OAUTHBEARER needs either oauth_token_url or msk_region")
        if not self.oauth_token_url and (self.oauth_scope or self.oauth_audience):
            raise ValueError("oauth_scope and oauth_audience need oauth_token_url")
        if self.oauth_ca_file and not (self.oauth_token_url or "").startswith("https"):
            raise ValueError("oauth_ca_file needs an oauth_token_url with https")
        if self.msk_region and not self.tls:
            raise ValueError("msk_region needs tls = true")
        return self

    @model_validator(mode="after")
    def _check_security(self) -> Self:
        # A key that would be ignored must not leave someone believing the connection is protected.
        if not self.tls and (self.tls_ca_file or self.tls_cert_file):
            raise ValueError("tls_ca_file and tls_cert_file need tls = true")
        passwords = sum(given is not None for given in (self.sasl_password, self.sasl_password_file))
        if not self.sasl_mechanism and (self.sasl_username or passwords):
            raise ValueError("a SASL user name or password needs sasl_mechanism")
        if self.msk_region and (self.sasl_username or passwords):
            raise ValueError("msk_region uses AWS credentials, not a SASL user name or password")
        if self.sasl_mechanism and not self.msk_region and (not self.sasl_username or passwords != 1):
            raise ValueError(
                "sasl_mechanism needs sasl_username, and either sasl_password_file "
                "or the environment variable STREAMRUL_KAFKA__SASL_PASSWORD"
            )
        return self

    @property
    def exactly_once(self) -> bool:
        return self.guarantee == "exactly_once"
