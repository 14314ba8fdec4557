"""The `[http]` table."""

import re
from typing import Annotated

from pydantic import Field, PositiveFloat, field_validator

from streamrul.config.table import Table

_ADDRESS = re.compile(r"(?:\[(?P<ipv6>[^\]\s]+)\]|(?P<host>[^:/\[\]\s]+)):(?P<port>[0-9]{1,5})")


class HttpConfig(Table):
    listen: str = "127.0.0.1:9464"
    metric_assets: Annotated[int, Field(ge=0)] = 100  # per fleet: the urgent assets that get their own series
    stall_timeout: PositiveFloat = 120.0  # seconds without progress after which /healthz fails

    @field_validator("listen")
    @classmethod
    def _check_listen(cls, listen: str) -> str:
        _split(listen)
        return listen

    @property
    def address(self) -> tuple[str, int]:
        return _split(self.listen)


def _split(listen: str) -> tuple[str, int]:
    match = _ADDRESS.fullmatch(listen)
    if not match or int(match["port"]) > 65535:
        raise ValueError('write HOST:PORT, such as "127.0.0.1:9464", "0.0.0.0:9464" or "[::1]:9464"')
    return match["ipv6"] or match["host"], int(match["port"])
