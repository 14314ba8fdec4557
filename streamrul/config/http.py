"""The `[http]` table."""

from streamrul.config.table import Table


class HttpConfig(Table):
    listen: str = "127.0.0.1:9464"
