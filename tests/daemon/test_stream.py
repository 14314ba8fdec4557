"""Readings in, updates out, on a real broker."""

import asyncio
import threading

import orjson
import pytest
from confluent_kafka import Consumer, Producer, TopicPartition

from streamrul.cli.inputs import open_inputs
from streamrul.daemon import footing, task
from streamrul.daemon.input import dead_letters, partition_group
from streamrul.daemon.kafka import fetching, watch
from streamrul.errors import InputError
from streamrul.formats.files.reader import read_files
from streamrul.records import Event
from tests.brokers import PATIENCE, create_topics, produce, read_topic
from tests.daemon.harness import logged, produce_by_asset, wearing


@pytest.mark.parametrize(
    ("inputs", "outputs", "compression"), [(1, 1, "none"), (4, 3, "zstd"), (2, 5, "gzip")]
)
def test_updates_equal_the_engines_and_each_asset_keeps_one_partition(site, inputs, outputs, compression):
    site.kafka["compression"] = compression
    create_topics(site.bootstrap, {site.fast: inputs, site.topics.output: outputs})
    messages = wearing(range(60), "abcdefgh")
    produce_by_asset(site.bootstrap, site.fast, messages[:200], inputs)
    with site.start() as daemon:
        daemon.wait_ready()
        produce_by_asset(site.bootstrap, site.fast, messages[200:], inputs)
        site.assert_undisturbed(daemon, messages)
    published = read_topic(site.bootstrap, site.topics.output)
    assert all(message.key().decode() == orjson.loads(message.value())["asset"] for message in published)
    assert len({(message.key(), message.partition()) for message in published}) == 8


