"""The daemon with a schema registry that comes and goes."""

import asyncio
import random
import re

import orjson
import pytest

from streamrul.config.load import parse_config
from streamrul.daemon import unserved
from streamrul.daemon.check.steps import check_all
from streamrul.formats.messages.schemas import registry as client
from tests.apache_kafka import NEWEST
from tests.brokers import create_topics, produce, read_topic
from tests.daemon.conftest import Site
from tests.daemon.harness import Process, Threaded, by_asset, get, logged, undisturbed, wearing
from tests.formats.messages.schemas.writing import avro_bytes, framed, record
from tests.registries import MockRegistry


@pytest.fixture
def registry():
    with MockRegistry() as started:
        yield started


def under_new_schemas(registry, messages, version):
    """As (key, value) pairs. Each version has its fields in another order."""
    fields = [("time", "double"), ("wear", ["null", "double"]), ("lab", ["null", "double"])]
    random.Random(version).shuffle(fields)
    value, key = record(f"Reading{version}", **dict(fields)), record(f"Key{version}", asset="string")
    value_id, key_id = registry.register(value), registry.register(key)
    return [
        (
            framed(key_id, avro_bytes(key, {"asset": it["asset"]})),
            framed(value_id, avro_bytes(value, {name: it.get(name) for name, _ in fields})),
        )
        for it in messages
    ]


def tables(site, registry):
    return {"kafka": site.kafka, "registry": {"url": registry.url}, "fleets": {"pumps": site.table}}


def test_a_registry_that_is_down_pauses_the_partition_and_says_so(site, registry, logs, monkeypatch):
    monkeypatch.setattr(unserved, "GRACE_SECONDS", 0.2)
    monkeypatch.setattr(client, "SECOND_ASK_SECONDS", 0.0)
    early, late = wearing(range(10)), wearing(range(10, 20))
    with Threaded(parse_config(tables(site, registry) | {"http": {"listen": "127.0.0.1:0"}})) as daemon:
        daemon.wait_ready()
        produce(site.bootstrap, site.fast, under_new_schemas(registry, early[:15], 1))
        site.assert_undisturbed(daemon, early[:15])
        registry.stop()
        produce(site.bootstrap, site.fast, under_new_schemas(registry, early[15:], 1))
        site.assert_undisturbed(daemon, early)  # a known schema needs no registry

        produce(site.bootstrap, site.fast, [*under_new_schemas(registry, late, 2), framed(99, b"junk")])
        daemon.wait_for(lambda: "cannot be reached" in daemon.get("/readyz")[1], "/readyz to say why")
        assert (daemon.get("/readyz")[0], daemon.get("/healthz")[0]) == (503, 200)
        assert 'unserved{fleet="pumps",partition="0",reason="registry"} 1' in daemon.get("/metrics")[1]
        daemon.wait_for(
            lambda: any(it["reason"] == "registry" for it in logged(logs, "not serving")), "the log"
        )
        assert not read_topic(site.bootstrap, site.topics.dead_letters)

        registry.start()
        site.assert_undisturbed(daemon, early + late)
        assert [letter["reason"] for letter in site.dead_letters(daemon, 1)] == ["unknown_schema"]
        daemon.wait_ready()


OUTAGES = [None, "hang", (503, b"", {}), (404, b"<html></html>", {}), (401, b'{"error_code":401}', {})]


def test_outages_and_kills_leave_the_output_as_it_would_have_been(kafka, registry, tmp_path):
    """Each round begins a new schema on one of two topics while the registry is away, and may kill the daemon
    before it returns, so that the next one has to recover without it."""
    if kafka.version != NEWEST:
        pytest.skip("the broker's version has no part in this")
    site, chance = Site(kafka.bootstrap), random.Random(16)
    site.table["topics"] = [site.fast, site.sparse]
    site.kafka |= {"instance_id": "only", "merge_wait": 60}
    create_topics(site.bootstrap, {site.fast: 1, site.sparse: 1})
    config = tmp_path / "config.toml"
    config.write_text(
        "".join(
            f"{path} = {orjson.dumps(value).decode()}\n" for path, value in _dotted(tables(site, registry))
        )
    )
    sent, daemon = [], Process(config)
    try:
        daemon.wait_ready()
        for turn, outage in enumerate(OUTAGES * 2):
            fast = wearing(range(10 * turn, 10 * turn + 10))
            lab = [{"asset": asset, "time": 10 * turn + 4.5, "lab": chance.random()} for asset in "abc"]
            sent += sorted(fast + lab, key=lambda message: message["time"])
            registry.failure, asked = outage, len(registry.requests)
            if outage is None:
                registry.stop()
            # The first topic's schema is often known, and it must wait for the other all the same.
            produce(site.bootstrap, site.sparse, under_new_schemas(registry, lab, 100 + turn))
            produce(site.bootstrap, site.fast, under_new_schemas(registry, fast, turn // 3))
            if turn % 2:
                daemon.kill()
                daemon, asked = Process(config), len(registry.requests)
            if outage is None:
                daemon.wait_for(
                    lambda own=daemon: "registry" in get(f"{own.url}/readyz")[1], "/readyz to say why"
                )
            else:
                daemon.wait_for(lambda before=asked: len(registry.requests) > before, "a request")
            registry.stop()
            registry.failure = None
            registry.start()
            expected, _ = undisturbed(site.config.fleet(), None, sent)
            assert by_asset(site.read(daemon, site.topics.output, len(expected))) == by_asset(expected)
    finally:
        daemon.kill()
    assert not read_topic(site.bootstrap, site.topics.dead_letters)


def _dotted(table, above=""):
    for key, value in table.items():
        if isinstance(value, dict) and value:
            yield from _dotted(value, f"{above}{key}.")
        else:
            yield above + key, value


def test_check_reads_its_sample_through_the_registry(site, registry):
    def checked():
        lines = []
        config = parse_config(tables(site, registry))
        asyncio.run(check_all(config, None, lambda step, it: lines.append(f"{it.level} {step}: {it.text}")))
        return "\n".join(lines)

    produce(site.bootstrap, site.fast, under_new_schemas(registry, wearing(range(10)), 1))
    report = checked()
    assert "ok schemas: the schema registry" in report
    assert "30 readings of 3 assets" in report
    assert "problem" not in report
    registry.authorization = "Bearer another"
    assert re.search("problem schemas: .*status 401; see registry.username", checked())
