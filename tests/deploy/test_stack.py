"""The daemon, a broker and a real Prometheus together, which scrapes over TLS with a password."""

import json
import re
import shutil
import socket
import subprocess
import sys
import urllib.error
import urllib.parse
import urllib.request
from contextlib import ExitStack, contextmanager

import pytest
import yaml

from tests.brokers import broker, produce, unique, wait_until  # noqa: F401
from tests.certificates import PASSWORD
from tests.deploy.files import DEPLOY, ROOT, alert_rules, dashboards
from tests.monitoring.fleets import HOSTILE

pytestmark = pytest.mark.skipif(not shutil.which("prometheus"), reason="prometheus is not installed")
UNITS = {"pumps": "h", "wings": "cycles"}
FLEET = """
[fleets.{name}]
topics = ["{topic}"]
time_unit = "{unit}"
horizons = [10]
maintenance = {{ planned_cost = 1, failure_cost = 10, every = 10 }}
signals.wear = {{ fails_above = 10, valid = [-1, 20] }}
members = {{ trend = {{}}, lifetime = {{}} }}
"""
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def life(asset, length, share=1.0, event=None):
    """Wear rises to the threshold in `length` steps; `share` of them have passed."""
    rows = [
        {"asset": asset, "time": step, "wear": 10 * step / length + 0.02 * (-1) ** step}
        for step in range(int(share * length) + 1)
    ]
    return [*rows[:-1], rows[-1] | {"event": event}]


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return f"127.0.0.1:{server.getsockname()[1]}"


@contextmanager
def running(*command):
    with subprocess.Popen(command, cwd=ROOT) as process:
        try:
            yield process
        finally:
            process.kill()


class Prometheus:
    def __init__(self, address, processes):
        self._address, self._processes = address, processes

    def ask(self, route, **query):
        """Nothing while it starts; a query that it refuses is an error."""
        assert [process.args for process in self._processes if process.poll() is not None] == []
        try:
            with _DIRECT.open(
                f"http://{self._address}/api/v1/{route}?{urllib.parse.urlencode(query)}"
            ) as answer:
                return json.load(answer)["data"]
        except urllib.error.HTTPError as error:
            assert error.code == 503, f"{query}: {error.read()}"
        except OSError:
            pass
        return None

    def labels(self, query):
        """Of each series whose value is a number."""
        found = self.ask("query", query=query) or {"result": []}
        return [series["metric"] for series in found["result"] if series["value"][1] != "NaN"]

    def firing(self):
        alerts = self.labels('ALERTS{alertstate="firing"}')
        return {(alert["alertname"], alert.get("fleet"), alert.get("asset")) for alert in alerts}


@pytest.fixture
def stack(broker, keys, tmp_path):  # noqa: F811
    daemon_address, prometheus_address = free_address(), free_address()
    topics = {name: unique(name) for name in UNITS}
    config, history, models = tmp_path / "config.toml", tmp_path / "history.jsonl", tmp_path / "models"
    config.write_text(
        f'[http]\nlisten = "{daemon_address}"\nusername = "prometheus"\npassword = "{PASSWORD}"\n'
        f'tls_cert_file = "{keys}/server.pem"\ntls_key_file = "{keys}/server.key"\n'
        f'[kafka]\nbootstrap = "{broker.bootstrap}"\n'
        f'group = "{unique("group")}"\noutput_topic = "{unique("rul")}"\n'
        + "".join(FLEET.format(name=name, topic=topics[name], unit=unit) for name, unit in UNITS.items())
    )
    past = [row for length in range(80, 125, 5) for row in life(f"past-{length}", length, event="failure")]
    history.write_text("\n".join(map(json.dumps, past)))
    streamrul = [sys.executable, "-m", "streamrul"]
    subprocess.run(
        [*streamrul, "fit", config, history, "--fleet", "pumps", "--out", models], check=True, cwd=ROOT
    )
    settings = {
        "global": {"scrape_interval": "1s", "evaluation_interval": "500ms"},
        "rule_files": [str(DEPLOY / "prometheus/alerts.yml")],
        "scrape_configs": [
            {
                "job_name": "streamrul",
                "scheme": "https",
                "tls_config": {"ca_file": str(keys / "server.pem")},
                "basic_auth": {"username": "prometheus", "password": PASSWORD},
                "static_configs": [{"targets": [daemon_address]}],
            }
        ],
    }
    (tmp_path / "prometheus.yml").write_text(yaml.safe_dump(settings))
    commands = [
        [*streamrul, "run", config, "--models", models],
        [
            "prometheus",
            f"--config.file={tmp_path / 'prometheus.yml'}",
            f"--storage.tsdb.path={tmp_path / 'series'}",
            f"--web.listen-address={prometheus_address}",
        ],
    ]
    with ExitStack() as started:
        prometheus = Prometheus(
            prometheus_address, [started.enter_context(running(*one)) for one in commands]
        )
        wait_until(
            lambda: prometheus.labels("streamrul_ready == 1"), "a scrape of the ready daemon", interval=0.2
        )
        yield prometheus, lambda fleet, messages: produce(broker.bootstrap, topics[fleet], messages)


def dashboard_queries():
    for dashboard in dashboards():
        yield from (target["expr"] for panel in dashboard["panels"] for target in panel["targets"])
        for variable in dashboard["templating"]["list"][1:]:
            series, label = re.fullmatch(r"label_values\((.+), (\w+)\)", variable["query"]).groups()
            # Only series that have the label outlast the `unless`.
            yield f"count by ({label}) ({series}) unless on ({label}) vector(1)"


def answers(prometheus, query):
    """For one fleet at least: RUL is in seconds for one, and in cycles for the other."""
    query = query.replace("$asset", "sound").replace("$instance", ".+").replace("$__rate_interval", "10m")
    return any(prometheus.labels(query.replace("$fleet", fleet)) for fleet in UNITS)


@pytest.mark.slow
def test_every_dashboard_query_has_data_and_failing_assets_raise_alerts(stack):
    prometheus, send = stack
    send("pumps", [*life("done", 100, event="failure"), *life("sound", 100, 0.4), *life(HOSTILE, 100, 0.96)])
    send("wings", [*life("sound", 100, 0.4), *life("broken", 100, 1.2), b"not json"])
    send("wings", [{"asset": "sound", "time": 41, "wear": 99}])
    expected = {
        ("StreamrulReplacementDue", "pumps", HOSTILE),
        ("StreamrulAssetFailed", "wings", "broken"),
        ("StreamrulDeadLetters", "wings", None),
    }
    wait_until(lambda: prometheus.firing() == expected, "these alerts and no others", interval=0.2)

    # The rules' own cases feed them made-up series, so a misspelt name would pass there.
    in_rules = {name for rule in alert_rules() for name in re.findall(r"streamrul_\w+", rule["expr"])}
    # The bad reading is sent last, and may miss the scrape that raised the alerts.
    wait_until(lambda: in_rules <= prometheus.ask("metadata").keys(), "every rule's metric", interval=0.2)
    unanswered = [
        *dashboard_queries(),
        *in_rules - {"streamrul_partition_unserved"},
    ]  # absent while all is well
    assert len(unanswered) > 40

    def all_answered():
        unanswered[:] = [query for query in unanswered if not answers(prometheus, query)]
        return not unanswered

    try:
        wait_until(all_answered, interval=0.2)
    except TimeoutError:
        pytest.fail(f"no data for {unanswered}")
