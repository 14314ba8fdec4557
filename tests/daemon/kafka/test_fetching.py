"""Answers to a fetch that are not what they seem."""

from aiokafka import errors

from streamrul.daemon.kafka.fetching import Fetcher
from tests.brokers import create_topics, produce
from tests.daemon.conftest import Site
from tests.daemon.harness import logged, wearing
from tests.kafka_admin import set_fetch_quota


def test_an_offset_is_out_of_range_only_if_the_leader_confirms_it(site, logs, monkeypatch):
    messages, ask, stale = wearing(range(20)), Fetcher._ask, [errors.OffsetOutOfRangeError]

    async def ask_a_stale_broker_once(fetcher, leader, partition, offset):
        fetched = await ask(fetcher, leader, partition, offset)
        is_due = stale and (partition.topic, offset) == (site.fast, 30)
        return fetched._replace(error=stale.pop(), data=b"") if is_due else fetched

    monkeypatch.setattr(Fetcher, "_ask", ask_a_stale_broker_once)
    with site.start() as daemon:
        daemon.wait_ready()
        produce(site.bootstrap, site.fast, messages[:30])
        daemon.wait_for(lambda: not stale, "the wrong answer")
        produce(site.bootstrap, site.fast, messages[30:])
        site.assert_undisturbed(daemon, messages)
    assert not logged(logs, "made anew")


def test_a_quota_slows_the_daemon_down_and_is_named_but_is_no_failure(start_kafka, logs, prompt):
    site, messages = Site(start_kafka().bootstrap), wearing(range(400))
    create_topics(site.bootstrap, {site.fast: 1})
    with site.start() as daemon:
        daemon.wait_ready()
        set_fetch_quota(site.bootstrap, "streamrul", 5000)
        produce(site.bootstrap, site.fast, messages)
        site.assert_unserved(daemon, logs, "quota", "over its quota")
        set_fetch_quota(site.bootstrap, "streamrul", 10**9)
        site.assert_undisturbed(daemon, messages)
    assert not [event for event in logged(logs, "not serving") if "left the partition out" in event["why"]]
