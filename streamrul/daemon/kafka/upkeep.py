"""Keeps the topics that a daemon writes in being and fit for use, though someone delete one while it runs."""

import asyncio

from aiokafka import errors

from streamrul.daemon.kafka.client import Client
from streamrul.daemon.kafka.topics import Topics, check_compacted, ensure_topics, weaker_state
from streamrul.daemon.logs import log
from streamrul.errors import InputError


class UnfitTopic(errors.KafkaError):
    """An operator can mend it. To exit would lose what may now be only in memory."""

    retriable = True


class Upkeep:
    def __init__(self, client: Client, topics: Topics, replicas: int | None) -> None:
        self.client = client
        self.counts: dict[str, int] = {}  # partitions by topic
        self._topics, self._replicas = topics, replicas
        self._checked: list[str | None] = []  # the written topics' ids
        self._warned: set[str] = set()
        self._turn = asyncio.Lock()

    async def prepare(self, with_inputs: bool = True) -> None:
        """One attempt to create what is missing. Raises `InputError` for a topic that cannot be used."""
        self.counts |= await ensure_topics(self.client, self._topics, self._replicas, with_inputs)
        await self.client.follow(self._topics.written)
        await self.client.refresh()
        ids = self._ids()
        if None in ids:
            raise errors.UnknownTopicOrPartitionError(self._topics.written[ids.index(None)])
        await check_compacted(self.client, self._topics.compacted)
        for weakness in sorted(set(await weaker_state(self.client, self._topics)) - self._warned):
            self._warned.add(weakness)
            log.warning("state is less safe than the input", detail=weakness)
        self._checked = ids

    async def mend(self) -> None:
        """One attempt, before each write. It costs nothing while the topics are those that were checked."""
        await self.client.follow(self._topics.written)
        if self._ids() == self._checked:
            return
        async with self._turn:
            try:
                if self._ids() != self._checked:
                    await self.prepare(with_inputs=False)  # whoever deleted an input means to create it
            except (InputError, errors.InvalidReplicationFactorError) as error:
                raise UnfitTopic(str(error)) from None

    def _ids(self) -> list[str | None]:
        client = self.client
        return [
            None if client.is_missing(topic) else client.topic_id(topic) for topic in self._topics.written
        ]
