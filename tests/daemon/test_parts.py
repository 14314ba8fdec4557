"""Several parts of a machine, each a fleet, on the same topics."""

import orjson
from typer.testing import CliRunner

from streamrul.cli.app import build_app
from streamrul.config.load import load_config
from tests.brokers import create_topics, produce
from tests.daemon.harness import Threaded, by_asset, wearing

CONFIG = """
[kafka]
bootstrap = "{bootstrap}"
group = "{group}"
output_topic = "{output_topic}"
merge_wait = 0.1

[http]
listen = "127.0.0.1:0"

[fleets.seal]
topics = ["{readings}", "{orders}"]
where = {{ part = "seal" }}
signals = {{ wear = {{ fails_above = 100 }} }}

[[fleets.seal.sources]]
topic = "{orders}"
files = "orders.jsonl"
holds = "events"
event = "replacement"
fields = {{ asset = "machine" }}

[fleets.bearing]
like = "seal"
where = {{ part = "bearing" }}
signals = {{ wear = {{ fails_above = 60 }} }}
"""


def test_two_parts_read_one_topic_and_their_updates_equal_replays(site, tmp_path):
    readings = wearing(range(30), "ab")
    readings[20] |= {"part": "bearing"}  # for that part alone
    readings.insert(42, {"asset": "b", "time": 20.5, "part": "bearing", "event": "failure"})
    orders = [{"machine": "a", "time": 12.5, "part": "Seal"}]
    config = tmp_path / "fleet.toml"
    config.write_text(CONFIG.format(**site.kafka, readings=site.fast, orders=site.sparse))
    create_topics(site.bootstrap, {site.fast: 1, site.sparse: 1})
    for name, topic, messages in (("readings", site.fast, readings), ("orders", site.sparse, orders)):
        (tmp_path / f"{name}.jsonl").write_bytes(b"\n".join(map(orjson.dumps, messages)))
        produce(site.bootstrap, topic, messages)
    replayed = {
        part: CliRunner()
        .invoke(build_app(), ["replay", str(config), str(tmp_path), "--fleet", part], catch_exceptions=False)
        .stdout_bytes.splitlines()
        for part in ("seal", "bearing")
    }
    output, both = site.kafka["output_topic"], load_config(config)
    # A part that is added later must not start where the group's offset has got to.
    with Threaded(both.only("seal")) as daemon:
        site.read(daemon, output, len(replayed["seal"]))
    with Threaded(both) as daemon:
        expected = replayed["seal"] + replayed["bearing"]
        published = by_asset(site.read(daemon, output, len(expected)))
    assert published == by_asset(expected)
    lives = {key: orjson.loads(updates[-1])["life"] for key, updates in published.items()}
    assert lives == {("seal", "a"): 1, ("seal", "b"): 0, ("bearing", "a"): 0, ("bearing", "b"): 1}
