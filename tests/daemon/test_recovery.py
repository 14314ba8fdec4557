"""Restarts, lost and damaged state, and other models."""

import struct

import orjson
import pytest
from confluent_kafka import TopicPartition
from confluent_kafka.admin import AdminClient

from streamrul.daemon.kafka import writing
from streamrul.daemon.state import changelog, checkpoints
from streamrul.engine.engine import Engine
from streamrul.engine.model import cold_model
from streamrul.errors import InputError
from streamrul.formats.messages.decoder import MessageDecoder
from streamrul.formats.output.json_lines import encode_updates
from streamrul.training.fit import fit_fleet
from streamrul.training.store import save_model
from tests.brokers import PATIENCE, create_topics, produce, read_topic
from tests.daemon.harness import by_asset, logged, undisturbed, wearing


def run_until(site, messages, count, crash, models=None):
    with site.start(models) as daemon:
        daemon.wait_ready()
        produce(site.bootstrap, site.fast, messages)
        updates = site.updates(daemon, count)
        if crash:
            daemon.crash()
    return updates


def seqs(updates, asset):
    return [update["seq"] for update in updates if update["asset"] == asset]


def last_recovery(logs):
    return logged(logs, "serving the partition")[-1]


def state_record(site, key):
    state = site.topics.states["pumps"]
    return [message.value() for message in read_topic(site.bootstrap, state) if message.key() == key][-1]


def fitted(site, folder):
    fleet, history = site.config.fleet(), []
    for asset, end in zip("pqrs", (150, 160, 170, 180), strict=True):
        history += [*wearing(range(0, end, 5), asset), {"asset": asset, "time": end, "event": "failure"}]
    model = fit_fleet(fleet, [MessageDecoder(fleet).decode(list(map(orjson.dumps, history))).readings])
    save_model(folder, fleet, model)
    return model


@pytest.mark.parametrize("crash", [False, True])
def test_a_restart_goes_on_exactly_and_recomputes_only_after_a_crash(site, logs, crash):
    messages = wearing(range(60))
    run_until(site, messages[:90], 90, crash)
    with site.start() as daemon:
        produce(site.bootstrap, site.fast, messages[90:])
        site.assert_undisturbed(daemon, messages)
    assert last_recovery(logs)["recomputed"] == (90 if crash else 0)


def test_snapshots_of_different_ages_and_a_journal_that_has_wrapped(site, logs, monkeypatch):
    monkeypatch.setattr(changelog, "RING", 6)
    monkeypatch.setattr(checkpoints, "RING", 6)
    monkeypatch.setattr(checkpoints, "_FLEET_WINDOW", 0)
    messages = []
    with site.start() as daemon:
        daemon.wait_ready()
        for step in range(14):
            sent = wearing(range(3 * step, 3 * step + 3), "abcdefg"[: step + 1])
            produce(site.bootstrap, site.fast, sent)
            messages += sent
            site.updates(daemon, len(messages))
        daemon.crash()
    with site.start() as daemon:
        produce(site.bootstrap, site.fast, rest := wearing(range(42, 50), "abcdefg"))
        site.assert_undisturbed(daemon, messages + rest)
    assert 0 < last_recovery(logs)["recomputed"] < len(messages) / 2


def test_readings_that_wait_to_be_merged_or_judged_survive_a_crash_and_a_stop(site):
    site.table["topics"], site.kafka["merge_wait"] = [site.fast, site.sparse], 3600
    create_topics(site.bootstrap, {site.fast: 1, site.sparse: 1})
    sparse = [{"asset": asset, "time": time, "lab": time} for asset in "ab" for time in (5, 25)]
    fast, wild = wearing(range(30), "ab"), {"asset": "c", "time": 1e8, "wear": 3.0}
    produce(site.bootstrap, site.sparse, sparse)
    run_until(site, [*wearing(range(5), "c"), wild, *fast[:20]], 27, crash=True)
    run_until(site, fast[20:40], 47, crash=False)
    with site.start() as daemon:
        produce(site.bootstrap, site.fast, fast[40:] + wearing([5], "c"))
        merged = sorted(fast + sparse, key=lambda message: message["time"])
        site.assert_undisturbed(daemon, merged + wearing(range(6), "c"))
        [letter] = site.dead_letters(daemon, 1)
    assert (letter["offset"], letter["value"]) == ("5", orjson.dumps(wild))


def test_seq_has_no_gap_or_repeat_when_a_crash_is_followed_by_another_tick(site, logs):
    run_until(site, wearing(range(10)), 30, crash=False)
    run_until(site, wearing(range(10, 30)), 90, crash=True)
    site.table["tick"] = 5  # the twenty readings to recompute now give four updates
    run_until(site, wearing(range(30, 40)), 96, crash=True)
    updates = run_until(site, wearing(range(40, 50)), 102, crash=False)
    assert seqs(updates, "a") == list(range(34))
    assert {update["life"] for update in updates} == {0}
    assert logged(logs, "other models or config")[0]["assets"] == 3


def test_a_corrupt_snapshot_costs_only_its_own_assets_history(site, logs):
    run_until(site, wearing(range(20)), 60, crash=False)
    state, record = site.topics.states["pumps"], state_record(site, b"asset/a")
    produce(site.bootstrap, state, [(b"asset/a", record[:-20] + bytes(20)), (b"asset/b", b"rubbish")])
    updates = run_until(site, wearing(range(20, 25)), 75, crash=False)
    assert seqs(updates, "a") == list(range(25))
    assert seqs(updates, "b") == [*range(20), *range(5)]
    expected, _ = undisturbed(site.config.fleet(), None, wearing(range(25), "c"))
    assert [update for update in updates if update["asset"] == "c"] == list(map(orjson.loads, expected))
    assert logged(logs, "a snapshot cannot be used")[0]["asset"] == "a"
    assert logged(logs, "record is corrupt")[0]["key"] == "asset/b"


