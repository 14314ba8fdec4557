"""`replay`, `fit` and `init` straight from a topic."""

import contextlib
import tomllib

import orjson
import pytest
from confluent_kafka import Producer
from typer.testing import CliRunner

from streamrul.cli.app import build_app
from streamrul.errors import InputError
from tests.brokers import create_topics, produce
from tests.daemon.conftest import Site
from tests.daemon.harness import by_asset, wearing
from tests.formats.messages.schemas.writing import avro_bytes, framed, record
from tests.formats.samples import NOON
from tests.registries import MockRegistry

VALUE, ROWS = record(wear="double"), wearing(range(40), "abcd")


def run(*arguments):
    result = CliRunner().invoke(build_app(), list(map(str, arguments)), catch_exceptions=False)
    return result.stdout_bytes


@pytest.fixture
def plant(site, tmp_path):
    with planted(site, tmp_path):
        yield site


@contextlib.contextmanager
def planted(site, tmp_path):
    """Avro on two partitions. The asset is in the key, and the time is the record's own."""
    with MockRegistry() as registry:
        site.registry, number = registry, registry.register(VALUE)
        create_topics(site.bootstrap, {site.fast: 2})
        producer = Producer(
            {"bootstrap.servers": site.bootstrap, "max.in.flight": 1, "batch.num.messages": 7}
        )
        for row in ROWS:
            value, sent = framed(number, avro_bytes(VALUE, {"wear": row["wear"]})), NOON + 3600 * row["time"]
            producer.produce(site.fast, value, row["asset"], int(row["asset"] in "cd"), timestamp=1000 * sent)
        assert not producer.flush(60)
        site.file = tmp_path / "config.toml"
        site.file.write_text(
            f'kafka.bootstrap = "{site.bootstrap}"\nregistry.url = "{registry.url}"\n'
            f'[fleets.pumps]\ntopics = ["{site.fast}"]\ntime_unit = "h"\ntime_format = "epoch_s"\n'
            "signals.wear.fails_above = 15\n"
        )
        yield site


def as_file(plant, hours):
    path = plant.file.with_name("export.json")
    path.write_bytes(
        orjson.dumps([it | {"time": NOON + 3600 * it["time"]} for it in ROWS if it["time"] in hours])
    )
    return path


def replayed(plant, given):
    return by_asset(run("replay", plant.file, given, "--workers", 1).splitlines())


def assert_as_export(plant, stretch, hours):
    expected = replayed(plant, as_file(plant, hours)) if hours else {}
    assert replayed(plant, f"kafka:{plant.fast}{stretch}") == expected
    assert sum(map(len, expected.values())) == 4 * len(hours)


def test_a_topic_replays_as_its_export_would_between_offsets(plant):
    for stretch, hours in {"": range(40), "@20": range(10, 40), "@20..50": range(10, 25), "@900": ()}.items():
        assert_as_export(plant, stretch, hours)
    assert replayed(plant, "kafka:") == replayed(plant, f"kafka:{plant.fast}")


def test_a_topic_replays_as_its_export_would_between_times(kafka, tmp_path):
    with planted(Site(kafka.bootstrap), tmp_path) as plant:
        assert_as_export(plant, "@..2026-01-05T17:00Z", range(5))
        assert_as_export(plant, "@2026-01-05 15:30..2030-01-01", range(4, 40))
        assert_as_export(plant, "@2030-01-01", ())


def test_a_bad_message_costs_only_itself_and_a_registry_that_is_down_stops_the_command(plant, caplog):
    expected = replayed(plant, "kafka:")
    produce(plant.bootstrap, plant.fast, [b"{"], 1)
    assert replayed(plant, "kafka:") == expected
    assert "partition 1, offset 80: not valid JSON" in caplog.text
    plant.registry.stop()
    for given, cause in [
        ("kafka:", "registry at .* cannot be reached"),
        ("kafka:@80", "no message could be read: 1 not_json"),
        ("kafka:@soon", "neither an offset nor a time"),
        (f"kafka:{plant.fast}x", "no topic .* did you mean"),
    ]:
        with pytest.raises(InputError, match=cause):
            replayed(plant, given)


def test_init_writes_a_config_that_reads_the_topic(plant):
    text = run("init", f"kafka:{plant.fast}", "--kafka", plant.bootstrap, "--registry", plant.registry.url)
    [fleet] = tomllib.loads(text.decode())["fleets"].values()
    assert (fleet["topics"], list(fleet["signals"]), fleet.get("fields")) == ([plant.fast], ["wear"], None)
    plant.file.write_bytes(text)
    assert [len(updates) for updates in replayed(plant, "kafka:").values()] == [40] * 4
    with pytest.raises(InputError, match=r"offset 0: this looks like Avro.*set registry\.url"):
        run("init", f"kafka:{plant.fast}", "--kafka", plant.bootstrap)


def test_fit_learns_from_a_topic_what_it_would_from_its_export(plant, tmp_path):
    plant.file.write_text(plant.file.read_text() + "members.trend = {}\n")
    for name, given in (("topic", f"kafka:{plant.fast}"), ("export", as_file(plant, range(40)))):
        assert b"4 lives, 4 of them to failure" in run(
            "fit", plant.file, given, "--out", tmp_path / name, "--workers", 1
        )
    assert (tmp_path / "topic/manifest.json").read_text() == (tmp_path / "export/manifest.json").read_text()
