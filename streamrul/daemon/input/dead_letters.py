"""Messages that could not be used, as they go to the dead-letter topic.

A dead letter has the message's own key and bytes, so it can be sent again as it is; headers say the rest.
An origin, which the engine keeps while it doubts a reading, is format 1: version (u8), partition (i32),
offset (i64), the lengths of the topic, the key and the whole value (i32 each; -1 for null), then those three.
"""

import struct
from typing import NamedTuple

from streamrul.daemon.kafka import Headers
from streamrul.daemon.kafka.messages import Message

SCHEMA = 1
LARGEST_VALUE = 850_000  # with its key and headers, a dead letter must fit any topic's default limit
LARGEST_KEY = 10_000
_ORIGIN = struct.Struct("<Biqiii")


class Origin(NamedTuple):
    topic: str
    partition: int
    offset: int
    key: bytes | None
    value: bytes | None
    size: int  # of the value before any cut; -1 for null

    @classmethod
    def of(cls, topic: str, partition: int, message: Message) -> "Origin":
        offset, key, value = message.offset, message.key, message.value
        size = -1 if value is None else len(value)
        return cls(topic, partition, offset, key and key[:LARGEST_KEY], value and value[:LARGEST_VALUE], size)

    def encode(self) -> bytes:
        topic, key_size = self.topic.encode(), -1 if self.key is None else len(self.key)
        head = _ORIGIN.pack(SCHEMA, self.partition, self.offset, len(topic), key_size, self.size)
        return b"".join((head, topic, self.key or b"", self.value or b""))

    @classmethod
    def decode(cls, encoded: bytes) -> "Origin":
        _, partition, offset, topic_size, key_size, size = _ORIGIN.unpack_from(encoded)
        key_at = _ORIGIN.size + topic_size
        value_at = key_at + max(key_size, 0)
        key = None if key_size < 0 else encoded[key_at:value_at]
        value = None if size < 0 else encoded[value_at:]
        return cls(encoded[_ORIGIN.size : key_at].decode(), partition, offset, key, value, size)


class DeadLetter(NamedTuple):
    origin: Origin
    reason: str
    detail: str

    def headers(self, fleet: str) -> Headers:
        facts = {
            "schema": SCHEMA,
            "fleet": fleet,
            "reason": self.reason,
            "detail": self.detail[:2000],
            "topic": self.origin.topic,
            "partition": self.origin.partition,
            "offset": self.origin.offset,
            "size": self.origin.size,
        }
        return [(name, str(fact).encode(errors="backslashreplace")) for name, fact in facts.items()]
