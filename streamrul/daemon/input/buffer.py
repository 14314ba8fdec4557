"""Decoded readings with the messages they came from, on their way to the engine."""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from streamrul.arrays import Array
from streamrul.daemon.input.dead_letters import Origin
from streamrul.daemon.kafka.messages import Message, Messages
from streamrul.daemon.state.changelog import PLACE_BITS, Tickets
from streamrul.records import Readings


class Buffer(NamedTuple):
    """Columns with a row per reading. Until they are merged, each topic's rows are in the log's order."""

    asset: Array  # objects
    time: Array
    values: Array
    event: Array
    age: Array
    stamped: Array
    topic: Array  # its index in the fleet's topics
    ticket: Array
    message: Array  # objects
    bytes_each: Array
    since: Array  # on the monotonic clock, as is the next: when it began to wait for the first topic
    stirred: Array  # when the first topic last gave a reason to wait on

    @property
    def size(self) -> int:
        return len(self.time)

    @property
    def tickets(self) -> Tickets:
        return Tickets(self.topic, self.ticket)

    def take(self, chosen: Array | slice) -> "Buffer":
        return Buffer(*(column[chosen] for column in self))

    def origin(self, at: int, topics: Sequence[str], partition: int) -> Origin:
        return Origin.of(topics[self.topic[at]], partition, self.message[at])

    def readings(self, topics: Sequence[str], partition: int) -> Readings:
        @cache  # one large message may hold thousands of rejected readings
        def of_message(topic: int, message: Message) -> bytes:
            return Origin.of(topics[topic], partition, message).encode()

        def origin(at: int) -> bytes:
            return of_message(int(self.topic[at]), self.message[at])

        return Readings(
            self.asset.tolist(), self.time, self.values, self.event, self.age, self.stamped, origin
        )

    def find(self, wanted: Tickets) -> Array:
        """The row of each wanted reading; -1 where it is not here."""
        rows = np.full(len(wanted.ticket), -1)
        for topic in np.unique(wanted.topic):
            asked, have = np.flatnonzero(wanted.topic == topic), np.flatnonzero(self.topic == topic)
            if len(have):
                nearest = have[
                    np.searchsorted(self.ticket[have], wanted.ticket[asked]).clip(max=len(have) - 1)
                ]
                rows[asked] = np.where(self.ticket[nearest] == wanted.ticket[asked], nearest, -1)
        return rows


def _objects(items: Sequence[Any]) -> Array:
    return np.fromiter(items, object, len(items))


def buffer_of(readings: Readings, message: Array, messages: Messages, topic: int, now: float) -> Buffer:
    """`message` gives, in rising order, each reading's index in `messages`."""
    count = len(readings)
    rows = np.arange(count)
    place = rows - np.maximum.accumulate(np.where(np.diff(message, prepend=-1) != 0, rows, 0))
    return Buffer(
        asset=_objects(readings.assets),
        time=readings.time,
        values=readings.values,
        event=readings.event,
        age=readings.age,
        stamped=readings.stamped,
        topic=np.full(count, topic),
        ticket=messages.offsets[message] << PLACE_BITS | place,
        message=_objects(messages.records)[message],
        bytes_each=np.full(count, messages.size / max(count, 1)),
        since=np.full(count, now),
        stirred=np.full(count, now),
    )


def empty_buffer(signals: int) -> Buffer:
    return buffer_of(Readings.of([], [], np.empty((0, signals))), np.empty(0, np.int64), Messages(), 0, 0.0)


def join(first: Buffer, second: Buffer) -> Buffer:
    if not first.size or not second.size:
        return first if first.size else second
    return Buffer(*map(np.concatenate, zip(first, second, strict=True)))
