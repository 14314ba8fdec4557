"""Brokers for tests, and librdkafka as a client that shares no code with the daemon's.

Import the fixtures you use: `from tests.brokers import broker, tansu`. With STREAMRUL_TEST_KAFKA=host:port,
or with --kafka=VERSION, `broker` is a cluster that tests share, so take topic and group names from
`unique`.
"""

import os
import time
import uuid
from dataclasses import dataclass

import orjson
import pytest
from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, KafkaException, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic

from streamrul.daemon.kafka.local_broker import LocalBroker
from tests.waiting import PATIENCE, wait_until


@dataclass(frozen=True)
class Cluster:
    bootstrap: str


def _local(kind):
    if not LocalBroker.available(kind):
        pytest.skip(f"the {kind} broker is not installed")
    with LocalBroker(kind) as started:
        yield started


@pytest.fixture
def broker(request):
    """A broker with transactions. Only `.bootstrap` may be used."""
    if os.environ.get("STREAMRUL_TEST_KAFKA"):
        yield Cluster(os.environ["STREAMRUL_TEST_KAFKA"])
    elif request.config.getoption("--kafka"):
        yield request.getfixturevalue("kafka")
    else:
        yield from _local("noida")


@pytest.fixture
def noida():
    """Always a local process, which a test may stop and start."""
    yield from _local("noida")


@pytest.fixture
def tansu():
    """A local broker without transactions."""
    yield from _local("tansu")


def unique(name):
    return f"{name}-{uuid.uuid4().hex[:8]}"


def _settings(bootstrap):
    return {"bootstrap.servers": bootstrap, "log_level": 0, "enable.metrics.push": False}


def create_topics(bootstrap, partitions, config=None):
    """`partitions` maps each topic's name to its number of partitions."""
    admin = AdminClient(_settings(bootstrap))
    topics = [NewTopic(name, count, config=config or {}) for name, count in partitions.items()]
    for created in admin.create_topics(topics).values():
        created.result(PATIENCE)


def produce(bootstrap, topic, messages, partition=None):
    """Send dicts (as JSON, keyed by their `asset`), bytes (with no key) or (key, value) pairs."""
    producer = Producer(_settings(bootstrap) | {"message.max.bytes": 2**24, "max.in.flight": 1})
    failures = []
    where = {} if partition is None else {"partition": partition}
    for message in messages:
        if isinstance(message, dict):
            message = (str(message["asset"]).encode() if "asset" in message else None, orjson.dumps(message))
        key, value = message if isinstance(message, tuple) else (None, message)
        while len(producer) > 50_000:
            producer.poll(0.01)
        producer.produce(
            topic, value, key, on_delivery=lambda error, _: error and failures.append(error), **where
        )
    if producer.flush(PATIENCE) or failures:
        raise KafkaException(failures[0] if failures else "the broker did not take every message")


def read_topic(bootstrap, topic):
    """Every committed message so far, by a fresh reader from the first offset; none if there is no topic."""
    consumer = Consumer(
        _settings(bootstrap)
        | {
            "group.id": "never-joined",
            "enable.auto.commit": False,
            "enable.partition.eof": True,
            "isolation.level": "read_committed",
            "auto.offset.reset": "earliest",
            "fetch.wait.max.ms": 10,
            # noida answers with the whole log, and is right about aborted transactions only that way.
            "receive.message.max.bytes": 2**31 - 1,
            "fetch.queue.backoff.ms": 10,
        }
    )
    try:
        known = consumer.list_topics(timeout=PATIENCE).topics
        unread = set(known[topic].partitions) if topic in known else set()
        consumer.assign([TopicPartition(topic, partition, OFFSET_BEGINNING) for partition in unread])
        messages, deadline = [], time.monotonic() + PATIENCE
        while unread:
            if time.monotonic() > deadline:
                raise TimeoutError(f"never reached the end of {topic}")
            for message in consumer.consume(10_000, 0.02):
                if message.error() is None:
                    messages.append(message)
                elif message.error().code() == KafkaError._PARTITION_EOF:
                    unread.discard(message.partition())
        return messages
    finally:
        consumer.close()


def consume(bootstrap, topic, count, timeout=PATIENCE):
    """Wait until the topic has at least `count` committed messages, and return them all."""
    messages = []

    def enough():
        messages[:] = read_topic(bootstrap, topic)
        return len(messages) >= count

    try:
        wait_until(enough, timeout=timeout, interval=0.2)
    except TimeoutError:
        raise TimeoutError(f"{topic} has {len(messages)} messages, not {count}") from None
    return messages
