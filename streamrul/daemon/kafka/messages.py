"""Fetched messages, as columns."""

from collections.abc import Sequence
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from streamrul.arrays import Array


class Message(NamedTuple):
    """The fields of aiokafka's records."""

    offset: int
    key: bytes | None
    value: bytes | None
    timestamp: int = -1
    headers: Sequence[tuple[str, bytes]] = ()


class _Field(Sequence[Any]):
    """Read only where it is asked for, which for most messages is nowhere."""

    def __init__(self, records: list[Message], name: str) -> None:
        self._records, self._of = records, attrgetter(name)

    def __len__(self) -> int:
        return len(self._records)

    def __getitem__(self, at: Any) -> Any:
        return list(map(self._of, self._records[at])) if type(at) is slice else self._of(self._records[at])


class Messages:
    """In the order of their offsets."""

    def __init__(self, records: Sequence[Message] = ()) -> None:
        self.records = list(records)
        self.values = list(map(attrgetter("value"), records))
        self.size = sum(map(len, filter(None, self.values)))

    def __len__(self) -> int:
        return len(self.records)

    @property
    def offsets(self) -> Array:
        records = self.records
        if records and records[-1].offset - records[0].offset == len(records) - 1:
            return np.arange(records[0].offset, records[-1].offset + 1)
        return np.array([record.offset for record in records], np.int64)

    @property
    def columns(self) -> tuple[Sequence[Any], ...]:
        """As a decoder takes them."""
        return self.values, *(_Field(self.records, name) for name in ("key", "timestamp", "headers"))

    def extend(self, more: "Messages") -> None:
        self.records += more.records
        self.values += more.values
        self.size += more.size
