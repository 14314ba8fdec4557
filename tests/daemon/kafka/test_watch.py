"""Many partitions with little to do."""

import asyncio

from streamrul.daemon.kafka import TopicPartition
from streamrul.daemon.kafka.client import connect
from streamrul.daemon.kafka.fetching import Cursor, Fetcher
from streamrul.daemon.kafka.protocol import Metadata
from streamrul.daemon.kafka.security import client_options
from streamrul.daemon.kafka.watch import Watch
from tests.brokers import create_topics, produce


async def test_one_fetch_serves_all_and_wakes_only_those_with_work(site):
    create_topics(site.bootstrap, {site.fast: 8})
    client = await connect(client_options(site.config.kafka))
    fetcher, asked, needed = Fetcher(client), [], set()
    cursors = [Cursor(fetcher, site.fast, partition) for partition in range(8)]
    await asyncio.gather(*(cursor.fill() for cursor in cursors))
    request, watch = fetcher.request, Watch(fetcher)
    fetcher.request = lambda leader, offsets: asked.append(set(offsets)) or request(leader, offsets)
    sleeps = {
        asyncio.create_task(watch.sleep([cursor], 0.01, lambda at=at: at in needed)): at
        for at, cursor in enumerate(cursors)
    }

    async def next_awake():
        done, _ = await asyncio.wait(sleeps, return_when=asyncio.FIRST_COMPLETED)
        return {sleeps.pop(it) for it in done}

    await asyncio.to_thread(produce, site.bootstrap, site.fast, [b"{}"], 5)
    assert await next_awake() == {5}
    assert asked[0] == {TopicPartition(site.fast, partition) for partition in range(8)}
    needed.add(2)
    assert await next_awake() == {2}
    fetcher.request = None  # any failure is for each partition to meet
    assert await next_awake() == {0, 1, 3, 4, 6, 7}
    await client.close()


async def test_connections_follow_the_requests_in_flight(site):
    client = await connect(client_options(site.config.kafka))
    node, before = next(iter(client.brokers)), len(client._links)
    for _ in range(5):
        await asyncio.gather(*(client.send_alone(node, Metadata([])) for _ in range(3)))
    assert len(client._links) == before + 3
    await client.close()