def test_state_from_a_later_release_stops_the_daemon(site):
    run_until(site, wearing(range(3)), 9, crash=False)
    record = state_record(site, b"asset/a")
    produce(
        site.bootstrap,
        site.topics.states["pumps"],
        [(b"asset/a", record[:4] + struct.pack("<H", 2) + record[6:])],
    )
    with pytest.raises(InputError, match=r"format 2.*upgrade streamrul"), site.start() as daemon:
        daemon.wait_ready()


def test_offsets_that_left_retention_are_reported_and_seq_goes_on(site, logs):
    run_until(site, wearing(range(10)), 30, crash=True)
    produce(site.bootstrap, site.fast, wearing(range(10, 12)))
    produce(site.bootstrap, site.fast, wearing(range(12, 15)))
    admin = AdminClient({"bootstrap.servers": site.bootstrap})
    for deleted in admin.delete_records([TopicPartition(site.fast, 0, 36)]).values():
        deleted.result(PATIENCE)
    with site.start() as daemon:
        updates = site.updates(daemon, 39)
    assert seqs(updates, "a") == list(range(13))
    assert logged(logs, "have left the input topics")[0]["readings"] == 30
    assert logged(logs, "left retention")[0]["lost"] == 6


def test_a_topic_made_anew_is_read_from_its_start(local_site, logs):
    site = local_site
    run_until(site, wearing(range(20)), 60, crash=False)
    admin = AdminClient({"bootstrap.servers": site.bootstrap})
    admin.delete_topics([site.fast])[site.fast].result(PATIENCE)
    create_topics(site.bootstrap, {site.fast: 1})
    produce(site.bootstrap, site.fast, wearing(range(20, 25)))
    with site.start() as daemon:
        site.updates(daemon, 75)
        daemon.crash()
    with site.start() as daemon:
        produce(site.bootstrap, site.fast, wearing(range(25, 30)))
        site.assert_undisturbed(daemon, wearing(range(30)))
    assert len(logged(logs, "made anew")) == 1


@pytest.mark.parametrize("lost", ["output", "state"])
def test_without_transactions_an_unfinished_step_is_repeated_identically(site, logs, monkeypatch, lost):
    commit = writing.AtLeastOnceWriter.commit
    site.kafka["guarantee"] = "at_least_once"
    messages = wearing(range(10), "ab") + wearing(range(10, 30))
    run_until(site, messages[:20], 20, crash=True)

    async def fail_once(writer, parts, offsets):
        if not parts.output:
            return await commit(writer, parts, offsets)
        monkeypatch.undo()
        await commit(writer, writing.Commit(parts.journal, [] if lost == "output" else parts.output), offsets)
        raise ConnectionError

    monkeypatch.setattr(writing.AtLeastOnceWriter, "commit", fail_once)
    produce(site.bootstrap, site.fast, [b"bad", *messages[20:50]])
    with site.start() as daemon:
        daemon.wait_for(lambda: logged(logs, "lost the broker"), "the failure")
        produce(site.bootstrap, site.fast, messages[50:])
        published = site.read(daemon, site.topics.output, 80 if lost == "output" else 110)
        letters = site.dead_letters(daemon, 1 if lost == "output" else 2)
    distinct = list(dict.fromkeys(message.value() for message in published))
    assert by_asset(distinct) == by_asset(undisturbed(site.config.fleet(), None, messages)[0])
    assert {letter["value"] for letter in letters} == {b"bad"}


def test_a_reload_keeps_lives_and_a_bad_folder_keeps_the_models(site, logs, tmp_path):
    site.table["members"] = {"trend": {}, "lifetime": {}}
    save_model(tmp_path, site.config.fleet(), cold := cold_model(site.config.fleet()))
    with site.start(tmp_path) as daemon:
        daemon.wait_ready()
        produce(site.bootstrap, site.fast, wearing(range(20)))
        site.updates(daemon, 60)
        model = fitted(site, tmp_path)
        daemon.reload()
        daemon.wait_for(lambda: logged(logs, "serving with new models"), "the reload")
        manifest = (tmp_path / "manifest.json").read_bytes()
        (tmp_path / "manifest.json").write_text("{")
        daemon.reload()
        daemon.wait_for(lambda: logged(logs, "the old ones go on serving"), "the refusal")
        (tmp_path / "manifest.json").write_bytes(manifest)
        produce(site.bootstrap, site.fast, wearing(range(20, 30)))
        site.updates(daemon, 90)
        daemon.crash()
    with site.start(tmp_path) as daemon:
        produce(site.bootstrap, site.fast, wearing(range(30, 40)))
        published = site.read(daemon, site.topics.output, 120)

    fleet = site.config.fleet()
    old, new = Engine(fleet, cold), Engine(fleet, model)
    readings = MessageDecoder(fleet).decode(list(map(orjson.dumps, wearing(range(40))))).readings
    expected = encode_updates(old.step(readings.take(slice(60))))
    new.restore(dict(zip("abc", old.snapshot("abc"), strict=True)))
    expected += encode_updates(new.step(readings.take(slice(60, None))))
    assert [message.value() for message in published] == expected
    assert [orjson.loads(expected[at])["model"] for at in (59, 60)] == [cold.id, model.id]
