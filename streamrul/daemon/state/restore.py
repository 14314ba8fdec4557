"""Reads a partition of the changelog back."""

import asyncio
from dataclasses import dataclass, field

from streamrul.daemon.compute_thread import ComputeThread
from streamrul.daemon.kafka.fetching import Cursor
from streamrul.daemon.kafka.messages import Messages
from streamrul.daemon.state import changelog
from streamrul.daemon.state.changelog import OWNER, PUBLISHED, Entry
from streamrul.daemon.unserved import waiting

_RECORDS_PER_JOB = 8192


@dataclass
class Stored:
    """The latest record of each key in a state partition."""

    records: dict[bytes, bytes] = field(default_factory=dict)
    corrupt: dict[bytes, str] = field(default_factory=dict)
    stale: bool = False  # the last owner's turn has records from an earlier one
    _writers: set[int] = field(default_factory=set)
    _superseded: set[int] = field(default_factory=set)

    def add(self, messages: Messages, end: int) -> None:
        for message in messages.records:
            key, record = message.key, message.value
            if message.offset >= end or key is None:
                continue
            try:
                if record is not None and not self._is_current(key, changelog.token_of(key, record)):
                    continue
                self.corrupt.pop(key, None)
            except changelog.CorruptRecord as error:
                self.corrupt[key], record = str(error), None
            if record is None:
                self.records.pop(key, None)
            else:
                self.records[key] = record

    def _is_current(self, key: bytes, token: int) -> bool:
        """An unknown token passes: compaction may have removed the record that opened its turn."""
        if key == OWNER:
            self._superseded, self.stale = self._writers - {token}, False
        self._writers.add(token)
        self.stale |= token in self._superseded
        return token not in self._superseded

    def journal(self) -> list[Entry]:
        """From the oldest step that a snapshot may lack to the last."""
        steps = {
            changelog.step_of(record): record
            for key, record in self.records.items()
            if key.startswith(changelog.STEP)
        }
        oldest = changelog.decode_entry(steps[max(steps)]).oldest if steps else 0
        return [changelog.decode_entry(steps[step]) for step in sorted(steps) if step >= oldest]

    def is_published(self, entry: Entry) -> bool:
        mark = self.records.get(PUBLISHED)
        return not entry.write_ahead or (mark is not None and changelog.step_of(mark) >= entry.step)


async def read_state(cursor: Cursor, end: int, compute: ComputeThread) -> Stored:
    """Read up to the new owner's own first record. An end offset from the broker could be out of date."""
    stored = Stored()
    while cursor.position <= end:
        with waiting("open_transaction", f"a transaction was left open in topic {cursor.partition.topic!r}"):
            while not cursor.has_data:
                await cursor.fill()
                cursor.raise_if_anew()
                await asyncio.sleep(0.0 if cursor.has_data else 0.05)
        await compute(lambda: stored.add(cursor.take(_RECORDS_PER_JOB), end))
    return stored
