"""What the probes answer."""

import time
from typing import NamedTuple


class Hindrance(NamedTuple):
    """Why some partitions are not being served."""

    reason: str  # a short code
    detail: str
    partitions: list[tuple[str, int]]  # with their fleets; none where the daemon does not know its own yet

    @property
    def names(self) -> list[str]:
        return [f"{fleet}/{partition}" for fleet, partition in self.partitions]

    def __str__(self) -> str:
        return f"{', '.join(self.names)}: {self.detail}" if self.partitions else self.detail


class Health:
    def __init__(self, stall_timeout: float) -> None:
        self.ready = False
        self.reason = "starting"
        self._stall_timeout = stall_timeout
        self._last_beat = time.monotonic()

    def beat(self) -> None:
        self._last_beat = time.monotonic()

    def why_not_alive(self) -> str | None:
        silence = time.monotonic() - self._last_beat
        return f"no progress for {silence:.0f} s" if silence > self._stall_timeout else None

    def why_not_ready(self) -> str | None:
        return self.why_not_alive() or (None if self.ready else self.reason or "not ready")
