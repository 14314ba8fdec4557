import asyncio
import os
import socket
import subprocess
import sys

import pytest
from confluent_kafka import Consumer
from confluent_kafka.admin import AdminClient

from streamrul.daemon.check.steps import check_all
from tests.brokers import PATIENCE, create_topics, produce, unique, wait_until
from tests.daemon.conftest import Site
from tests.daemon.harness import logged, wearing
from tests.daemon.proxy import Proxy
from tests.released.test_formats import FOLDER as FIXTURES


def checked(site, models=None):
    """Lines of level, step and text."""
    lines = []
    asyncio.run(
        check_all(site.config, models, lambda step, it: lines.append(f"{it.level} {step}: {it.text}"))
    )
    return lines


def problems(lines):
    return [line.split(": ", 1)[1] for line in lines if line.startswith("problem")]


def said(lines, start, *parts):
    return any(line.startswith(start) and all(part in line for part in parts) for line in lines)


def topics_of(bootstrap):
    admin = AdminClient({"bootstrap.servers": bootstrap, "log_level": 0})
    return set(admin.list_topics(timeout=PATIENCE).topics)


def test_a_misspelt_topic_is_noticed_and_none_is_created(local_site):
    create_topics(local_site.bootstrap, {f"{local_site.fast}s": 1})
    before, lines = topics_of(local_site.bootstrap), checked(local_site)
    assert said(lines, "warning topics", "is missing", f"did you mean '{local_site.fast}s'?")
    assert problems(lines) == []
    assert topics_of(local_site.bootstrap) == before


def test_a_broker_without_transactions_is_told_and_left_as_it_was(tansu_site):
    [problem] = problems(checked(tansu_site))
    assert 'guarantee = "at_least_once"' in problem
    tansu_site.kafka["guarantee"] = "at_least_once"
    assert problems(checked(tansu_site)) == []
    assert topics_of(tansu_site.bootstrap) == set()


def test_a_running_daemon_is_not_disturbed(site, logs):
    site.kafka["instance_id"] = "a"
    with site.start() as daemon:
        daemon.wait_ready()
        produce(site.bootstrap, site.fast, wearing(range(3)))
        site.assert_undisturbed(daemon, wearing(range(3)))
        lines = checked(site)
        produce(site.bootstrap, site.fast, wearing(range(3, 6)))
        site.assert_undisturbed(daemon, wearing(range(6)))
    assert problems(lines) == []
    assert said(lines, "ok messages", "9 readings of 3 assets")
    assert said(lines, "ok group", "1 daemon")
    assert [len(logged(logs, event)) for event in ("assigned", "restoring", "fenced")] == [1, 1, 0]


def test_each_fault_is_reported_though_an_earlier_one_was_found(site, tmp_path):
    site.table["topics"] = [site.fast, site.sparse]
    create_topics(site.bootstrap, {site.fast: 2, site.sparse: 3})
    produce(site.bootstrap, site.fast, [*wearing(range(3)), b"{oops"], 0)
    produce(site.bootstrap, site.sparse, [{"asset": "b", "time": 1, "Lab": 1}], 1)
    lines = checked(site, tmp_path)
    assert said(lines, "problem models", "manifest.json")
    assert said(lines, "problem topics", "need the same number of partitions")
    assert said(lines, "warning messages", "1 of the last 10", "not_json", "partition 0, offset 9")
    assert said(lines, "warning messages", "no reading has a value for 'lab'")
    assert said(lines, "problem messages", "1 of 3 assets are on several partition", "'b'")


@pytest.mark.parametrize(
    ("messages", "start", "text"),
    [
        ([{"asset": "a", "ts": 1, "wear": 1}], "problem", "(no_time)"),
        ([{"asset": "a", "time": 1, "Wear": 1}], "problem", "no reading has a value for 'wear', 'lab'"),
        ([{"asset": "a", "time": 1, "wear": 4000}], "warning", "past its threshold of 100"),
        (wearing([1, 2, 5, 3], "a"), "warning", "by up to 2 s"),
        ([b"old"] * 50 + wearing(range(1000), "ab"), "ok", "the last 2000 messages"),
        ([], "warning", "no messages"),
    ],
)
def test_what_the_latest_messages_say(site, messages, start, text):
    create_topics(site.bootstrap, {site.fast: 1})
    produce(site.bootstrap, site.fast, messages)
    lines = checked(site)
    assert said(lines, f"{start} messages", text)
    assert bool(problems(lines)) == (start == "problem")


