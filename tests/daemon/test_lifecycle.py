"""Starting, refusing to start, losing the broker, signals, and taking over from another daemon."""

import itertools
import signal
import threading

import pytest

from streamrul.cli.inputs import open_inputs
from streamrul.config.load import parse_config
from streamrul.daemon import processor
from streamrul.daemon.kafka.upkeep import Upkeep
from streamrul.daemon.service import Daemon
from streamrul.errors import InputError
from streamrul.formats.files.reader import read_files
from tests.brokers import PATIENCE, create_topics, produce, read_topic, wait_until
from tests.daemon.harness import Process, Threaded, by_asset, logged, produce_by_asset, undisturbed, wearing
from tests.daemon.proxy import PRODUCE, Proxy


def config_file(site, folder):
    kafka = "".join(f"{key} = {value!r}\n" for key, value in site.kafka.items())
    fleet = f"topics = {site.table['topics']}\nsignals = {{ wear = {{ fails_above = 100 }}, lab = {{}} }}"
    (folder / "config.toml").write_text(f"[kafka]\n{kafka}[fleets.pumps]\n{fleet}\n")
    return folder / "config.toml"


def refusal(site):
    with pytest.raises(InputError) as refused, site.start() as daemon:
        daemon.wait_ready()
    return str(refused.value)


def test_unequal_partition_counts_are_refused_by_name(site):
    site.table["topics"] = [site.fast, site.sparse]
    create_topics(site.bootstrap, {site.fast: 3, site.sparse: 2})
    assert f"{site.fast!r} has 3, {site.sparse!r} has 2" in refusal(site)


def test_a_state_topic_with_other_partitions_is_refused(site):
    create_topics(site.bootstrap, {site.fast: 3, site.topics.states["pumps"]: 2})
    assert "Adding partitions moves assets" in refusal(site)


def test_a_state_topic_that_deletes_by_age_is_refused(site):
    create_topics(site.bootstrap, {site.topics.states["pumps"]: 1}, {"cleanup.policy": "delete"})
    assert "set cleanup.policy=compact" in refusal(site)


@pytest.mark.slow
def test_a_broker_without_transactions_is_refused_with_the_way_out(tansu_site):
    tansu_site.kafka["session_timeout"] = 3  # Tansu holds a join back for a share of it
    assert 'guarantee = "at_least_once"' in refusal(tansu_site)


@pytest.mark.parametrize(
    ("kafka", "fleets", "message"),
    [
        (None, {"a": {}}, r"needs a \[kafka\] table"),
        ({}, {"rul": {}}, "'rul' is named for both kafka.output_topic and fleets.rul.topics"),
        ({}, {"a": {"topics": []}}, "at least one topic"),
    ],
)
def test_a_config_that_cannot_run_is_refused_before_connecting(kafka, fleets, message):
    tables = {"fleets": {name: {"preset": "crack"} | table for name, table in fleets.items()}}
    with pytest.raises(InputError, match=message):
        Daemon(parse_config(tables | ({} if kafka is None else {"kafka": {"bootstrap": "127.0.0.1:1"}})))


def test_a_broker_that_is_down_at_first_and_again_later_is_waited_for(local_site, noida, logs, prompt):
    site, messages = local_site, wearing(range(40))
    noida.stop()
    with pytest.raises(InputError, match="cannot read topic"):
        list(read_files(open_inputs(["kafka:"], site.config, site.config.fleet(), True), site.config.fleet()))
    with site.start() as daemon:
        daemon.wait_for(lambda: logged(logs, "cannot reach the broker"), "a warning")
        site.assert_unserved(daemon, logs, "broker", "waiting for the broker", partition="unknown")
        assert daemon.get("/healthz")[0] == 200
        noida.start()
        daemon.wait_ready()
        produce(site.bootstrap, site.fast, messages[:60])
        site.updates(daemon, 60)
        noida.stop()
        site.assert_unserved(daemon, logs, "broker", "waiting for the broker")
        noida.start()
        produce(site.bootstrap, site.fast, messages[60:])
        site.assert_undisturbed(daemon, messages)
        noida.stop()  # and it can stop without one


