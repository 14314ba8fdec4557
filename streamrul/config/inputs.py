"""The keys of a fleet's table that say how its files and messages are spelled."""

from typing import Literal

from streamrul.config.table import Table

SECONDS_PER_UNIT = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}


class InputSettings(Table):
    time_unit: str = "s"
    time_format: Literal["epoch_s", "epoch_ms", "epoch_us", "epoch_ns"] | None = None