def test_a_backlog_larger_than_a_step_and_a_batch_arrives_whole(site):
    messages = wearing(range(100), [f"pump-{number}" for number in range(3 * partition_group.STEP // 100)])
    create_topics(site.bootstrap, {site.fast: 1})
    produce(site.bootstrap, site.fast, messages)
    with site.start() as daemon:
        site.assert_undisturbed(daemon, messages)


def test_missing_topics_are_created_and_the_groups_offsets_follow(site):
    with site.start() as daemon:
        daemon.wait_ready()
        produce(site.bootstrap, site.fast, wearing(range(5)))
        site.updates(daemon, 15)
        daemon.wait_for(
            lambda: 'streamrul_updates_total{fleet="pumps"} 15' in daemon.get("/metrics")[1], "metrics"
        )
        assert daemon.get("/healthz")[0] == 200
    observer = Consumer({"bootstrap.servers": site.bootstrap, "group.id": site.kafka["group"]})
    assert observer.committed([TopicPartition(site.fast, 0)], PATIENCE)[0].offset == 15
    observer.close()


def test_readings_within_a_commit_interval_share_a_commit(site, monkeypatch):
    site.kafka["commit_interval"], naps, sleep = 7.0, [], asyncio.sleep
    due = threading.Event()

    async def nap(seconds):
        """The task's own pauses last until the test ends them."""
        naps.append(seconds)
        while not due.is_set():
            await sleep(0.01)

    monkeypatch.setattr(task, "next_beat", nap)
    monkeypatch.setattr(watch, "next_beat", nap)
    with site.start() as daemon:
        daemon.wait_for(lambda: naps, "the first pause")
        for reading in wearing(range(3)):
            produce(site.bootstrap, site.fast, [reading])
        due.set()
        site.updates(daemon, 9)
    steps = [
        it for it in read_topic(site.bootstrap, site.topics.states["pumps"]) if it.key().startswith(b"step/")
    ]
    assert (naps[0], len(steps)) == (7.0, 1)


def test_a_backlog_on_two_topics_is_merged_by_each_assets_own_time(site):
    site.table["topics"] = [site.fast, site.sparse]
    site.kafka["merge_wait"] = 0.1
    create_topics(site.bootstrap, {site.fast: 1, site.sparse: 1})
    fast = wearing(range(50), "a") + wearing(range(20), "b") + wearing(range(50), "c")
    sparse = [{"asset": asset, "time": time, "lab": time} for asset in "cba" for time in (10, 19.5, 30)]
    produce(site.bootstrap, site.fast, fast)
    produce(site.bootstrap, site.sparse, sparse)
    with site.start() as daemon:
        site.assert_undisturbed(daemon, sorted(fast + sparse, key=lambda message: message["time"]))


def test_an_idle_topic_holds_nothing_up_and_a_late_lab_result_is_used(site):
    site.table["topics"] = [site.fast, site.sparse]
    site.kafka["merge_wait"] = 3600
    with site.start() as daemon:
        daemon.wait_ready()
        produce(site.bootstrap, site.fast, wearing(range(20), "a"))
        site.updates(daemon, 20)
        produce(site.bootstrap, site.sparse, [{"asset": "a", "time": 5, "lab": 1.0}])
        last = site.updates(daemon, 21)[-1]
    assert (last["time"], "late_reading" in last["flags"]) == (19, True)


def test_a_slow_fetch_of_the_first_topic_does_not_make_a_lab_result_late(site, monkeypatch):
    site.table["topics"], site.kafka["merge_wait"] = [site.fast, site.sparse], 3600
    fetch, held, released = fetching.Fetcher.fetch, threading.Event(), threading.Event()

    async def slow_fetch(fetcher, partition, offset):
        while partition.topic == site.fast and not released.is_set():
            await asyncio.sleep(0.1)
            held.set()
        return await fetch(fetcher, partition, offset)

    monkeypatch.setattr(fetching.Fetcher, "fetch", slow_fetch)
    fast, lab = wearing(range(10), "a"), {"asset": "a", "time": 4, "lab": 1.0}
    with site.start() as daemon:
        daemon.wait_for(held.is_set, "a fetch")
        produce(site.bootstrap, site.sparse, [lab])
        produce(site.bootstrap, site.fast, fast)
        released.set()
        site.assert_undisturbed(daemon, [*fast[:5], lab, *fast[5:]])


def test_bad_messages_become_dead_letters_and_the_rest_goes_on(site):
    good, huge = wearing(range(30), "a"), b"x" * 990_000
    late, future = {"asset": "a", "time": 2.5, "wear": 1.0}, {"asset": "a", "time": 1e8, "wear": 1.0}
    bad = [
        (b"\xff", b"\x00\xfe{"),
        {"time": 1, "wear": 1},
        {"asset": "a", "time": "soon"},
        (b"k", None),
        huge,
        late,
    ]
    with site.start() as daemon:
        daemon.wait_ready()
        produce(site.bootstrap, site.fast, [*good[:20], *bad, good[19], future, *good[20:]])
        site.assert_undisturbed(daemon, good)
        letters = {int(letter["offset"]): letter for letter in site.dead_letters(daemon, 7)}
        daemon.wait_for(lambda: 'reason="late"} 1' in daemon.get("/metrics")[1], "the count of rejects")
    assert sorted(letters) == [20, 21, 22, 23, 24, 25, 27]
    assert [letters[at]["reason"] for at in (21, 22, 25, 27)] == ["no_asset", "bad_time", "late", "time_jump"]
    assert {(letter["topic"], letter["partition"], letter["fleet"]) for letter in letters.values()} == {
        (site.fast, "0", "pumps")
    }
    assert (letters[20]["key"], letters[20]["value"], letters[23]["value"]) == (b"\xff", b"\x00\xfe{", None)
    assert (letters[24]["size"], letters[24]["value"]) == ("990000", huge[: dead_letters.LARGEST_VALUE])
    assert letters[27]["value"] == orjson.dumps(future)


def test_aborted_and_open_transactions_in_the_input_are_not_read(site, logs, prompt, monkeypatch):
    monkeypatch.setattr(footing, "_PRODUCERS_TRANSACTION_SECONDS", 0.1)
    create_topics(site.bootstrap, {site.fast: 1})
    producer = Producer({"bootstrap.servers": site.bootstrap, "transactional.id": site.fast})
    producer.init_transactions(PATIENCE)
    for asset, end in (
        ("a", producer.commit_transaction),
        ("x", producer.abort_transaction),
        ("b", producer.commit_transaction),
        ("y", None),
    ):
        producer.begin_transaction()
        for message in wearing(range(5), asset):
            producer.produce(site.fast, orjson.dumps(message))
        producer.flush(PATIENCE)
        if end:
            end(PATIENCE)
    with site.start() as daemon:
        site.assert_undisturbed(daemon, wearing(range(5), "ab"))
        site.assert_unserved(daemon, logs, "open_transaction", f"in topic {site.fast!r} at offset 18")
        producer.commit_transaction(PATIENCE)
        site.assert_undisturbed(daemon, wearing(range(5), "aby"))
        daemon.wait_ready()
        assert "streamrul_partition_unserved{" not in daemon.get("/metrics")[1]


def test_assets_beyond_the_limit_are_refused(site):
    site.table["max_assets"] = 2
    with site.start() as daemon:
        daemon.wait_ready()
        produce(site.bootstrap, site.fast, wearing(range(4)))
        site.assert_undisturbed(daemon, wearing(range(4), "ab"))
        letters = site.dead_letters(daemon, 4)
    assert {(letter["key"], letter["reason"]) for letter in letters} == {(b"c", "too_many_assets")}


def test_an_asset_on_two_partitions_of_two_daemons_keeps_one_history(site, logs):
    create_topics(site.bootstrap, {site.fast: 2})
    with site.start() as first, site.start() as second:
        first.wait_for(
            lambda: [len(it["partitions"]) for it in logged(logs, "assigned")[-2:]] == [1, 1], "a share each"
        )
        produce(site.bootstrap, site.fast, wearing(range(5), "a"), partition=1)
        site.updates(second, 5)
        produce(site.bootstrap, site.fast, wearing(range(5, 8), "a"), partition=0)
        letters = site.dead_letters(first, 3)
        site.assert_undisturbed(first, wearing(range(5), "a"))
        first.wait_for(lambda: logged(logs, "dead letters"), "a warning")
    assert {letter["reason"] for letter in letters} == {"wrong_partition"}
    assert "'a' lives on partition 1" in letters[0]["detail"]
    assert "murmur2" in logged(logs, "dead letters")[0]["detail"]


def test_an_idle_asset_expires_with_its_state_and_metrics(site, logs):
    create_topics(site.bootstrap, {site.fast: 2})
    produce(site.bootstrap, site.fast, wearing(range(30), ["idle"]), partition=0)
    with site.start() as daemon:
        site.updates(daemon, 30)
    with site.start() as daemon:
        daemon.wait_for(lambda: 'asset="idle"' in daemon.get("/metrics")[1], "the restored asset's series")
    site.kafka["expire_after"] = 0.01
    with site.start() as daemon:
        daemon.wait_for(lambda: logged(logs, "expired"), "the asset to expire")
        daemon.wait_for(lambda: 'asset="idle"' not in daemon.get("/metrics")[1], "its series to go")
    del site.kafka["expire_after"]
    with site.start() as daemon:
        produce(site.bootstrap, site.fast, wearing([0], ["idle"]), partition=1)
        assert sorted(update["seq"] for update in site.updates(daemon, 31))[:3] == [0, 0, 1]
    assert [event["assets"] for event in logged(logs, "serving the partition")[-2:]] == [0, 0]


def test_finished_lives_can_be_read_back_as_a_history(site):
    ends = [
        {"asset": "a", "time": 40, "event": "failure"},
        {"asset": "b", "time": 45, "event": "replacement"},
    ]
    with site.start() as daemon:
        daemon.wait_ready()
        produce(site.bootstrap, site.fast, wearing(range(40)) + ends)
        site.read(daemon, site.topics.lives, 2)

    def read(given):
        return list(
            read_files(open_inputs([given], site.config, site.config.fleet(), True), site.config.fleet())
        )

    [history] = read("kafka:")
    ended = history.event != 0
    assert list(zip(history.time[ended], history.event[ended], strict=True)) == [
        (40, Event.FAILURE),
        (45, Event.REPLACEMENT),
    ]
    assert len(history) == 2 * 41
    with pytest.raises(InputError, match="no topic 'elsewhere'"):
        read("kafka:elsewhere")
