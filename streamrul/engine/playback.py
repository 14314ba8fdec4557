"""Files' readings through an engine, for `replay` and the Python API."""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from streamrul.engine.engine import Engine
from streamrul.records import Readings, Updates

Item = TypeVar("Item")
_FIRST_BATCH, _LARGEST_BATCH = 64, 32_768


def play(engine: Engine, batches: Iterable[Readings]) -> Iterator[Updates]:
    """Batches start small, so that the first update is quick, and grow, so that the rest are cheap."""
    size = _FIRST_BATCH
    for readings in batches:
        start = 0
        while start < len(readings):
            yield engine.step(readings.take(slice(start, start + size)))
            start, size = start + size, min(4 * size, _LARGEST_BATCH)
    yield engine.finish()


def one_ahead(items: Iterator[Item]) -> Iterator[Item]:
    """Each item after the first is made in another thread, while the one before it is used."""
    with ThreadPoolExecutor(1) as thread:
        item = next(items, None)
        while item is not None:
            coming = thread.submit(next, items, None)
            yield item
            item = coming.result()
