"""Topics that are deleted, or made anew, behind a daemon's back."""

import pytest

from tests.brokers import create_topics, produce, read_topic
from tests.daemon.harness import logged, wearing
from tests.kafka_admin import delete_topic, set_topic_setting, topic_setting

MESSAGES = wearing(range(40))


@pytest.fixture
def site(kafka_site, prompt):
    create_topics(kafka_site.bootstrap, {kafka_site.fast: 1})
    produce(kafka_site.bootstrap, kafka_site.fast, MESSAGES[:30])
    return kafka_site


def assert_goes_on_from_what_is_stored(site, daemon):
    produce(site.bootstrap, site.fast, MESSAGES[30:90])
    site.updates(daemon, 90)
    daemon.crash()
    with site.start() as successor:
        produce(site.bootstrap, site.fast, MESSAGES[90:])
        site.assert_undisturbed(successor, MESSAGES)


@pytest.mark.parametrize("guarantee", ["exactly_once", "at_least_once"])
def test_a_deleted_state_topic_comes_back_compacted_and_whole(site, logs, guarantee):
    site.kafka["guarantee"], state = guarantee, site.topics.states["pumps"]
    with site.start() as daemon:
        site.updates(daemon, 30)
        delete_topic(site.bootstrap, state)
        daemon.wait_for(lambda: logged(logs, "the state topic was made anew"), "an error")
        assert topic_setting(site.bootstrap, state, "cleanup.policy") == "compact"
        site.read(daemon, state, 4)
        daemon.crash()
    with site.start() as daemon:
        produce(site.bootstrap, site.fast, MESSAGES[30:])
        site.assert_undisturbed(daemon, MESSAGES)


def test_state_waits_in_memory_while_someone_elses_topic_is_not_compacted(site, logs, monkeypatch):
    state = site.topics.states["pumps"]
    with site.start() as daemon:
        site.updates(daemon, 30)
        with monkeypatch.context() as patch:
            patch.setattr("streamrul.daemon.kafka.topics.create_topics", refuse_to_create)
            delete_topic(site.bootstrap, state)
            create_topics(site.bootstrap, {state: 1})
        site.assert_unserved(daemon, logs, "broker", "set cleanup.policy=compact")
        assert read_topic(site.bootstrap, state) == []
        set_topic_setting(site.bootstrap, state, "cleanup.policy", "compact")
        assert_goes_on_from_what_is_stored(site, daemon)


async def refuse_to_create(*_):
    raise ConnectionError


def test_an_input_made_anew_while_no_daemon_ran_is_read_whole_though_it_is_longer(site, logs):
    with site.start() as daemon:
        site.updates(daemon, 30)
    delete_topic(site.bootstrap, site.fast)
    create_topics(site.bootstrap, {site.fast: 1})
    produce(site.bootstrap, site.fast, MESSAGES[30:])
    with site.start() as daemon:
        site.assert_undisturbed(daemon, MESSAGES)
    assert len(logged(logs, "made anew")) == 1


def test_a_new_inputs_messages_do_not_stand_in_for_those_to_recompute(site, logs):
    with site.start() as daemon:
        site.updates(daemon, 30)
        daemon.crash()
    delete_topic(site.bootstrap, site.fast)
    create_topics(site.bootstrap, {site.fast: 1})
    produce(site.bootstrap, site.fast, MESSAGES[30:])
    with site.start() as daemon:
        updates = site.updates(daemon, 120)
    assert [(it["seq"], it["time"]) for it in updates if it["asset"] == "a"] == list(enumerate(range(40)))
    assert logged(logs, "have left the input topics")[0]["readings"] == 30


def test_a_deleted_input_is_waited_for_and_then_read_from_its_start(site, logs):
    with site.start() as daemon:
        site.updates(daemon, 30)
        delete_topic(site.bootstrap, site.fast)
        site.assert_unserved(daemon, logs, "broker", f"UnknownTopicOrPartitionError: {site.fast}")
        create_topics(site.bootstrap, {site.fast: 1})
        assert_goes_on_from_what_is_stored(site, daemon)
    assert len(logged(logs, "made anew")) == 1
