"""The topics a daemon uses: their names, their creation, and the checks that they fit together."""

import asyncio
import hashlib
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from aiokafka import errors
from aiokafka.protocol.admin import CreateTopicsRequest, DescribeConfigsRequest

from streamrul.config.load import Config
from streamrul.daemon.kafka.client import Client
from streamrul.daemon.kafka.connection import REQUEST_SECONDS, kafka_of
from streamrul.daemon.kafka.protocol import error_for
from streamrul.daemon.logs import log
from streamrul.errors import InputError

_TOPIC_RESOURCE = 2
_BROKERS_DEFAULT = -1
_MIN_IN_SYNC, _UNCLEAN = "min.insync.replicas", "unclean.leader.election.enable"
_COMPACTED = {
    "cleanup.policy": "compact",
    # The open segment is never compacted, and a restart reads all of it.
    "segment.bytes": str(64 * 2**20),
    "max.message.bytes": str(8 * 2**20),
}
_KEPT = {"retention.ms": "-1", "max.message.bytes": str(8 * 2**20)}

Plan = tuple[int, dict[str, str]]  # a topic's partitions and settings


class UnequalPartitions(InputError):
    """Topics that must have the same number of partitions do not."""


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
    notices: str | None = None  # only where asked for, so that older ACLs still suffice

    @classmethod
    def of(cls, config: Config) -> "Topics":
        kafka, advises = kafka_of(config), any(fleet.maintenance for fleet in config.fleets.values())
        return cls(
            inputs={name: fleet.topics for name, fleet in config.fleets.items()},
            states={name: f"{_spelled(kafka.group)}-state-{_spelled(name)}" for name in config.fleets},
            owners=f"{_spelled(kafka.group)}-owners",
            output=kafka.output_topic,
            dead_letters=kafka.dead_letter_topic or f"{kafka.output_topic}-dead-letters",
            lives=kafka.lives_topic or f"{kafka.output_topic}-lives",
            notices=kafka.notices_topic or (f"{kafka.output_topic}-notices" if advises else None),
        )

    @property
    def read(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(topic for names in self.inputs.values() for topic in names))

    @property
    def compacted(self) -> tuple[str, ...]:
        return *self.states.values(), self.owners

    @property
    def written(self) -> tuple[str, ...]:
        return *self.compacted, self.output, self.dead_letters, self.lives, *filter(None, [self.notices])

    def transactional_id(self, fleet: str, partition: int) -> str:
        return f"{self.states[fleet]}-{partition}"

    def check_names(self) -> None:
        uses = [
            (self.output, "kafka.output_topic"),
            (self.dead_letters, "kafka.dead_letter_topic"),
            (self.lives, "kafka.lives_topic"),
            *([(self.notices, "kafka.notices_topic")] if self.notices else []),
            (self.owners, "the daemon's own use"),
            *((topic, "the daemon's own use") for topic in self.states.values()),
        ]
        read: set[str] = set()
        for fleet, topics in self.inputs.items():
            if not topics:
                raise InputError(f"fleets.{fleet}.topics: name at least one topic")
            # The parts of a machine are fleets that read one topic.
            uses += [(topic, f"fleets.{fleet}.topics") for topic in topics if topic not in read]
            read.update(topics)
        first_use: dict[str, str] = {}
        for topic, use in uses:
            if topic in first_use:
                raise InputError(f"topic {topic!r} is named for both {first_use[topic]} and {use}")
            first_use[topic] = use


async def partition_counts(client: Client) -> dict[str, int]:
    topics = await client.metadata()
    return {name: len(topic.partitions) for name, topic in topics.items() if topic.partitions}


def plan_topics(topics: Topics, counts: Mapping[str, int]) -> dict[str, Plan]:
    """How each topic would be created, given those that exist. Raises `InputError` where those do not fit."""
    plans: dict[str, Plan] = {}
    for fleet, inputs in topics.inputs.items():
        _check_co_partitioned(topics, fleet, counts)
        count = next((counts[topic] for topic in (*inputs, topics.states[fleet]) if topic in counts), 1)
        plans |= {topic: (count, {}) for topic in inputs} | {topics.states[fleet]: (count, _COMPACTED)}
    widest = max(count for count, _ in plans.values())
    return plans | {
        topics.output: (widest, {}),
        topics.dead_letters: (1, {}),
        topics.lives: (1, _KEPT),
        **({topics.notices: (1, {})} if topics.notices else {}),
        topics.owners: (1, _COMPACTED),
    }


async def ensure_topics(
    client: Client, topics: Topics, replicas: int | None, with_inputs: bool
) -> dict[str, int]:
    """Create what is missing, check the rest, and return every topic's number of partitions."""
    counts = await partition_counts(client)
    missing = {
        topic: plan
        for topic, plan in plan_topics(topics, counts).items()
        if topic not in counts and (with_inputs or topic in topics.written)
    }
    await create_topics(client, missing, replicas)
    async with asyncio.timeout(REQUEST_SECONDS):
        while not missing.keys() <= counts.keys():
            await asyncio.sleep(0.05)
            counts = await partition_counts(client)
    for fleet in topics.inputs:
        _check_co_partitioned(topics, fleet, counts)  # someone else may have created one first
    return counts


