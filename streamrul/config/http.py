"""The `[http]` table."""

import re
from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, PositiveFloat, SecretStr, field_validator, model_validator

from streamrul.config.secrets import WithCertificate

_ADDRESS = re.compile(r"(?:\[(?P<ipv6>[^\]\s]+)\]|(?P<host>[^:/\[\]\s]+)):(?P<port>[0-9]{1,5})")


class HttpConfig(WithCertificate):
    listen: str = "127.0.0.1:9464"
    metric_assets: Annotated[int, Field(ge=0)] = 100  # per fleet: the urgent assets that get their own series
    stall_timeout: PositiveFloat = 120.0  # seconds without progress after which /healthz fails
    username: str | None = None
    password: SecretStr | None = None
    password_file: Path | None = None

    @field_validator("listen")
    @classmethod
    def _check_listen(cls, listen: str) -> str:
        _split(listen)
        return listen

    @model_validator(mode="after")
    def _check_login(self) -> Self:
        passwords = sum(given is not None for given in (self.password, self.password_file))
        if passwords and not self.username:
            raise ValueError("a password needs username")
        if self.username is not None and passwords != 1:
            raise ValueError(
                "username needs either password_file or the environment variable STREAMRUL_HTTP__PASSWORD"
            )
        if self.username and ":" in self.username:
            raise ValueError("username cannot hold a colon")
        return self

    @property
    def address(self) -> tuple[str, int]:
        return _split(self.listen)


def _split(listen: str) -> tuple[str, int]:
    match = _ADDRESS.fullmatch(listen)
    if not match or int(match["port"]) > 65535:
        raise ValueError('write HOST:PORT, such as "127.0.0.1:9464", "0.0.0.0:9464" or "[::1]:9464"')
    return match["ipv6"] or match["host"], int(match["port"])
