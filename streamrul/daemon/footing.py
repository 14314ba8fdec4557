"""Keeps a partition's offsets true to its topics, which can be cut short, made anew or barred under it."""

from collections.abc import Awaitable, Callable, Sequence
from typing import Any

from streamrul.daemon.input.partition_group import PartitionGroup
from streamrul.daemon.kafka import TopicPartition
from streamrul.daemon.kafka.fetching import Cursor, Fetcher
from streamrul.daemon.processor import Processor
from streamrul.daemon.state.changelog import Entry
from streamrul.daemon.unserved import Wait
from streamrul.monitoring.monitor import Monitor

_ANEW = "the topic was cut short or made anew: reading it from the start"
_PRODUCERS_TRANSACTION_SECONDS = 60.0  # the default transaction.timeout.ms


class Footing:
    def __init__(self, fetcher: Fetcher, monitor: Monitor, log: Any) -> None:
        self._fetcher, self._monitor, self._log = fetcher, monitor, log
        self._barriers: dict[tuple[str, int], Wait] = {}  # by topic and offset

    def close(self) -> None:
        self._note_barriers([])

    async def cursors(
        self,
        processor: Processor,
        state: Cursor,
        last: Entry | None,
        group_offset: Callable[[TopicPartition], Awaitable[int | None]],
    ) -> list[Cursor]:
        """One for each input, where the journal's last entry left it."""
        fetcher, cursors = self._fetcher, []
        await fetcher.client.persist("describe the topics", fetcher.client.refresh)
        for topic in processor.fleet.topics:
            earliest = await fetcher.earliest(TopicPartition(topic, processor.partition))
            cursors.append(Cursor(fetcher, topic, processor.partition, earliest))
        processor.topic_ids = {cursor.partition.topic: cursor.topic_id for cursor in (state, *cursors)}
        for cursor in cursors:
            topic = cursor.partition.topic
            if last and topic in processor.made_anew_since(last):
                self._log.error(_ANEW, topic=topic)
            elif last and topic in last.topics:
                cursor.seek(last.position[last.topics.index(topic)])
            elif position := await group_offset(cursor.partition):
                self._log.warning(
                    "no state goes with the group's offset; starting there", topic=topic, offset=position
                )
                cursor.seek(position)
        return cursors

    def has_slipped(self, processor: Processor, inputs: PartitionGroup) -> bool:
        """Call after each fetch. True where what is stored no longer leads to the state in memory."""
        self._note_barriers(inputs.cursors)
        has_slipped = False
        for index, cursor in enumerate(inputs.cursors):
            jump, cursor.jump, topic = cursor.jump, None, cursor.partition.topic
            if jump and jump.skipped:
                self._log.error(
                    "messages left retention before they were read: going on from the earliest",
                    topic=topic,
                    lost=jump.skipped,
                )
                self._monitor.reject(processor.fleet.name, "left_retention", jump.skipped)
            if jump and jump.is_anew:
                self._log.error(_ANEW, topic=topic)
                inputs.buffer = inputs.buffer.take(inputs.buffer.topic != index)
                processor.topic_ids[topic], has_slipped = cursor.topic_id, True
        state_id = self._fetcher.client.topic_id(processor.state.topic)
        if state_id != processor.topic_ids[processor.state.topic]:
            self._log.error("the state topic was made anew: saving every asset again from memory")
            processor.topic_ids[processor.state.topic], has_slipped = state_id, True
        return has_slipped

    def _note_barriers(self, cursors: Sequence[Cursor]) -> None:
        barred = {(cursor.partition.topic, cursor.end) for cursor in cursors if cursor.is_barred}
        for place in self._barriers.keys() - barred:
            self._barriers.pop(place).hold(False)
        for topic, offset in barred - self._barriers.keys():
            what = f"a producer has left a transaction open in topic {topic!r} at offset {offset}"
            self._barriers[topic, offset] = Wait("open_transaction", what, _PRODUCERS_TRANSACTION_SECONDS)
            self._barriers[topic, offset].hold(True)
