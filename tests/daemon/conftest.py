import orjson
import pytest
from structlog.testing import capture_logs

from streamrul.config.load import parse_config
from streamrul.daemon import service, unserved
from streamrul.daemon.kafka.topics import Topics
from tests.brokers import broker, noida, read_topic, tansu, unique  # noqa: F401
from tests.daemon.harness import Threaded, by_asset, logged, undisturbed
from tests.daemon.secured import secured_kafka


class Site:
    """One fleet with a rising signal and a sparse one, under topic and group names of its own."""

    def __init__(self, bootstrap):
        self.bootstrap, name = bootstrap, unique("pumps")
        self.fast, self.sparse = name, f"{name}-lab"
        self.kafka = {"bootstrap": bootstrap, "group": f"{name}-group", "output_topic": f"{name}-rul"}
        self.table = {"topics": [self.fast], "signals": {"wear": {"fails_above": 100}, "lab": {}}}

    @property
    def config(self):
        tables = {"kafka": self.kafka, "http": {"listen": "127.0.0.1:0"}, "fleets": {"pumps": self.table}}
        return parse_config(tables)

    @property
    def topics(self):
        return Topics.of(self.config)

    def start(self, models=None):
        return Threaded(self.config, models)

    def read(self, daemon, topic, count):
        def enough():
            messages = read_topic(self.bootstrap, topic)
            return len(messages) >= count and messages

        return daemon.wait_for(enough, f"{count} messages in {topic}")

    def updates(self, daemon, count):
        return [orjson.loads(message.value()) for message in self.read(daemon, self.topics.output, count)]

    def dead_letters(self, daemon, count):
        return [
            {name: text.decode() for name, text in letter.headers()}
            | {"key": letter.key(), "value": letter.value()}
            for letter in self.read(daemon, self.topics.dead_letters, count)
        ]

    def assert_unserved(self, daemon, logs, reason, words, partition=0):
        """/readyz, the metric and the log all say so."""
        series = f'streamrul_partition_unserved{{fleet="pumps",partition="{partition}",reason="{reason}"}} 1'
        name = "" if partition == "unknown" else f"pumps/{partition}"

        def is_said():
            status, body = daemon.get("/readyz")
            events = [it for it in logged(logs, "not serving") if it["reason"] == reason]
            in_log = any(name in ",".join(it["partitions"]) and words in it["why"] for it in events)
            return (
                status == 503
                and name in body
                and words in body
                and in_log
                and series in daemon.get("/metrics")[1]
            )

        daemon.wait_for(is_said, f"the daemon to say {words!r}")

    def assert_undisturbed(self, daemon, messages, model=None):
        expected, _ = undisturbed(self.config.fleet(), model, messages)
        assert by_asset(self.read(daemon, self.topics.output, len(expected))) == by_asset(expected)


@pytest.fixture
def logs():
    with capture_logs() as captured:
        yield captured


@pytest.fixture
def prompt(monkeypatch):
    """The daemon looks for trouble, and reports it, sooner."""
    monkeypatch.setattr(unserved, "GRACE_SECONDS", 0.5)
    monkeypatch.setattr(unserved, "_REMINDER_SECONDS", 0.5)
    monkeypatch.setattr(service, "_UPKEEP_SECONDS", 0.1)


@pytest.fixture
def kafka_site(kafka, logs):
    return Site(kafka.bootstrap)


@pytest.fixture
def site(broker, logs):  # noqa: F811
    return Site(broker.bootstrap)


@pytest.fixture
def local_site(noida, logs):  # noqa: F811
    return Site(noida.bootstrap)


@pytest.fixture
def tansu_site(tansu, logs):  # noqa: F811
    return Site(tansu.bootstrap)


@pytest.fixture(scope="module")
def secured(kafka_version, keys):
    with secured_kafka(kafka_version, keys) as started:
        yield started