def test_a_broker_that_takes_no_writes_pauses_the_input(local_site, noida, logs, prompt, monkeypatch):
    site, messages, released, steps = local_site, wearing(range(40)), threading.Event(), []
    process = processor.Processor.process
    monkeypatch.setattr(processor.Processor, "process", lambda *given: steps.append(1) or process(*given))
    with Proxy(noida.port) as proxy:
        site.kafka["bootstrap"] = proxy.bootstrap
        with site.start() as daemon:
            daemon.wait_ready()
            produce(site.bootstrap, site.fast, messages[:3])
            site.updates(daemon, 3)
            proxy.hook = lambda api_key, _: api_key == PRODUCE and released.wait(PATIENCE)
            produce(site.bootstrap, site.fast, messages[3:6])
            daemon.wait_for(lambda: len(steps) == 2, "a step that cannot commit")
            produce(site.bootstrap, site.fast, messages[6:])
            site.assert_unserved(daemon, logs, "broker", "take a write")
            assert len(steps) == 2
            released.set()
            site.assert_undisturbed(daemon, messages)


def test_a_partition_that_waits_for_its_topics_is_named(site, logs, prompt, monkeypatch):
    prepare, calls = Upkeep.prepare, itertools.count()

    async def fail_once_assigned(upkeep):
        if next(calls):
            raise ConnectionError("gone")
        await prepare(upkeep)

    monkeypatch.setattr(Upkeep, "prepare", fail_once_assigned)
    with site.start() as daemon:
        site.assert_unserved(daemon, logs, "broker", "ConnectionError: gone")


def test_a_stuck_computation_fails_healthz_but_not_http(site, prompt, monkeypatch):
    released, process = threading.Event(), processor.Processor.process
    monkeypatch.setattr(
        processor.Processor, "process", lambda *given: released.wait(PATIENCE) and process(*given)
    )
    config = site.config.model_copy(
        update={"http": site.config.http.model_copy(update={"stall_timeout": 1.0})}
    )
    with Threaded(config) as daemon:
        daemon.wait_ready()
        produce(site.bootstrap, site.fast, wearing(range(2)))
        daemon.wait_for(lambda: daemon.get("/healthz")[0] == 503, "the probe to fail")
        daemon.wait_for(
            lambda: 'partition="0",reason="computing"} 1' in daemon.get("/metrics")[1], "the cause"
        )
        released.set()
        daemon.wait_for(lambda: daemon.get("/healthz")[0] == 200, "the probe to pass")
        site.assert_undisturbed(daemon, wearing(range(2)))


@pytest.mark.slow
def test_a_killed_members_assets_are_taken_over_and_signals_are_obeyed(tansu_site, logs, tmp_path):
    site, messages = tansu_site, wearing(range(40), "abcdef")
    site.kafka |= {"guarantee": "at_least_once", "session_timeout": 6}
    create_topics(site.bootstrap, {site.fast: 2})
    expected = by_asset(undisturbed(site.config.fleet(), None, messages)[0])

    def distinct():
        return list(
            dict.fromkeys(message.value() for message in read_topic(site.bootstrap, site.topics.output))
        )

    with Process(config_file(site, tmp_path)) as first, Process(config_file(site, tmp_path)) as second:
        for daemon in (first, second):
            daemon.wait_for(
                lambda daemon=daemon: [len(it["partitions"]) for it in daemon.events("assigned")[-1:]] == [1],
                "a share",
            )
        produce_by_asset(site.bootstrap, site.fast, messages[:120], 2)
        wait_until(lambda: len(distinct()) == 120, "the first half")
        first.kill()
        second.process.send_signal(signal.SIGHUP)
        produce_by_asset(site.bootstrap, site.fast, messages[120:], 2)
        second.wait_for(lambda: len(distinct()) >= 240, "the take-over")
        assert second.stop() == 0
    assert by_asset(distinct()) == expected
    assert "without --models" in second.events("cannot load new models")[0]["cause"]
    assert second.events()[-1]["event"] == "stopped"
    assert len(second.events()) == len(second.log_file.read_text().splitlines())
