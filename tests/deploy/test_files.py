"""With no container engine: the deploy files fit the product and each other."""

import re
import runpy
import shlex
import subprocess
import tomllib

import pytest
import typer
import yaml

from streamrul.cli.app import build_app
from streamrul.config.load import load_config
from tests.deploy.files import DEPLOY, ROOT, alert_rules, read_yaml
from tests.monitoring.fleets import needs_promtool

SERVICES = read_yaml("compose.yaml")["services"]
DOCKERFILE = (DEPLOY / "Dockerfile").read_text()
IMAGE_ENVIRONMENT = dict(re.findall(r"(STREAMRUL_\w+)=(\S+)", DOCKERFILE))


def options_of(arguments):
    """Parsed by the real command, which raises on an unknown or missing option."""
    name, *rest = shlex.split(arguments) if isinstance(arguments, str) else arguments
    return typer.main.get_command(build_app()).commands[name].make_context(name, rest).params


@needs_promtool
@pytest.mark.parametrize("command", ["check config prometheus.yml", "test rules alerts_test.yml"])
def test_promtool(command):
    ran = subprocess.run(
        ["promtool", *command.split()], cwd=DEPLOY / "prometheus", capture_output=True, text=True
    )
    assert ran.returncode == 0, ran.stdout + ran.stderr


def test_every_alert_has_a_case_in_which_it_fires():
    cases = [
        case for test in read_yaml("prometheus/alerts_test.yml")["tests"] for case in test["alert_rule_test"]
    ]
    assert {case["alertname"] for case in cases if "exp_alerts" in case} == {
        rule["alert"] for rule in alert_rules()
    }


# The SDK favours a newer schema, which file provisioning does not need.
@pytest.mark.filterwarnings("ignore:Prefer using dashboardv2")
def test_the_dashboards_are_what_their_source_builds():
    built = runpy.run_path(str(DEPLOY / "grafana/build.py"))["files"]()
    assert built == {path.name: path.read_text() for path in DEPLOY.glob("grafana/dashboards/*")}


def test_the_image_is_built_from_files_that_exist_and_is_not_root():
    kept = re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    copied = " ".join(re.findall(r"^COPY (?!--from)(.+) \S+$", DOCKERFILE, re.MULTILINE)).split()
    assert sorted(copied) == sorted(kept)
    assert [name for name in copied if not (ROOT / name).exists()] == []
    assert re.findall(r"^USER (\d+)", DOCKERFILE, re.MULTILINE) == ["10001"]


def test_the_compose_services_fit_together():
    config = load_config(DEPLOY / "streamrul.toml", IMAGE_ENVIRONMENT)
    history, fit, run, simulator = (
        options_of(SERVICES[name]["command"]) for name in ("history", "fit", "streamrul", "simulator")
    )
    assert run["models"] == fit["out"]
    assert history["case"] == simulator["case"] == config.fleet().preset
    assert config.fleet().topics == (simulator["topic"], f"{simulator['topic']}-soh")
    assert simulator["kafka"] == config.kafka.bootstrap
    assert f"://{config.kafka.bootstrap}" in SERVICES["kafka"]["environment"]["KAFKA_ADVERTISED_LISTENERS"]
    (job,) = read_yaml("prometheus/prometheus.yml")["scrape_configs"]
    assert job["static_configs"] == [{"targets": [f"streamrul:{config.http.address[1]}"]}]


@pytest.mark.parametrize("name", SERVICES)
def test_compose_mounts_what_exists_and_publishes_on_loopback(name):
    sources = [mount.split(":")[0] for mount in SERVICES[name].get("volumes", [])]
    assert [source for source in sources if "/" in source and not (DEPLOY / source).exists()] == []
    assert [port for port in SERVICES[name].get("ports", []) if not port.startswith("127.0.0.1:")] == []


def test_a_pod_gets_a_working_config_and_a_static_identity(tmp_path):
    config_map, _, stateful_set = yaml.safe_load_all((DEPLOY / "kubernetes/streamrul.yaml").read_text())
    (container,) = stateful_set["spec"]["template"]["spec"]["containers"]
    (variable,) = container["env"]
    assert variable["valueFrom"] == {"fieldRef": {"fieldPath": "metadata.name"}}
    (tmp_path / "config.toml").write_text(config_map["data"]["streamrul.toml"])
    config = load_config(tmp_path / "config.toml", IMAGE_ENVIRONMENT | {variable["name"]: "streamrul-1"})
    assert config.kafka.instance_id == "streamrul-1"
    assert config.http.address == ("0.0.0.0", container["ports"][0]["containerPort"])
    mounted = f"{container['volumeMounts'][0]['mountPath']}/streamrul.toml"
    assert str(options_of(container["args"])["config"]) == mounted
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert container["image"] == f"streamrul:{version}"
