"""Daemons of one group on Apache Kafka, whose own description of the group is the witness."""

import contextlib
import os
import subprocess
from collections import defaultdict
from pathlib import Path

import orjson
import pytest
from confluent_kafka import ConsumerGroupState
from confluent_kafka.admin import AdminClient, NewPartitions

from streamrul.config.load import parse_config
from streamrul.daemon.kafka.topics import Topics
from streamrul.errors import InputError
from tests.brokers import PATIENCE, create_topics, produce, read_topic, unique, wait_until
from tests.daemon.harness import Process, Threaded, wearing

FIRST_RELEASE = "6e91eb2"


class Group:
    """Its sessions outlast any test, so nothing is mended by a member's timing out."""

    def __init__(self, bootstrap, stack):
        self.bootstrap, self.name, self._stack = bootstrap, unique("group"), stack
        self.kafka = {"bootstrap": bootstrap, "group": self.name, "output_topic": f"{self.name}-rul"}
        self.kafka["session_timeout"] = 900
        self._fed = defaultdict(list)  # times, by asset
        self.admin = AdminClient({"bootstrap.servers": bootstrap, "log_level": 0})

    def topics(self, fleet):
        return [f"{self.name}.{fleet}", f"{self.name}.{fleet}.lab"]

    def create(self, **partitions):
        counts = {topic: count for fleet, count in partitions.items() for topic in self.topics(fleet)}
        create_topics(self.bootstrap, counts)

    def config(self, fleets, instance_id=None):
        signals = {"wear": {"fails_above": 100}}
        return parse_config(
            {
                "kafka": self.kafka | {"instance_id": instance_id},
                "http": {"listen": "127.0.0.1:0"},
                "fleets": {fleet: {"topics": self.topics(fleet), "signals": signals} for fleet in fleets},
            }
        )

    def start(self, fleets, instance_id=None):
        daemon = self._stack.enter_context(Threaded(self.config(fleets, instance_id)))
        daemon.wait_ready()
        return daemon

    def grow(self, fleet, count, which=slice(None)):
        topics = [*self.topics(fleet), Topics.of(self.config([fleet])).states[fleet]][which]
        for grown in self.admin.create_partitions([NewPartitions(topic, count) for topic in topics]).values():
            grown.result(PATIENCE)

    def shares(self, members):
        """Each member's (fleet, partition) pairs, once the group is stable with that many members."""

        def stable():
            group = self.admin.describe_consumer_groups([self.name])[self.name].result(PATIENCE)
            return group.state == ConsumerGroupState.STABLE and len(group.members) == members and group

        shares = {}
        for member in wait_until(stable, f"a stable group of {members}", interval=0.2).members:
            held = [(*it.topic.split(".")[1:], it.partition) for it in member.assignment.topic_partitions]
            share = {part for part in held if len(part) == 2}
            assert {(fleet, at) for fleet, *lab, at in held if lab} == share
            shares[member.group_instance_id or member.member_id] = share
        return shares

    def feed(self, partitions, times):
        """One asset on each partition. All must then have an update for each time so far, and no other."""
        assets = [f"{fleet}{at}" for fleet, count in partitions.items() for at in range(count)]
        for asset in assets:
            self._fed[asset] += times
            produce(self.bootstrap, self.topics(asset[0])[0], wearing(times, [asset]), int(asset[1:]))

        def published():
            messages = read_topic(self.bootstrap, self.kafka["output_topic"])
            updates = [orjson.loads(message.value()) for message in messages]
            last = {update["asset"] for update in updates if update["time"] == times[-1]}
            return last >= set(assets) and updates

        updates = wait_until(published, f"updates of {assets}", interval=0.2)
        for asset in assets:
            got = [(it["life"], it["seq"], it["time"]) for it in updates if it["asset"] == asset]
            assert got == [(0, seq, time) for seq, time in enumerate(self._fed[asset])]


@pytest.fixture
def group(kafka, logs):
    with contextlib.ExitStack() as stack:
        yield Group(kafka.bootstrap, stack)


def test_a_quick_restart_serves_an_added_fleet_and_lets_a_removed_one_go(group):
    group.create(p=2, q=2)
    other, restarted = group.start("p", "other"), group.start("p", "restarted")
    group.feed({"p": 2}, range(2))
    restarted.stop()
    restarted = group.start("pq", "restarted")
    group.feed({"p": 2, "q": 2}, range(2, 4))
    restarted.stop()
    group.start("q", "restarted")
    group.feed({"p": 2, "q": 2}, range(4, 6))
    assert group.shares(2) == {"other": {("p", 0), ("p", 1)}, "restarted": {("q", 0), ("q", 1)}}
    other.wait_ready()