def test_the_command_tries_the_models_without_a_broker_and_exits_with_2():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        bootstrap = {"STREAMRUL_KAFKA__BOOTSTRAP": f"127.0.0.1:{closed.getsockname()[1]}"}
        command = ["check", FIXTURES / "config.toml", "--models", FIXTURES / "models", "--fleet", "pumps"]
        ran = subprocess.run(
            [sys.executable, "-m", "streamrul", *command],
            env=os.environ | bootstrap,
            capture_output=True,
            text=True,
        )
    lines = [" ".join(line.split()) for line in ran.stdout.splitlines()]
    assert (ran.returncode, ran.stderr, lines[-1]) == (2, "", "1 problem, 0 warnings")
    assert said(lines, "ok models", "'pumps' has model")
    assert said(lines, "problem connection", "check kafka.bootstrap")


def test_the_grants_that_it_asks_for_are_enough_to_serve(secured, logs):
    site, user = Site(secured.cluster.bootstrap), unique("user")
    site.kafka |= secured.login(user)
    topics, group = site.topics, site.kafka["group"]
    state = topics.states["pumps"]
    create_topics(site.bootstrap, {site.fast: 2})
    produce(site.bootstrap, site.fast, wearing(range(3)), 1)
    before = topics_of(site.bootstrap)
    grants = {
        f"grant Read on topic '{site.fast}'": ("READ", "TOPIC", site.fast),
        f"grant Read on group '{group}'": ("READ", "GROUP", group),
        f"grant Write on transactional ids with the prefix '{state}-'": (
            "WRITE",
            "TRANSACTIONAL_ID",
            f"{state}-*",
        ),
    }
    grants |= {f"grant Read on topic '{it}'": ("READ", "TOPIC", it) for it in topics.compacted}
    grants |= {f"grant Write on topic '{it}'": ("WRITE", "TOPIC", it) for it in topics.written}
    assert set(problems(checked(site))) == set(grants)

    # To see is not to use.
    secured.allow(user, {("DESCRIBE", *resource) for _, *resource in grants.values()})
    lines = checked(site)
    assert set(grants) < set(problems(lines))
    assert said(lines, "problem topics", "will not create it")

    secured.allow(user, [*grants.values(), *(("CREATE", "TOPIC", it) for it in topics.written)])
    lines = checked(site)
    assert problems(lines) == []
    assert said(lines, "warning permissions", "grant DescribeConfigs")
    assert said(lines, "ok messages", "9 readings")
    assert topics_of(site.bootstrap) == before
    with site.start() as daemon:
        site.assert_undisturbed(daemon, wearing(range(3)))
    assert problems(checked(site)) == []


def test_a_new_broker_that_cannot_serve_is_told_and_left_as_it_was(start_kafka, logs):
    cluster = start_kafka(properties={"transaction.state.log.replication.factor": None})
    site = Site(cluster.bootstrap)
    site.kafka |= {"session_timeout": 2, "replication_factor": 2}
    lines = checked(site)
    assert said(lines, "problem connection", "transaction.state.log.replication.factor=3 on 1 broker")
    assert said(lines, "problem connection", "kafka.session_timeout from 6 to 1800")
    assert said(lines, "problem topics", "kafka.replication_factor")
    assert topics_of(cluster.bootstrap) == set()


def test_a_broker_that_gives_out_an_address_that_fails_is_named(noida, logs):
    with Proxy(noida.port) as proxy:
        site = Site(proxy.bootstrap)
        site.kafka["guarantee"] = "at_least_once"
        with socket.socket() as closed:
            closed.bind(("127.0.0.1", 0))
            port = proxy.ports[noida.port] = closed.getsockname()[1]
            assert said(checked(site), "problem connection", f"127.0.0.1:{port}", "advertised.listeners")


def test_another_application_in_the_group_and_state_that_deletes_by_age(kafka, logs):
    site = Site(kafka.bootstrap)
    create_topics(site.bootstrap, {site.fast: 1, site.topics.owners: 1})
    settings = {"bootstrap.servers": site.bootstrap, "group.id": site.kafka["group"], "client.id": "billing"}
    consumer = Consumer(settings | {"log_level": 0})
    try:
        consumer.subscribe([site.fast])
        wait_until(lambda: consumer.poll(0.1) or consumer.assignment(), "the consumer to join")
        lines = checked(site)
    finally:
        consumer.close()
    assert said(lines, "problem group", "another application ('billing')")
    assert said(lines, "problem topics", "set cleanup.policy=compact")
