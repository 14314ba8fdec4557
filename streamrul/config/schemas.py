"""Where schemas come from: the `[registry]` table, and a fleet's `schemas` table of files."""

from pathlib import Path
from typing import Annotated, Self
from urllib.parse import urlsplit

from pydantic import Field, SecretStr, field_validator, model_validator

from streamrul.config.secrets import WithCertificate
from streamrul.config.table import Table


class RegistryConfig(WithCertificate):
    url: str
    username: str | None = None
    password: SecretStr | None = None
    password_file: Path | None = None
    token: SecretStr | None = None
    token_file: Path | None = None
    tls_ca_file: Path | None = None

    @field_validator("url")
    @classmethod
    def _check_url(cls, given: str) -> str:
        urls = [url.strip().rstrip("/") for url in given.split(",")]
        for url in urls:
            try:
                parts = urlsplit(url)
                is_address = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
            except ValueError:
                is_address = False
            if not is_address or not url.isascii() or set(url) & set("?#{} "):
                raise ValueError('write an address such as "https://registry:8081", or several with commas')
            if "@" in parts.netloc:
                raise ValueError("the address is logged: use registry.username and registry.password")
        return ",".join(urls)

    @model_validator(mode="after")
    def _check_security(self) -> Self:
        # A key that would be ignored must not leave someone believing the connection is protected.
        if (self.tls_ca_file or self.tls_cert_file) and any(url[:5].lower() != "https" for url in self.urls):
            raise ValueError("tls_ca_file and tls_cert_file need a url with https")
        passwords = sum(given is not None for given in (self.password, self.password_file))
        if passwords != (self.username is not None):
            raise ValueError(
                "username needs either password_file or the environment variable "
                "STREAMRUL_REGISTRY__PASSWORD, and those need username"
            )
        if passwords + sum(given is not None for given in (self.token, self.token_file)) > 1:
            raise ValueError("give one of username, token and token_file")
        return self

    @property
    def urls(self) -> list[str]:
        return self.url.split(",")


class SchemaFiles(Table):
    value: Path | None = None  # for messages that name no schema, as is the next for their keys
    key: Path | None = None
    value_type: str = ""  # which message of a Protobuf file, if not its first
    key_type: str = ""
    ids: dict[Annotated[str, Field(pattern=r"^[0-9A-Fa-f-]+$")], Path] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check(self) -> Self:
        for part, file, kind in (("value", self.value, self.value_type), ("key", self.key, self.key_type)):
            if kind and (file is None or file.suffix.lower() != ".proto"):
                raise ValueError(f"{part}_type needs a .proto file in {part}")
        return self
