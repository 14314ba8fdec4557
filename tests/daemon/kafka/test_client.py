"""Leaders that move, brokers that hang or crash, and replication, on three nodes."""

import pytest
from confluent_kafka import Producer

from tests.apache_kafka import KafkaCluster
from tests.brokers import PATIENCE, create_topics, produce, wait_until
from tests.daemon.conftest import Site
from tests.daemon.harness import logged, wearing
from tests.kafka_admin import create_topic_on, is_dropped, is_in_sync, move_leaders, placements

MESSAGES = wearing(range(30))


@pytest.fixture(scope="module")
def cluster(kafka_version):
    """Node 1 is the only controller, and is enough for the daemon's commits, so tests may stop the others."""
    properties = {
        "broker.session.timeout.ms": 4000,
        "broker.heartbeat.interval.ms": 500,
        "min.insync.replicas": 1,
        "transaction.state.log.min.isr": 1,
        "replica.high.watermark.checkpoint.interval.ms": 3_600_000,  # so a crashed leader's is sure to lag
    }
    # With eligible leaders, which Kafka 4 has, a partition would rather have no leader than a lagging one.
    features = [] if kafka_version < "4" else ["--feature", "eligible.leader.replicas.version=0"]
    with KafkaCluster(3, kafka_version, properties, controllers=1, formatting=features) as started:
        yield started


@pytest.fixture
def site(cluster, logs):
    """Its own clients know only node 1."""
    wait_until(lambda: is_in_sync(cluster.bootstrap), "every replica to be in sync")
    return Site(cluster.nodes[1].address())


def restores(logs):
    return len(logged(logs, "serving the partition"))


def test_a_recovery_finds_a_leader_that_has_moved(site, logs):
    with site.start() as daemon:
        daemon.wait_ready()
        produce(site.bootstrap, site.fast, MESSAGES[:30])
        site.updates(daemon, 30)
        move_leaders(site.bootstrap)
        rival = {"bootstrap.servers": site.bootstrap, "transactional.id": f"{site.topics.states['pumps']}-0"}
        Producer(rival).init_transactions(PATIENCE)
        produce(site.bootstrap, site.fast, MESSAGES[30:])
        site.assert_undisturbed(daemon, MESSAGES)
    assert (restores(logs), logged(logs, "lost the broker")) == (2, [])


def test_a_hung_broker_is_left_when_kafka_drops_it_and_a_start_goes_round_it(
    site, cluster, logs, monkeypatch
):
    monkeypatch.setattr("streamrul.daemon.kafka.link._CONNECT_SECONDS", 10 * PATIENCE)
    monkeypatch.setattr("streamrul.daemon.kafka.client.Client.send.__defaults__", ("", 10 * PATIENCE))
    hung = cluster.nodes[2]
    site.kafka["bootstrap"] = f"{hung.address()},{site.bootstrap}"
    for topic in (site.fast, site.topics.output):
        create_topic_on(site.bootstrap, topic, [2, 1, 3])
    try:
        with site.start() as daemon:
            produce(site.bootstrap, site.fast, MESSAGES[:30])
            site.updates(daemon, 30)
            hung.freeze()
            wait_until(lambda: is_dropped(site.bootstrap, hung.id), "Kafka to drop it")
            produce(site.bootstrap, site.fast, MESSAGES[30:60])
            site.updates(daemon, 60)
            assert restores(logs) == 1
        with site.start() as daemon:
            produce(site.bootstrap, site.fast, MESSAGES[60:])
            site.assert_undisturbed(daemon, MESSAGES)
    finally:
        hung.thaw()


def test_a_lagging_high_water_mark_is_waited_for_and_not_taken_for_lost_readings(site, cluster, logs, prompt):
    leader, follower = cluster.nodes[2], cluster.nodes[3]
    create_topic_on(site.bootstrap, site.fast, [2, 3], {"min.insync.replicas": "2"})
    produce(site.bootstrap, site.fast, MESSAGES[:30])
    with site.start() as daemon:
        site.updates(daemon, 30)
        daemon.crash()
    follower.stop()
    leader.kill()
    leader.start()
    try:
        with site.start() as daemon:
            site.assert_unserved(daemon, logs, "broker", "the new leader waits for replicas")
            follower.start()
            produce(site.bootstrap, site.fast, MESSAGES[30:])
            site.assert_undisturbed(daemon, MESSAGES)
    finally:
        if follower.process.poll() is not None:
            follower.start()
    assert not logged(logs, "have left")


def test_topics_get_the_brokers_replication_though_one_is_down(site, cluster, logs):
    cluster.nodes[3].stop()
    try:
        with site.start() as daemon:
            daemon.wait_ready()
    finally:
        cluster.nodes[3].start()
    found = placements(site.bootstrap)
    assert {len(found[topic, 0]["replicas"]) for topic in (site.fast, *site.topics.written)} == {3}
    assert not logged(logs, "less safe")


def test_a_key_sets_the_replication_and_weaker_state_is_warned_of(site, logs):
    site.kafka["replication_factor"], state = 2, site.topics.states["pumps"]
    create_topics(site.bootstrap, {site.fast: 1}, {"min.insync.replicas": "2"})
    with site.start() as daemon:
        daemon.wait_ready()
    assert len(placements(site.bootstrap)[state, 0]["replicas"]) == 2
    warnings = " ".join(event["detail"] for event in logged(logs, "less safe"))
    assert f"{state!r} has 2 replicas and {site.fast!r} has 3" in warnings
    assert f"{state!r} has min.insync.replicas=1 and {site.fast!r} has 2" in warnings


def test_more_replicas_than_brokers_are_waited_for_by_name(site, logs, prompt):
    site.kafka["replication_factor"] = 4
    with site.start() as daemon:
        site.assert_unserved(daemon, logs, "broker", "kafka.replication_factor", partition="unknown")
