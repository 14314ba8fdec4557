"""Whether the brokers, topics, permissions and group suit the config."""

import asyncio
from collections.abc import AsyncIterator, Mapping

from streamrul.config.kafka import KafkaConfig
from streamrul.daemon.check.findings import Finding, Level, counted, listed
from streamrul.daemon.kafka import inspection
from streamrul.daemon.kafka.client import Client
from streamrul.daemon.kafka.connection import TRANSIENT, describe
from streamrul.daemon.kafka.inspection import TopicAccess
from streamrul.daemon.kafka.security import CLIENT_ID
from streamrul.daemon.kafka.topics import (
    Topics,
    check_compacted,
    create_topics,
    partition_counts,
    plan_topics,
    weaker_state,
)
from streamrul.errors import InputError, suggestion

_SESSIONS = ("group.min.session.timeout.ms", "group.max.session.timeout.ms")
_OFFSETS_REPLICAS = "offsets.topic.replication.factor"
_TRANSACTIONS_REPLICAS = "transaction.state.log.replication.factor"
_OWN_TOPICS = {_OFFSETS_REPLICAS: "__consumer_offsets", _TRANSACTIONS_REPLICAS: "__transaction_state"}


class ClusterCheck:
    def __init__(
        self, client: Client, kafka: KafkaConfig, topics: Topics, access: Mapping[str, TopicAccess]
    ) -> None:
        self._client, self._kafka, self._topics, self._access = client, kafka, topics, access
        self._counts = {name: topic.partitions for name, topic in access.items() if topic.partitions}

    async def brokers(self) -> AsyncIterator[Finding]:
        unreachable = await inspection.unreachable_brokers(self._client)
        for address, cause in unreachable.items():
            yield Finding(
                Level.PROBLEM,
                f"the cluster sends clients to {address}, which fails from here ({cause}); "
                "mend the route to it, or that broker's advertised.listeners",
            )
        if not unreachable:
            yield Finding(Level.OK, f"reached {counted(len(self._client.brokers), 'broker')}")

    async def settings(self) -> AsyncIterator[Finding]:
        kafka, brokers = self._kafka, len(self._client.brokers)
        factors = [_OFFSETS_REPLICAS, *([_TRANSACTIONS_REPLICAS] if kafka.exactly_once else [])]
        settings = await inspection.broker_settings(self._client, [*_SESSIONS, *factors])
        if not settings:
            yield Finding(
                Level.SKIPPED, "the brokers' own settings: that needs DescribeConfigs on the cluster"
            )
        least, most = (settings.get(key, 1000 * kafka.session_timeout) / 1000 for key in _SESSIONS)
        if not least <= kafka.session_timeout <= most:
            yield Finding(
                Level.PROBLEM, f"set kafka.session_timeout from {least:g} to {most:g}, as brokers ask"
            )
        for key in factors:
            if settings.get(key, 0) > brokers:
                [own] = (await inspection.topic_access(self._client, [_OWN_TOPICS[key]])).values()
                if not own.partitions:
                    yield Finding(
                        Level.PROBLEM if own.partitions == 0 else Level.WARNING,
                        f"Kafka cannot create {_OWN_TOPICS[key]} with {key}={settings[key]} on "
                        f"{counted(brokers, 'broker')}; start more, or lower it",
                    )

    async def topics(self) -> AsyncIterator[Finding]:
        client, topics = self._client, self._topics
        plans = plan_topics(topics, self._counts)
        missing = {name: plan for name, plan in plans.items() if self._access[name].partitions == 0}
        others = (await partition_counts(client)).keys() - plans.keys() if missing else set()
        for name in topics.read:
            if name in missing:
                hint = suggestion(name, others)
                yield Finding(
                    Level.WARNING,
                    f"input topic {name!r} is missing, and `run` would create it with "
                    f"{counted(missing[name][0], 'partition')}{f'; {hint}' if hint.endswith('?') else ''}",
                )
        await check_compacted(client, self._counts.keys() & topics.compacted)
        for weakness in await weaker_state(client, topics):
            yield Finding(Level.WARNING, weakness)
        if self._counts:
            yield Finding(Level.OK, f"{listed(self._counts)} can be used")
        if hidden := [name for name in plans if self._access[name].partitions is None]:
            yield Finding(
                Level.SKIPPED, f"{listed(hidden)} may not be seen; any that is missing also needs Create"
            )
        # Tansu creates a topic when asked whether it would. Nor does it say what is allowed.
        if any(self._access[name].allowed is None for name in missing):
            yield Finding(Level.SKIPPED, f"whether this broker would create {listed(missing)}")
        elif missing:
            await create_topics(client, missing, self._kafka.replication_factor, only_ask=True)
            yield Finding(Level.OK, f"`run` can create {listed(missing)}")

    async def permissions(self) -> AsyncIterator[Finding]:
        client, kafka, topics = self._client, self._kafka, self._topics

        def lacking(operation: str, names: list[str]) -> list[str]:
            allowed = {name: self._access[name].allowed for name in names}
            return [name for name, may in allowed.items() if may is not None and operation not in may]

        grants = [f"Read on topic {name!r}" for name in lacking("Read", [*topics.read, *topics.compacted])]
        grants += [f"Write on topic {name!r}" for name in lacking("Write", [*topics.written])]
        if not await inspection.may_join(client, kafka.group):
            grants.append(f"Read on group {kafka.group!r}")
        for grant in grants:
            yield Finding(Level.PROBLEM, f"grant {grant}")
        if unseen := lacking("DescribeConfigs", [*topics.compacted]):
            yield Finding(
                Level.WARNING,
                f"grant DescribeConfigs on {listed(unseen)}, or nothing can tell that they are compacted",
            )
        if untold := [name for name, topic in self._access.items() if topic.allowed is None]:
            yield Finding(Level.SKIPPED, f"the broker does not say what is allowed on {listed(untold)}")
        elif not grants:
            yield Finding(Level.OK, "the topics and the group may be used")

    async def transactions(self) -> AsyncIterator[Finding]:
        topics = self._topics
        for fleet, state in topics.states.items():
            count = max(self._counts.get(name, 1) for name in topics.inputs[fleet])
            ids = [topics.transactional_id(fleet, partition) for partition in range(count)]
            try:
                allowed = await asyncio.gather(*(inspection.may_transact(self._client, it) for it in ids))
            except TRANSIENT as error:
                raise InputError(
                    f"the broker does not answer about transactions ({describe(error)}); "
                    'if it has none, set kafka.guarantee = "at_least_once"'
                ) from None
            if not all(allowed):
                yield Finding(Level.PROBLEM, f"grant Write on transactional ids with the prefix '{state}-'")

    async def group(self) -> AsyncIterator[Finding]:
        name = self._kafka.group
        members = await inspection.group_members(self._client, name)
        if strangers := sorted(set(members) - {CLIENT_ID}):
            yield Finding(
                Level.PROBLEM,
                f"another application ({listed(strangers)}) uses the group {name!r}; change kafka.group",
            )
        elif members:
            yield Finding(Level.OK, f"{name!r} has {counted(len(members), 'daemon')} already")
