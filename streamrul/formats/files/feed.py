"""A stretch of a topic in place of a file. As in the daemon, a bad message costs only itself."""

import asyncio
import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamrul.arrays import Array
from streamrul.errors import InputError
from streamrul.formats.cells import BadValue
from streamrul.formats.files.catalogue import Catalogue
from streamrul.formats.files.finding import Input
from streamrul.formats.files.source import notes
from streamrul.formats.messages.decoder import MessageDecoder
from streamrul.formats.messages.finished_lives import decode_lives, is_life
from streamrul.formats.messages.framing import Headers
from streamrul.formats.messages.payloads import parse_json
from streamrul.formats.messages.schemas.unpacking import Schemas

_NAMED_MESSAGES = 5


class Records(NamedTuple):
    """Some of one partition's, as columns."""

    partition: int
    offsets: Sequence[int]
    values: Sequence[bytes | None]
    keys: Sequence[bytes | None]
    timestamps_ms: Sequence[int]
    headers: Sequence[Headers]


@dataclass(frozen=True)
class Feed:
    name: str  # as the user wrote it
    topic: str
    batches: Callable[[], Iterator[Records]]  # each call reads from the start; no batch is empty
    schemas: Schemas | None

    def __str__(self) -> str:
        return self.name

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.name}: {cause}")


def feed_rows(given: Input, catalogue: Catalogue) -> Iterator[Array]:
    batches = given.path.batches()
    first = next(batches, None)
    if first is None:
        notes.warning("%s holds no messages", given.path)
    elif _is_a_life(first.values[0]):
        # The order in which partitions committed must not matter.
        values = sorted(value for batch in (first, *batches) for value in batch.values if value)
        catalogue.begin(given, f"{given.path}: reading")
        if len(lives := decode_lives(values, given.fleet)):
            yield catalogue.rows(lives, 1 + np.arange(len(lives)))
    else:
        yield from _reading_rows(given, itertools.chain([first], batches), catalogue)


def _is_a_life(value: bytes | None) -> bool:
    try:
        return is_life(parse_json(value or b""))
    except BadValue:
        return False


def _reading_rows(given: Input, batches: Iterator[Records], catalogue: Catalogue) -> Iterator[Array]:
    feed: Feed = given.path
    decoder, files = MessageDecoder(given.fleet, feed.schemas, topic=feed.topic), dict[int, int]()
    reasons, has_readings = Counter[str](), False
    for partition, offsets, *columns in batches:
        place = f"{feed}: partition {partition}, offset"
        if partition not in files:
            files[partition] = len(catalogue.places)
            catalogue.begin(given, place)
        decoded = asyncio.run(decoder.decode_fetching(*columns))
        for bad in decoded.bad:
            reasons[bad.reason] += 1
            if reasons[bad.reason] <= _NAMED_MESSAGES:
                notes.warning("%s %d: %s", place, offsets[bad.index], bad.detail)
        if len(decoded.readings):
            rows = catalogue.rows(decoded.readings, np.array(offsets)[decoded.message])
            rows["file"], has_readings = files[partition], True
            yield rows
    counts = ", ".join(f"{count} {reason}" for reason, count in reasons.most_common())
    if reasons and not has_readings:
        raise feed.error(f"no message could be read: {counts}")
    if reasons:
        notes.warning("%s: left out %d of the messages: %s", feed, reasons.total(), counts)
