"""What an operator does to a running cluster, and sees of it."""

import asyncio

from aiokafka.conn import create_conn
from aiokafka.protocol.admin import AlterPartitionReassignmentsRequest
from aiokafka.protocol.api import Request, RequestStruct, Response
from aiokafka.protocol.metadata import MetadataRequest
from aiokafka.protocol.types import Array, Boolean, Float64, Int32, Schema, String
from confluent_kafka import ElectionType, TopicPartition
from confluent_kafka.admin import AdminClient, AlterConfigOpType, ConfigEntry, ConfigResource, NewTopic

from tests.waiting import PATIENCE, wait_until


def _ask(bootstrap, request):
    """The first of these brokers. librdkafka would go on to others, which a test may have frozen."""

    async def ask():
        host, port = bootstrap.split(",")[0].split(":")
        connection = await create_conn(host, int(port))
        try:
            return await connection.send(request)
        finally:
            connection.close()

    return asyncio.run(ask())


def _admin(bootstrap):
    return AdminClient({"bootstrap.servers": bootstrap, "log_level": 0, "enable.metrics.push": False})


def placements(bootstrap):
    """By (topic, partition): its `leader`, `replicas` and `isr`."""
    topics = _ask(bootstrap, MetadataRequest()).to_object()["topics"]
    return {(topic["topic"], it["partition"]): it for topic in topics for it in topic["partitions"]}


def is_in_sync(bootstrap):
    return all(
        len(it["isr"]) == len(it["replicas"])
        for one in bootstrap.split(",")
        for it in placements(one).values()
    )


def is_dropped(bootstrap, node):
    return node not in [broker[0] for broker in _ask(bootstrap, MetadataRequest([])).brokers]


def move_leaders(bootstrap):
    """A preferred-leader election that every partition's next replica wins."""
    orders = {}
    for place, it in placements(bootstrap).items():
        after = it["replicas"].index(it["leader"]) + 1
        orders[place] = it["replicas"][after:] + it["replicas"][:after]
    topics = [
        (topic, [(number, order, {}) for (name, number), order in orders.items() if name == topic], {})
        for topic in {topic for topic, _ in orders}
    ]
    _ask(bootstrap, AlterPartitionReassignmentsRequest(int(PATIENCE * 1000), topics, {}))
    admin = _admin(bootstrap)

    def elected():
        admin.elect_leaders(ElectionType.PREFERRED, [TopicPartition(*it) for it in orders]).result(PATIENCE)
        return all(it["leader"] == orders[at][0] for at, it in placements(bootstrap).items() if at in orders)

    wait_until(elected, "the new leaders", interval=0.2)


def create_topic_on(bootstrap, topic, nodes, settings=None):
    """With one partition, which the first of these nodes leads."""
    admin = _admin(bootstrap)
    new = NewTopic(topic, 1, replica_assignment=[nodes], config=settings or {})
    admin.create_topics([new])[topic].result(PATIENCE)


def delete_topic(bootstrap, topic):
    admin = _admin(bootstrap)
    admin.delete_topics([topic])[topic].result(PATIENCE)


def topic_setting(bootstrap, topic, key):
    admin = _admin(bootstrap)
    [described] = admin.describe_configs([ConfigResource("topic", topic)]).values()
    return described.result(PATIENCE)[key].value


def set_topic_setting(bootstrap, topic, key, value):
    admin, entry = _admin(bootstrap), ConfigEntry(key, value, incremental_operation=AlterConfigOpType.SET)
    [altered] = admin.incremental_alter_configs(
        [ConfigResource("topic", topic, incremental_configs=[entry])]
    ).values()
    altered.result(PATIENCE)


class _QuotasAltered(Response):
    API_KEY, API_VERSION, SCHEMA = 49, 0, Schema(("throttle_time_ms", Int32))  # the rest is not read


class _AlterQuotas(RequestStruct):
    API_KEY, API_VERSION, RESPONSE_TYPE = 49, 0, _QuotasAltered
    SCHEMA = Schema(
        (
            "entries",
            Array(
                ("entity", Array(("type", String()), ("name", String()))),
                ("changes", Array(("key", String()), ("value", Float64), ("remove", Boolean))),
            ),
        ),
        ("validate_only", Boolean),
    )


def set_fetch_quota(bootstrap, client_id, bytes_per_second):
    class Alter(Request[_AlterQuotas]):
        API_KEY = _AlterQuotas.API_KEY

        def build(self, version):
            change = "consumer_byte_rate", bytes_per_second, False
            return version([([("client-id", client_id)], [change])], False)

    _ask(bootstrap, Alter())
