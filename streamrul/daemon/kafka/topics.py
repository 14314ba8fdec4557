"""The topics a daemon uses: their names, their creation, and the checks that they fit together."""

import asyncio
import hashlib
import re
from collections.abc import Mapping
from dataclasses import dataclass

from aiokafka import errors
from aiokafka.client import AIOKafkaClient
from aiokafka.protocol.admin import CreateTopicsRequest, DescribeConfigsRequest

from streamrul.config.load import Config
from streamrul.daemon.kafka.connection import REQUEST_SECONDS, TRANSIENT, kafka_of
from streamrul.daemon.logs import log
from streamrul.errors import InputError

_TOPIC_RESOURCE = 2
_COMPACTED = {
    "cleanup.policy": "compact",
    # The open segment is never compacted, and a restart reads all of it.
    "segment.bytes": str(64 * 2**20),
    "max.message.bytes": str(8 * 2**20),
}
_KEPT = {"retention.ms": "-1", "max.message.bytes": str(8 * 2**20)}


def _spelled(name: str) -> str:
    """A group's or fleet's name as part of a topic's."""
    if re.fullmatch(r"[A-Za-z0-9._-]{1,100}", name):
        return name
    return f"{re.sub(r'[^A-Za-z0-9._-]', '_', name)[:90]}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"


@dataclass(frozen=True)
class Topics:
    inputs: Mapping[str, tuple[str, ...]]  # by fleet, as is the next
    states: Mapping[str, str]
    owners: str
    output: str
    dead_letters: str
    lives: str

    @classmethod
    def of(cls, config: Config) -> "Topics":
        kafka = kafka_of(config)
        return cls(
            inputs={name: fleet.topics for name, fleet in config.fleets.items()},
            states={name: f"{_spelled(kafka.group)}-state-{_spelled(name)}" for name in config.fleets},
            owners=f"{_spelled(kafka.group)}-owners",
            output=kafka.output_topic,
            dead_letters=kafka.dead_letter_topic or f"{kafka.output_topic}-dead-letters",
            lives=kafka.lives_topic or f"{kafka.output_topic}-lives",
        )

    def check_names(self) -> None:
        uses = [
            (self.output, "kafka.output_topic"),
            (self.dead_letters, "kafka.dead_letter_topic"),
            (self.lives, "kafka.lives_topic"),
            (self.owners, "the daemon's own use"),
            *((topic, "the daemon's own use") for topic in self.states.values()),
        ]
        for fleet, topics in self.inputs.items():
            if not topics:
                raise InputError(f"fleets.{fleet}.topics: name at least one topic")
            uses += [(topic, f"fleets.{fleet}.topics") for topic in topics]
        first_use: dict[str, str] = {}
        for topic, use in uses:
            if topic in first_use:
                raise InputError(f"topic {topic!r} is named for both {first_use[topic]} and {use}")
            first_use[topic] = use


async def partition_counts(client: AIOKafkaClient) -> dict[str, int]:
    """Asks for all topics, since asking for one by name may create it with the broker's defaults."""
    cluster = await client.fetch_all_metadata()
    return {topic: len(cluster.partitions_for_topic(topic)) for topic in cluster.topics()}


async def ensure_topics(client: AIOKafkaClient, topics: Topics) -> dict[str, int]:
    """Create what is missing, check the rest, and return every topic's number of partitions."""
    counts = await partition_counts(client)
    wanted: dict[str, tuple[int, dict[str, str]]] = {}
    for fleet, inputs in topics.inputs.items():
        _check_co_partitioned(topics, fleet, counts)
        count = next((counts[topic] for topic in (*inputs, topics.states[fleet]) if topic in counts), 1)
        wanted |= {topic: (count, {}) for topic in inputs} | {topics.states[fleet]: (count, _COMPACTED)}
    widest = max(count for count, _ in wanted.values())
    wanted |= {
        topics.output: (widest, {}),
        topics.dead_letters: (1, {}),
        topics.lives: (1, _KEPT),
        topics.owners: (1, _COMPACTED),
    }
    await _create(client, {topic: plan for topic, plan in wanted.items() if topic not in counts})
    async with asyncio.timeout(REQUEST_SECONDS):
        while not wanted.keys() <= counts.keys():
            await asyncio.sleep(0.05)
            counts = await partition_counts(client)
    for fleet in topics.inputs:
        _check_co_partitioned(topics, fleet, counts)  # someone else may have created one first
    return counts


def _check_co_partitioned(topics: Topics, fleet: str, counts: Mapping[str, int]) -> None:
    found = {topic: counts[topic] for topic in topics.inputs[fleet] if topic in counts}
    listed = ", ".join(f"{topic!r} has {count}" for topic, count in found.items())
    if len(set(found.values())) > 1:
        raise InputError(
            f"fleet {fleet!r}: its topics need the same number of partitions, "
            f"so that one daemon sees all of an asset's readings, but {listed}"
        )
    state = topics.states[fleet]
    if found and state in counts and counts[state] not in found.values():
        raise InputError(
            f"fleet {fleet!r}: its state topic {state!r} has {counts[state]} partitions, but {listed}. "
            "Adding partitions moves assets away from their state. If your producers keep each asset where "
            "it was, add partitions to the state topic too; otherwise use new topics and a new kafka.group"
        )


async def _create(client: AIOKafkaClient, plans: Mapping[str, tuple[int, dict[str, str]]]) -> None:
    if not plans:
        return
    await client.force_metadata_update()
    replicas = min(3, len(client.cluster.brokers()))
    request = CreateTopicsRequest(
        [(topic, count, replicas, [], list(settings.items())) for topic, (count, settings) in plans.items()],
        int(REQUEST_SECONDS * 500),
        False,
    )
    controller = client.cluster.controller
    response = await client.send(controller.nodeId if controller else client.get_random_node(), request)
    for topic, code, *said in response.topic_errors:
        kind, (count, settings) = errors.for_code(code), plans[topic]
        if kind is errors.NoError:
            log.info("created a topic", topic=topic, partitions=count, replicas=replicas)
        elif kind.retriable or kind is errors.NotControllerError:
            raise kind(topic)
        elif kind is not errors.TopicAlreadyExistsError:
            needs = "".join(f", {key}={value}" for key, value in settings.items())
            raise InputError(
                f"topic {topic!r} is missing and the broker will not create it ({kind.message}: {said}); "
                f"create it with {count} partitions{needs}"
            )


async def check_compacted(client: AIOKafkaClient, topics: Topics) -> None:
    """State in a topic that deletes by age would vanish without a word."""
    resources = [
        (_TOPIC_RESOURCE, name, ["cleanup.policy"]) for name in (*topics.states.values(), topics.owners)
    ]
    try:
        response = await client.send(client.get_random_node(), DescribeConfigsRequest(resources, False))
    except TRANSIENT:
        return  # not every broker answers this
    for *_, topic, entries in response.resources:
        for key, value, *_ in entries:
            if key == "cleanup.policy" and value != "compact":
                raise InputError(
                    f"topic {topic!r} holds state, but has cleanup.policy={value}; set cleanup.policy=compact"
                )
