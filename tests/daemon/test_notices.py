import orjson

from streamrul.engine.engine import Engine
from streamrul.formats.messages.decoder import MessageDecoder
from streamrul.formats.output.notices import encode_notices, notices_of
from tests.brokers import produce
from tests.daemon.harness import by_asset, wearing

MAINTENANCE = {"planned_cost": 1, "failure_cost": 10, "every": 10}


def test_each_notice_is_published_once_across_a_crash(site):
    site.table["maintenance"] = MAINTENANCE
    site.table["signals"]["wear"]["valid"] = [0, 200]
    messages = wearing(range(198), "ab")
    for message in messages[100:120:2]:
        message["wear"] = 999.0
    fleet = site.config.fleet()
    engine, readings = Engine(fleet), MessageDecoder(fleet).decode(list(map(orjson.dumps, messages))).readings
    expected = notices_of(engine.step(readings), engine.explain)
    assert [notice["changed"] for notice in expected] == [["sensors"]] * 2 + [["advice"]] * 2

    with site.start() as daemon:
        daemon.wait_ready()
        produce(site.bootstrap, site.fast, messages[:110])
        site.updates(daemon, 110)
        daemon.crash()
    with site.start() as daemon:
        produce(site.bootstrap, site.fast, messages[110:])
        site.assert_undisturbed(daemon, messages)
        published = site.read(daemon, site.topics.notices, len(expected))
        detail = orjson.loads(daemon.get("/api/asset?fleet=pumps&asset=a")[1])
    assert by_asset(published) == by_asset(encode_notices(expected))
    assert [message.key() for message in published[:2]] == [b"a", b"a"]
    assert detail["advice"]["action"] == "replace" and detail["reasons"]["signals"][0]["signal"] == "wear"


def test_the_topic_is_needed_only_with_maintenance_or_by_name(site):
    written = set(site.topics.written)
    site.table["maintenance"] = MAINTENANCE
    assert set(site.topics.written) - written == {f"{site.kafka['output_topic']}-notices"}
    del site.table["maintenance"]
    site.kafka["notices_topic"] = "orders"
    assert set(site.topics.written) - written == {"orders"}
