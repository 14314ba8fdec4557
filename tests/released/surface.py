"""What programs are written against, as lines of text.

`python -m tests.released.surface > tests/released/surfaces/COMMIT.txt` records a release.
"""

import dataclasses
import inspect
import typing
from pathlib import Path

import orjson
import polars as pl
import typer
from prometheus_client.parser import text_string_to_metric_families
from pydantic import BaseModel
from structlog.testing import capture_logs

import streamrul
from streamrul.cli.app import build_app
from streamrul.config.load import Config, load_config, parse_config
from streamrul.daemon.kafka.local_broker import LocalBroker
from streamrul.daemon.kafka.topics import Topics
from streamrul.fusion.registry import METHODS
from streamrul.members.registry import KINDS, resolve
from tests.brokers import consume, produce
from tests.daemon.harness import Threaded

FORMAT_1 = Path(__file__).parents[1] / "fixtures" / "format-1"
ROUTES = ("/", "/healthz", "/readyz", "/metrics", "/api/fleets", "/api/assets?search=p&offset=0&limit=5")
ROUTES += ("/api/asset?fleet=pumps&asset=p",)


def python_names():
    for name in streamrul.__all__:
        thing = getattr(streamrul, name)
        yield f"python {name}"
        if inspect.isfunction(thing):
            yield from _parameters(name, thing)
        elif inspect.isclass(thing) and issubclass(thing, BaseModel):
            yield from (f"python {name}.{field}" for field in thing.model_fields)
        elif inspect.isclass(thing):
            yield from _attributes(name, thing)
    yield f"python LEVELS = {streamrul.LEVELS.tolist()}"
    fleet = streamrul.load_fleet({"horizons": [24], "signals": {"wear": {"fails_above": 9}}})
    updates = streamrul.replay(fleet, pl.DataFrame({"asset": ["a"], "time": [0], "wear": [1]}))
    yield from (f"python column {column}" for column in updates.columns)


def _attributes(name, kind):
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    for place, field in enumerate(getattr(kind, "_fields", fields)):
        yield f"python {name} field {place}: {field}"
    for attribute, value in vars(kind).items():
        if not attribute.startswith("_") or (attribute == "__init__" and not fields):
            yield f"python {name}.{attribute}"
            if inspect.isfunction(function := getattr(value, "__func__", value)):
                yield from _parameters(f"{name}.{attribute}", function)


def _parameters(name, function):
    parameters = inspect.signature(function).parameters.values()
    yield f"python {name} requires {[one.name for one in parameters if one.default is one.empty]}"
    for place, one in enumerate(parameters):
        if one.default is not one.empty:
            yield f"python {name} takes {one.name} {'by name' if one.kind is one.KEYWORD_ONLY else place}"


def commands():
    for name, command in typer.main.get_command(build_app()).commands.items():
        yield f"command {name}"
        for parameter in command.params:
            yield from (f"command {name} {flag}" for flag in parameter.opts if flag.startswith("-"))


def config_keys():
    yield from _keys("config", Config)
    yield from (f"config fusion.method = {method}" for method in METHODS)
    for kind in KINDS:
        yield f"config members.{kind}"
        yield from _keys(f"config members.{kind}", resolve(kind, {})[0].Settings, ".")
    for preset in ("capacitor", "filter", "indicator", "fuel-cell", "crack"):
        fleet = streamrul.load_fleet({"preset": preset})
        yield from (f"config preset {preset} reads {name} in {fleet.time_unit}" for name in fleet.signals)


def _keys(path, annotation, joint=" "):
    if inspect.isclass(annotation) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            yield f"{path}{joint}{name}"
            yield from _keys(f"{path}{joint}{name}", field.annotation, ".")
    elif typing.get_origin(annotation) is typing.Literal:
        yield from (f"{path} = {choice}" for choice in typing.get_args(annotation))
    else:
        for inner in typing.get_args(annotation):
            yield from _keys(path, inner, joint)


def daemon_outputs(bootstrap, is_complete):
    """Routes, metrics and messages of a daemon that has seen a life end, a repeat and a bad message."""
    pumps = load_config(FORMAT_1 / "config.toml", {}).fleets["pumps"].model_dump(exclude_defaults=True)
    pumps.pop("name")
    wings = {"time_unit": "cycles", "signals": {"wear": {"fails_above": 7}}}
    fleets = {"pumps": pumps | {"horizons": [24]}, "wings": wings}
    config = parse_config(
        {"kafka": {"bootstrap": bootstrap}, "http": {"listen": "127.0.0.1:0"}, "fleets": fleets}
    )
    topics = Topics.of(config)
    with Threaded(config, FORMAT_1 / "models") as daemon:
        daemon.wait_ready()
        life = [
            {
                "asset": "p",
                "time": f"2026-01-{1 + hour // 24:02}T{hour % 24:02}:00Z",
                "wear": 1 + hour % 90 / 16,
            }
            | ({"event": "failure"} if hour == 89 else {})
            for hour in range(120)
        ]
        produce(bootstrap, "pumps", [b"{", life[0], *life])
        produce(bootstrap, "wings", [{"asset": "w", "time": at, "wear": 1 + at / 9} for at in range(9)])
        found = {f"topic {name}" for name in (topics.output, topics.lives, topics.dead_letters)}
        for update in consume(bootstrap, topics.output, 120):
            if update.key() == b"p":
                found |= {*_fields("update", orjson.loads(update.value()))}
        found |= {*_fields("life", orjson.loads(consume(bootstrap, topics.lives, 1)[0].value()))}
        found |= {
            f"dead-letter {name}" for name, _ in consume(bootstrap, topics.dead_letters, 1)[0].headers()
        }

        def is_all_there():
            found.update(_routes(daemon))
            return is_complete(found)

        daemon.wait_for(is_all_there, "the metrics of the finished life")
    return found


def _routes(daemon):
    for route in ROUTES:
        status, body = daemon.get(route)
        if status == 200:
            yield f"route {route}"
            if route.startswith("/api"):
                yield from _fields(f"route {route}", orjson.loads(body))
    for family in text_string_to_metric_families(daemon.get("/metrics")[1]):
        for sample in family.samples:
            if sample.name.startswith("streamrul"):
                yield f"metric {sample.name} is a {family.type}"
                yield from (f"metric {sample.name} has {label}" for label in sample.labels)


def _fields(path, document):
    if isinstance(document, list):
        for item in document[:1]:
            yield from _fields(path, item)
    elif isinstance(document, dict):
        for name, value in document.items():
            yield f"{path} {name}"
            yield from _fields(f"{path} {name}", value)


def has_scored_a_life(found):
    return any("model_error_ratio" in line for line in found) and any("lag_" in line for line in found)


if __name__ == "__main__":
    with LocalBroker("noida") as started, capture_logs():
        served = daemon_outputs(started.bootstrap, has_scored_a_life)
    print(*sorted({*python_names(), *commands(), *config_keys(), *served}), sep="\n")
