"""Questions about what the daemon would be allowed to do, none of which changes anything.

None asks for a coordinator, since that creates Kafka's own topics. A broker looks at permissions first, so a
request that it would refuse in any case tells whether the real one would be let through.
"""

import asyncio
import contextlib
from collections.abc import Iterable
from typing import Any, NamedTuple

from aiokafka import errors
from aiokafka.protocol.admin import DescribeConfigsRequest, DescribeGroupsRequest
from aiokafka.protocol.api import Request
from aiokafka.protocol.group import HeartbeatRequest
from aiokafka.protocol.transaction import EndTxnRequest

from streamrul.daemon.kafka.client import Client
from streamrul.daemon.kafka.connection import TRANSIENT, describe
from streamrul.daemon.kafka.protocol import Metadata

_OPERATIONS = {"Read": 3, "Write": 4, "DescribeConfigs": 10}  # bits
_BROKER_RESOURCE = 4
_NO_SUCH_PRODUCER = 2**63 - 1
_ANSWER_SECONDS = 10.0


class TopicAccess(NamedTuple):
    partitions: int | None  # 0 for a missing topic; None where the broker will not say
    allowed: frozenset[str] | None  # of Read, Write and DescribeConfigs; None where the broker does not say


async def topic_access(client: Client, topics: Iterable[str]) -> dict[str, TopicAccess]:
    response = await client.ask_any(Metadata(sorted(topics), with_operations=True))
    found = {}
    for topic in response.to_object()["topics"]:
        bits = topic.get("operations", 0)  # whoever may see a topic has at least one, Describe
        allowed = frozenset(name for name, bit in _OPERATIONS.items() if bits >> bit & 1)
        if topic["error_code"] == errors.TopicAuthorizationFailedError.errno:
            found[topic["topic"]] = TopicAccess(None, frozenset())
        else:
            found[topic["topic"]] = TopicAccess(len(topic["partitions"]), allowed if bits > 0 else None)
    return found


async def may_join(client: Client, group: str) -> bool:
    response = await client.ask_any(HeartbeatRequest(group, -1, "streamrul-check"))
    return bool(response.error_code != errors.GroupAuthorizationFailedError.errno)


async def may_transact(client: Client, transactional_id: str) -> bool:
    """Asking for a producer id, as the daemon does, would fence the daemon that has it."""
    response = await client.ask_any(EndTxnRequest(transactional_id, _NO_SUCH_PRODUCER, 0, False))
    return bool(response.error_code != errors.TransactionalIdAuthorizationFailed.errno)


async def unreachable_brokers(client: Client) -> dict[str, str]:
    """The cause, by the address that the cluster gives out."""
    answers = await _ask_each(client, Metadata([]))
    return {where: describe(answer) for where, answer in answers.items() if isinstance(answer, Exception)}


async def group_members(client: Client, group: str) -> list[str]:
    """Their client ids."""
    return [
        member[1]
        for answer in (await _ask_each(client, DescribeGroupsRequest([group]))).values()
        if not isinstance(answer, Exception)
        for *_, members in answer.groups
        for member in members
    ]


async def broker_settings(client: Client, keys: list[str]) -> dict[str, int]:
    """Of one broker; none if it will not say."""
    request = DescribeConfigsRequest([(_BROKER_RESOURCE, str(client.controller), keys)], False)
    with contextlib.suppress(*TRANSIENT):
        response = await client.send(client.controller, request, seconds=_ANSWER_SECONDS)
        return {key: int(value) for key, value, *_ in response.resources[0][-1] if key in keys and value}
    return {}


async def _ask_each(client: Client, request: Request) -> dict[str, Any]:
    async def ask(node: int) -> Any:
        try:
            return await client.send(node, request, seconds=_ANSWER_SECONDS)
        except TRANSIENT as error:
            return error

    brokers = dict(client.brokers)
    return dict(zip(map(str, brokers.values()), await asyncio.gather(*map(ask, brokers)), strict=True))
