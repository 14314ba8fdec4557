"""Which daemon serves which partition, and how the members of a group tell each other.

Format 1, in the user data of Kafka's consumer protocol. A member offers the JSON object
{"format": 1, "fleets": {FLEET: [[TOPIC, ...], PARTITIONS]}, "held": [[FLEET, PARTITION], ...],
"generation": N}. It is answered with {"fleets": the same, "share": [[FLEET, PARTITION], ...]}.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import orjson
from aiokafka.coordinator.assignors.range import RangePartitionAssignor
from aiokafka.coordinator.protocol import ConsumerProtocolMemberAssignment as Assignment
from aiokafka.coordinator.protocol import ConsumerProtocolMemberMetadata as Subscription

# A group's members must share a protocol's name, and this is the only one that the first release knows.
PROTOCOL = "range"
_FORMAT = 1

FleetPartition = tuple[str, int]  # that partition of each of the fleet's topics
Fleets = Mapping[str, tuple[tuple[str, ...], int]]  # each one's topics, and their number of partitions


@dataclass(frozen=True)
class Offer:
    """What a member can serve, and what it has been serving."""

    fleets: Fleets
    held: frozenset[FleetPartition] = frozenset()
    generation: int = -1  # of the group, when it gave the member those

    def encode(self) -> bytes:
        topics = sorted({topic for topics, _ in self.fleets.values() for topic in topics})
        fields = {"fleets": self.fleets, "held": sorted(self.held), "generation": self.generation}
        return bytes(Subscription(0, topics, orjson.dumps({"format": _FORMAT} | fields)).encode())

    @classmethod
    def decode(cls, subscription: bytes) -> "Offer | None":
        """None for a member that makes no offer in this format."""
        try:
            fields = orjson.loads(Subscription.decode(subscription).user_data or b"")
            if fields["format"] != _FORMAT:
                return None
            return cls(_fleets(fields), frozenset(map(tuple, fields["held"])), fields["generation"])
        except (ValueError, TypeError, KeyError):
            return None

    def covers(self, fleet: str, partition: int) -> bool:
        return fleet in self.fleets and partition < self.fleets[fleet][1]

    def answer(self, share: set[FleetPartition]) -> bytes:
        by_topic = defaultdict(set)  # for tools that describe the group, and members of the first release
        for fleet, partition in share:
            for topic in self.fleets[fleet][0]:
                by_topic[topic].add(partition)
        listed = [(topic, sorted(partitions)) for topic, partitions in sorted(by_topic.items())]
        fields = {"fleets": self.fleets, "share": sorted(share)}
        return bytes(Assignment(0, listed, orjson.dumps(fields)).encode())

    def read(self, answer: bytes) -> tuple[frozenset[FleetPartition], bool | None]:
        """This member's share, and whether it was made for these fleets; None if the leader does not say."""
        if not answer:
            return frozenset(), False
        assignment = Assignment.decode(answer)
        if assignment.user_data:
            fields = orjson.loads(assignment.user_data)
            return frozenset(map(tuple, fields["share"])), _fleets(fields) == self.fleets
        # The first topic decides, so daemons whose lists of topics differ during an upgrade still agree.
        partitions = dict(assignment.assignment)
        return frozenset(
            (fleet, at) for fleet, (topics, _) in self.fleets.items() for at in partitions.get(topics[0], ())
        ), None


def _fleets(fields: dict[str, Any]) -> Fleets:
    return {name: (tuple(topics), count) for name, (topics, count) in fields["fleets"].items()}


def share_out(offers: Mapping[str, Offer]) -> dict[str, set[FleetPartition]]:
    """Even shares, then as few moves as will do, then each fleet spread, since fleets differ in cost."""
    shares: dict[str, set[FleetPartition]] = {member: set() for member in sorted(offers)}
    of_fleet: Counter[tuple[str, str]] = Counter()

    def give(member: str, part: FleetPartition) -> None:
        shares[member].add(part)
        of_fleet[member, part[0]] += 1

    def next_move() -> tuple[str, str, FleetPartition] | None:
        by_load = sorted(shares, key=lambda member: len(shares[member]))
        for taker in by_load:
            for giver in reversed(by_load):
                if len(shares[giver]) < len(shares[taker]) + 2:
                    break
                choices = [
                    (part in offers[giver].held, of_fleet[taker, part[0]] - of_fleet[giver, part[0]], part)
                    for part in shares[giver]
                    if offers[taker].covers(*part)
                ]
                if choices:
                    return giver, taker, min(choices)[-1]
        return None

    takers: dict[FleetPartition, list[str]] = defaultdict(list)
    for member in shares:
        for fleet, (_, count) in offers[member].fleets.items():
            for partition in range(count):
                takers[fleet, partition].append(member)
    # A member that was away may still believe that it holds what has since been given to another.
    for member in sorted(shares, key=lambda member: -offers[member].generation):
        for part in offers[member].held:
            if offers[member].covers(*part) and part in takers:
                del takers[part]
                give(member, part)
    for part in sorted(takers, key=lambda part: (len(takers[part]), part)):
        give(min((len(shares[it]), of_fleet[it, part[0]], it) for it in takers[part])[-1], part)
    while move := next_move():
        giver, taker, part = move
        shares[giver].remove(part)
        of_fleet[giver, part[0]] -= 1
        give(taker, part)
    return shares


def share_by_range(subscriptions: Mapping[str, bytes], counts: Mapping[str, int]) -> dict[str, bytes]:
    """As the first release does. Its members name topics only, not which of them make a fleet."""
    cluster: Any = SimpleNamespace(partitions_for_topic=lambda topic: set(range(counts.get(topic, 0))))
    decoded = {member: Subscription.decode(subscription) for member, subscription in subscriptions.items()}
    return {
        member: share.encode() for member, share in RangePartitionAssignor.assign(cluster, decoded).items()
    }
