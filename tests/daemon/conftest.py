import orjson
import pytest
from structlog.testing import capture_logs

from streamrul.config.load import parse_config
from streamrul.daemon.kafka.topics import Topics
from tests.brokers import broker, noida, read_topic, tansu, unique  # noqa: F401
from tests.daemon.harness import Threaded, by_asset, undisturbed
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

    def assert_undisturbed(self, daemon, messages, model=None):
        expected, _ = undisturbed(self.config.fleet(), model, messages)
        assert by_asset(self.read(daemon, self.topics.output, len(expected))) == by_asset(expected)


@pytest.fixture
def logs():
    with capture_logs() as captured:
        yield captured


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
