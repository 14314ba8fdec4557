"""Topics as the input of a command: `kafka:TOPIC`, or `kafka:TOPIC@FROM..UNTIL` by offset or time.

They are read as far as they were committed when the reading began. No group is joined and nothing is written.
"""

import asyncio
from bisect import bisect_left
from collections import deque
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

from streamrul.config.inputs import InputSettings
from streamrul.config.kafka import KafkaConfig
from streamrul.daemon.kafka.client import Client, connect
from streamrul.daemon.kafka.connection import TRANSIENT, describe, raise_if_refused
from streamrul.daemon.kafka.fetching import Cursor, Fetcher
from streamrul.daemon.kafka.messages import Messages
from streamrul.daemon.kafka.security import client_options
from streamrul.daemon.kafka.topics import partition_counts
from streamrul.daemon.logs import silence_client
from streamrul.errors import InputError, suggestion
from streamrul.formats.cells import BadValue
from streamrul.formats.files.feed import Feed, Records
from streamrul.formats.files.source import notes
from streamrul.formats.messages.schemas.unpacking import Schemas
from streamrul.formats.times import TimeParser

_ATTEMPTS = 12  # about five seconds, which sees a leader election through
_TURN = 4096  # offsets that a partition gives before the next, so that a sample has some of each
_TURN_BYTES = 8 * 2**20


class _Bound(NamedTuple):
    number: int
    is_time: bool  # in milliseconds, of the records' own timestamps; otherwise an offset


def feeds_of(
    argument: str, default_topics: Sequence[str], kafka: KafkaConfig, schemas: Schemas | None, time_zone: str
) -> list[Feed]:
    topic, at, stretch = argument.removeprefix("kafka:").partition("@")
    if not topic and not default_topics:
        raise InputError(f"{argument}: name a topic, as in kafka:pumps")
    start, _, stop = stretch.partition("..")
    bounds = [_bound(argument, text, time_zone) for text in (start, stop)]
    return [
        Feed(f"kafka:{name}{at}{stretch}", name, partial(_batches, kafka, name, *bounds), schemas)
        for name in ([topic] if topic else default_topics)
    ]


def _bound(argument: str, text: str, time_zone: str) -> _Bound | None:
    if not text:
        return None
    if text.isascii() and text.isdigit() and len(text) < 19:
        return _Bound(int(text), False)
    try:
        seconds, is_stamp, _ = TimeParser(InputSettings(time_zone=time_zone)).parse(text)
    except BadValue:
        is_stamp = False
    if not is_stamp:
        raise InputError(f"{argument}: {text!r} is neither an offset nor a time such as 2026-01-31T14:00")
    return _Bound(max(round(seconds * 1000), 0), True)


def _batches(kafka: KafkaConfig, topic: str, start: _Bound | None, stop: _Bound | None) -> Iterator[Records]:
    silence_client()
    with asyncio.Runner() as runner:
        client = None
        try:
            client = runner.run(connect(client_options(kafka), _ATTEMPTS))
            turns = runner.run(_open(client, topic, start, stop))
            while turns:
                cursor, end = turns.popleft()
                if (records := runner.run(_turn(cursor, end))).offsets:
                    yield records
                if cursor.position < end:
                    turns.append((cursor, end))
        except TRANSIENT as error:
            raise_if_refused(error)
            raise InputError(
                f"cannot read topic {topic!r} from {kafka.bootstrap}: {describe(error)}"
            ) from None
        finally:
            if client:
                runner.run(client.close())


async def _open(
    client: Client, topic: str, start: _Bound | None, stop: _Bound | None
) -> deque[tuple[Cursor, int]]:
    """A cursor on each partition, with the offset before which it stops."""
    counts, fetcher = await partition_counts(client), Fetcher(client)
    if topic not in counts:
        raise InputError(f"there is no topic {topic!r}; {suggestion(topic, counts)}"[:300])
    turns = deque[tuple[Cursor, int]]()
    for partition in range(counts[topic]):
        cursor = Cursor(fetcher, topic, partition)
        await cursor.fill()
        first, end = [
            default if bound is None else await _offset(fetcher, cursor, bound)
            for bound, default in ((start, cursor.position), (stop, cursor.end))
        ]
        if first < cursor.position:
            notes.warning("partition %d of %s begins only at offset %d", partition, topic, cursor.position)
        cursor.seek(max(first, cursor.position))
        turns.append((cursor, min(end, cursor.end)))
    return turns


async def _offset(fetcher: Fetcher, cursor: Cursor, bound: _Bound) -> int:
    found = await fetcher.first_since(cursor.partition, bound.number) if bound.is_time else bound.number
    return cursor.end if found is None else found


async def _turn(cursor: Cursor, end: int) -> Records:
    goal, taken = min(cursor.position + _TURN, end), Messages()
    while cursor.position < goal and taken.size < _TURN_BYTES:
        taken.extend(await cursor.read(1))  # one batch, so that turns do not depend on how fetches fell
        if cursor.jump:
            raise InputError(f"topic {cursor.partition.topic!r} lost messages while they were being read")
    offsets = taken.offsets.tolist()
    count = bisect_left(offsets, end)
    columns: list[Any] = [column[:count] for column in (offsets, *taken.columns)]
    return Records(cursor.partition.partition, *columns)
