"""Reads the finished lives that daemons have published, as a history for `fit`."""

import asyncio

from streamrul.config.fleet import Fleet
from streamrul.config.load import Config
from streamrul.daemon.kafka.client import connect
from streamrul.daemon.kafka.connection import (
    TRANSIENT,
    Options,
    describe,
    kafka_of,
    raise_if_refused,
)
from streamrul.daemon.kafka.fetching import Cursor, Fetcher
from streamrul.daemon.kafka.security import client_options
from streamrul.daemon.kafka.topics import Topics, partition_counts
from streamrul.daemon.logs import silence_client
from streamrul.errors import InputError
from streamrul.formats.messages.finished_lives import decode_lives
from streamrul.records import Readings

_ATTEMPTS = 12  # about five seconds, which sees a leader election through


def read_lives(config: Config, fleet: Fleet, topic: str | None = None) -> Readings:
    """The fleet's lives committed so far to `topic`, or to the config's lives topic."""
    kafka, topic = kafka_of(config), topic or Topics.of(config).lives
    silence_client()
    try:
        values = asyncio.run(_read(client_options(kafka), topic))
    except TRANSIENT as error:
        raise_if_refused(error)
        raise InputError(f"cannot read topic {topic!r} from {kafka.bootstrap}: {describe(error)}") from None
    return decode_lives(sorted(values), fleet)  # the order in which partitions committed must not matter


async def _read(options: Options, topic: str) -> list[bytes]:
    client = await connect(options, _ATTEMPTS)
    try:
        counts = await partition_counts(client)
        if topic not in counts:
            raise InputError(f"there is no topic {topic!r}; the daemon creates it, and fills it as lives end")
        fetcher = Fetcher(client)
        values: list[bytes] = []
        for partition in range(counts[topic]):
            cursor = Cursor(fetcher, topic, partition)
            await cursor.fill()
            end = cursor.end
            while cursor.position < end:
                values += filter(None, (await cursor.read(1000)).values)
        return values
    finally:
        await client.close()
