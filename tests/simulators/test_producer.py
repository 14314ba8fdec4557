import time

import orjson
import polars as pl
import pytest
from confluent_kafka import Producer as OtherProducer

from streamrul.errors import InputError
from streamrul_simulators import simulate
from streamrul_simulators.producer import produce
from tests.brokers import PATIENCE, broker, create_topics, read_topic, unique  # noqa: F401

# ruff: noqa: F811


def rows_of(frame):
    return [{key: value for key, value in row.items() if value is not None} for row in frame.to_dicts()]


def by_asset(rows):
    return sorted(rows, key=lambda row: row["asset"])


async def test_soh_goes_to_its_own_topic_on_the_same_partition(broker):
    topic, frame = unique("stacks"), simulate("fuel-cell", 8, 0, lives=2, interval=7, late=0.05).frame
    create_topics(broker.bootstrap, {topic: 3})
    await produce(frame, broker.bootstrap, topic, "soh")

    fast, sparse = (read_topic(broker.bootstrap, name) for name in (topic, f"{topic}-soh"))
    voltages = frame.drop("soh").filter(pl.any_horizontal(pl.col("voltage", "event").is_not_null()))
    for messages, expected in ((fast, voltages), (sparse, frame.select("asset", "time", "soh").drop_nulls())):
        assert by_asset(orjson.loads(message.value()) for message in messages) == by_asset(rows_of(expected))
    places = {(message.key(), message.partition()) for message in fast}
    assert len(places) == 8
    assert {(message.key(), message.partition()) for message in sparse} == places


async def test_keys_land_where_a_java_client_would_put_them(broker):
    topic, frame = unique("cracks"), simulate("crack", 200, 0).frame
    create_topics(broker.bootstrap, {topic: 3})
    await produce(frame, broker.bootstrap, topic)
    other = OtherProducer({"bootstrap.servers": broker.bootstrap, "partitioner": "murmur2_random"})
    for asset in frame["asset"].unique():
        other.produce(topic, b"{}", asset)
    assert other.flush(PATIENCE) == 0
    messages = read_topic(broker.bootstrap, topic)
    assert len(messages) == len(frame) + 200
    assert len({(message.key(), message.partition()) for message in messages}) == 200


async def test_speed_holds_readings_back(broker):
    topic, frame = unique("cracks"), simulate("crack", 2, 0).frame
    began = time.time()
    await produce(frame, broker.bootstrap, topic, speed=200)
    messages = read_topic(broker.bootstrap, topic)
    assert len(messages) == len(frame)
    for message in messages:
        assert message.timestamp()[1] / 1000 >= began + orjson.loads(message.value())["time"] / 200 - 0.01


async def test_unequal_partition_counts_are_refused(broker):
    topic = unique("stacks")
    create_topics(broker.bootstrap, {topic: 3, f"{topic}-soh": 2})
    with pytest.raises(InputError, match=f"{topic} has 3 and {topic}-soh has 2"):
        await produce(simulate("fuel-cell", 1, 0).frame, broker.bootstrap, topic, "soh")
