import time
from types import SimpleNamespace

import pytest

from streamrul.monitoring import board, health
from tests.monitoring.fleets import watching


@pytest.fixture
async def watched():
    async with watching() as started:
        yield started


@pytest.fixture
def clock(monkeypatch):
    """The monitor's clock stands still until `clock.now` is moved."""
    frozen = SimpleNamespace(now=float(int(time.monotonic())))
    for module in (board, health):
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: frozen.now))
    return frozen
