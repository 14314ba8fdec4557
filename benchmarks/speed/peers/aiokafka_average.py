"""aiokafka_average.py BOOTSTRAP INPUT OUTPUT: each key's mean once a minute, with no stored state."""

import asyncio
import sys

import orjson
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition


async def main(bootstrap: str, source: str, sink: str) -> None:
    minutes: dict[bytes, list[float]] = {}  # minute, sum, count
    async with (
        AIOKafkaConsumer(bootstrap_servers=bootstrap, auto_offset_reset="earliest") as consumer,
        AIOKafkaProducer(bootstrap_servers=bootstrap) as producer,
    ):
        consumer.assign([TopicPartition(source, 0)])
        while True:
            batch = producer.create_batch()
            for records in (await consumer.getmany(timeout_ms=100)).values():
                for record in records:
                    reading = orjson.loads(record.value)
                    minute, own = int(reading["time"] * 60 + 0.01), minutes.get(record.key)
                    if own is None or own[0] != minute:
                        if own and own[2]:
                            value = orjson.dumps(
                                {"asset": reading["asset"], "time": reading["time"], "dp": own[1] / own[2]}
                            )
                            while batch.append(key=record.key, value=value, timestamp=None) is None:
                                await producer.send_batch(batch, sink, partition=0)
                                batch = producer.create_batch()
                        own = minutes[record.key] = [minute, 0.0, 0]
                    if "dp" in reading:
                        own[1] += reading["dp"]
                        own[2] += 1
            if batch.record_count():
                await producer.send_batch(batch, sink, partition=0)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
