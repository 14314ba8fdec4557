import contextlib
import os
import shutil
from pathlib import Path

import pytest
from hypothesis import settings

from tests.apache_kafka import VERSIONS, KafkaCluster
from tests.certificates import write_keys
from tests.java import NO_JAVA, has_java

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=100, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def public_data():
    """The folder of public data sets, which is not part of the project."""
    folder = Path(os.environ.get("STREAMRUL_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("set STREAMRUL_DATA to the folder of public data sets")
    return folder


@pytest.fixture(scope="session")
def keys(tmp_path_factory):
    """A folder with NAME.pem and NAME.key for each name in tests/certificates.py."""
    if not shutil.which("openssl"):
        pytest.skip("needs the openssl command")
    return write_keys(tmp_path_factory.mktemp("keys"))


def pytest_addoption(parser):
    parser.addoption("--kafka", metavar="VERSION", help="or newest, or oldest: `broker` is Apache Kafka too")
    parser.addoption("--skip-kafka", action="store_true", help="skip the tests that start Apache Kafka")


def pytest_configure(config):
    config.addinivalue_line("markers", "kafka: needs Java, and runs in `make test-kafka`")
    config.addinivalue_line("markers", "slow: takes many seconds, and runs in `make test-slow`")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    real = {"kafka_version", "broker"} if config.getoption("--kafka") else {"kafka_version"}
    for item in items:
        if real & set(item.fixturenames):
            item.add_marker("kafka")
        if item.get_closest_marker("kafka") and (config.getoption("--skip-kafka") or not has_java()):
            item.add_marker(pytest.mark.skip(f"on Apache Kafka: `make test-kafka` runs it, and {NO_JAVA}"))


@pytest.fixture(scope="session")
def kafka_version(request):
    """Any test that uses this, through whichever fixture, is marked `kafka`."""
    version = request.config.getoption("--kafka") or "newest"
    return VERSIONS.get(version, version)


@pytest.fixture(scope="session")
def kafka(kafka_version):
    """One node of Apache Kafka that all tests share: leave it running, and take names from `unique`."""
    with KafkaCluster(version=kafka_version) as cluster:
        yield cluster


@pytest.fixture
def start_kafka(kafka_version):
    """Starts a `KafkaCluster` that is the test's own."""
    with contextlib.ExitStack() as stack:
        yield lambda **options: stack.enter_context(KafkaCluster(version=kafka_version, **options))