def _check_co_partitioned(topics: Topics, fleet: str, counts: Mapping[str, int]) -> None:
    found = {topic: counts[topic] for topic in topics.inputs[fleet] if topic in counts}
    listed = ", ".join(f"{topic!r} has {count}" for topic, count in found.items())
    if len(set(found.values())) > 1:
        raise UnequalPartitions(
            f"fleet {fleet!r}: its topics need the same number of partitions, "
            f"so that one daemon sees all of an asset's readings, but {listed}"
        )
    state = topics.states[fleet]
    if found and state in counts and counts[state] not in found.values():
        raise UnequalPartitions(
            f"fleet {fleet!r}: its state topic {state!r} has {counts[state]} partitions, but {listed}. "
            "Adding partitions moves assets away from their state. If your producers keep each asset where "
            "it was, add partitions to the state topic too; otherwise use new topics and a new kafka.group"
        )


async def create_topics(
    client: Client, plans: Mapping[str, Plan], replicas: int | None, only_ask: bool = False
) -> None:
    if not plans:
        return
    replicas = replicas or _BROKERS_DEFAULT
    request = CreateTopicsRequest(
        [(topic, count, replicas, [], list(settings.items())) for topic, (count, settings) in plans.items()],
        int(REQUEST_SECONDS * 500),
        only_ask,
    )
    response = await client.send(client.controller, request, "topics")
    for topic, code, *said in response.topic_errors:
        kind, (count, settings) = error_for(code), plans[topic]
        if kind is errors.NoError and only_ask:
            continue
        if kind is errors.NoError:
            shown = "the broker's default" if replicas == _BROKERS_DEFAULT else replicas
            log.info("created a topic", topic=topic, partitions=count, replicas=shown)
        elif kind.retriable:
            raise kind(topic)
        elif kind is errors.InvalidReplicationFactorError:  # the other brokers may still be starting
            raise kind(
                f"cannot create {topic!r}; see kafka.replication_factor. {' '.join(filter(None, said))}"
            )
        elif kind is not errors.TopicAlreadyExistsError:
            needs = "".join(f", {key}={value}" for key, value in settings.items())
            raise InputError(
                f"topic {topic!r} is missing and the broker will not create it ({kind.__name__}: {said}); "
                f"create it with {count} partitions{needs}"
            )


async def _settings(client: Client, topics: Iterable[str], *keys: str) -> dict[str, dict[str, str]]:
    """Of those topics that the daemon is allowed to ask about."""
    request = DescribeConfigsRequest([(_TOPIC_RESOURCE, topic, list(keys)) for topic in topics], False)
    for _ in range(2):
        try:
            response = await client.ask_any(request)
            break
        except (errors.IncompatibleBrokerVersion, errors.KafkaConnectionError):
            await client.metadata([])  # Tansu hangs up at this request; a broker that is down fails here too
    else:
        return {}
    for code, *_, topic, _ in response.resources:
        if error_for(code).retriable:  # as when this broker has yet to hear of a new topic
            raise error_for(code)(topic)
    return {
        topic: {key: value for key, value, *_ in entries}
        for code, *_, topic, entries in response.resources
        if not code
    }


async def check_compacted(client: Client, topics: Iterable[str]) -> None:
    """State in a topic that deletes by age would vanish without a word."""
    for topic, settings in (await _settings(client, topics, "cleanup.policy")).items():
        if (policy := settings.get("cleanup.policy", "compact")) != "compact":
            raise InputError(
                f"topic {topic!r} holds state, but has cleanup.policy={policy}; set cleanup.policy=compact"
            )


async def weaker_state(client: Client, topics: Topics) -> list[str]:
    """Each way in which a failure that the readings survive could lose the state, as a sentence."""
    pairs = [
        (state, source)
        for fleet, inputs in topics.inputs.items()
        for state in (topics.states[fleet], topics.owners)
        for source in inputs
    ]
    names = {topic for pair in pairs for topic in pair}
    replicas = {
        name: min(len(placement.replicas) for placement in topic.partitions.values())
        for name, topic in (await client.metadata(names)).items()
        if topic.partitions
    }
    settings = await _settings(client, replicas, _MIN_IN_SYNC, _UNCLEAN)
    found = []
    for state, source in pairs:
        if state not in replicas or source not in replicas:
            continue
        ours, theirs = settings.get(state, {}), settings.get(source, {})
        if replicas[state] < replicas[source]:
            found.append(
                f"topic {state!r} has {replicas[state]} replicas and {source!r} has {replicas[source]}: "
                "add replicas to it, and set kafka.replication_factor for topics that are yet to be created"
            )
        if _MIN_IN_SYNC in ours and int(ours[_MIN_IN_SYNC]) < int(theirs.get(_MIN_IN_SYNC, 0)):
            found.append(
                f"topic {state!r} has {_MIN_IN_SYNC}={ours[_MIN_IN_SYNC]} and {source!r} has "
                f"{theirs[_MIN_IN_SYNC]}"
            )
        if (ours.get(_UNCLEAN), theirs.get(_UNCLEAN)) == ("true", "false"):
            found.append(f"topic {state!r} has {_UNCLEAN}=true and {source!r} has not")
    return found