def test_added_partitions_are_served_whether_the_daemon_was_down_or_up(group, monkeypatch):
    group.create(p=1)
    group.start("p", "a").stop()
    group.grow("p", 2)
    daemon = group.start("p", "a")
    group.feed({"p": 2}, range(2))
    daemon.stop()
    monkeypatch.setattr("streamrul.daemon.kafka.group._COUNT_SECONDS", 0)
    daemon = group.start("p", "a")  # the broker does not tell it that it leads the group
    group.grow("p", 3, slice(1))
    daemon.wait_for(lambda: "need the same number" in daemon.get("/readyz")[1], "the reason")
    group.grow("p", 3, slice(1, None))
    group.feed({"p": 3}, range(2, 4))

    monkeypatch.setattr("streamrul.daemon.service._GROWING_SECONDS", 0)
    group.grow("p", 4, slice(2))
    with pytest.raises(InputError, match="Adding partitions moves assets"):
        daemon.wait_for(lambda: False, "the daemon to end")


def test_a_restart_with_nothing_changed_does_not_wait_for_a_member_that_is_away(group):
    group.create(p=2)
    daemons = [group.start("p", name) for name in "ab"]
    before = group.shares(2)
    for daemon in daemons:
        daemon.stop()
    group.start("p", "a")
    assert group.shares(2) == before


def test_of_two_daemons_with_one_id_the_earlier_ends_and_says_why(group):
    group.create(p=1)
    earlier = group.start("p", "twin")
    group.start("p", "twin")
    with pytest.raises(InputError, match=r"another daemon .* kafka.instance_id, 'twin'"):
        earlier.wait_for(lambda: False, "the earlier daemon to end")
    group.feed({"p": 1}, range(2))


def test_small_fleets_are_shared_evenly_and_few_partitions_move(group):
    fleets = dict.fromkeys("pqrstu", 1)
    group.create(**fleets)
    for _ in range(3):
        group.start(fleets)
    three = group.shares(3)
    assert [len(share) for share in three.values()] == [2, 2, 2]
    fourth = group.start(fleets)
    four = group.shares(4)
    assert [len(share - three.get(member, set())) for member, share in four.items()].count(0) == 3
    assert sorted(map(len, four.values())) == [1, 1, 2, 2]
    group.feed(fleets, range(2))
    fourth.stop()
    assert group.shares(3) == three
    group.feed(fleets, range(2, 4))


@pytest.fixture
def first_release(tmp_path):
    """The environment in which `python -m streamrul` is that release."""
    archive = subprocess.run(
        ["git", "archive", FIRST_RELEASE, "streamrul"], cwd=Path(__file__).parents[3], capture_output=True
    )
    if archive.returncode:
        pytest.skip(f"needs commit {FIRST_RELEASE} in the repository's history")
    subprocess.run(["tar", "-x", "-C", tmp_path], input=archive.stdout, check=True)
    # Compiling its kernels would take far longer than interpreting them for a few readings.
    return {"PYTHONPATH": str(tmp_path), "PYTHONSAFEPATH": "1", "NUMBA_DISABLE_JIT": "1"}


def test_daemons_of_the_first_release_are_replaced_one_by_one(group, first_release, tmp_path):
    fleets = {"p": 3, "q": 1, "r": 1}
    group.create(**fleets)
    config = tmp_path / "config.toml"
    tables = [
        f"[fleets.{it}]\ntopics = {group.topics(it)}\nsignals.wear.fails_above = 100\n" for it in fleets
    ]
    config.write_text(f'[kafka]\nbootstrap = "{group.bootstrap}"\n{"".join(tables)}')

    def start_old(instance_id):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(os, "environ", os.environ | first_release)
            return Process(config, **group.kafka, instance_id=instance_id)

    with start_old("a") as leader:
        leader.wait_ready()
        with start_old("b") as second, start_old("c") as third:
            second.wait_ready()
            third.wait_ready()
            by_range = group.shares(3)
            assert sorted(map(len, by_range.values())) == [1, 1, 3]
            group.feed(fleets, range(3))
            # An old daemon leads the first mixed group, and a new one the second.
            for name, end, times in (("b", second.kill, range(3, 6)), ("a", leader.stop, range(6, 9))):
                end()
                group.start(fleets, name)
                assert group.shares(3) == by_range
                group.feed(fleets, times)
    group.start(fleets, "c")
    group.feed(fleets, range(9, 12))
    assert sorted(map(len, group.shares(3).values())) == [1, 2, 2]
