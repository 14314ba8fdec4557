"""From a TOML file, presets and the environment to a checked `Config`."""

import os
import tomllib
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

from pydantic import Field

from streamrul.config.fleet import Fleet
from streamrul.config.http import HttpConfig
from streamrul.config.kafka import KafkaConfig
from streamrul.config.schemas import RegistryConfig
from streamrul.config.table import Table, parse_table
from streamrul.errors import InputError, suggestion

_ENVIRONMENT_PREFIX = "STREAMRUL_"
_PRESETS = resources.files("streamrul.config.presets")
_OPPOSITE_KEYS = {"fails_above": "fails_below", "fails_below": "fails_above"}


class Config(Table):
    kafka: KafkaConfig | None = None
    registry: RegistryConfig | None = None
    http: HttpConfig = Field(default_factory=HttpConfig)
    fleets: dict[str, Fleet] = Field(min_length=1)

    def fleet(self, name: str | None = None) -> Fleet:
        """The named fleet, or the only one."""
        if name is None:
            if len(self.fleets) > 1:
                raise InputError(
                    f"the config has several fleets; pick one with --fleet: {', '.join(self.fleets)}"
                )
            return next(iter(self.fleets.values()))
        if name not in self.fleets:
            raise InputError(f"the config has no fleet {name!r}; {suggestion(name, self.fleets)}")
        return self.fleets[name]

    def only(self, name: str | None) -> "Config":
        """With just the named fleet, if one is named."""
        return self if name is None else self.model_copy(update={"fleets": {name: self.fleet(name)}})


def load_config(path: str | Path, environment: Mapping[str, str] | None = None) -> Config:
    try:
        raw = Path(path).read_bytes()
        encoding = "utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        tables = tomllib.loads(raw.decode(encoding))
        apply_environment(tables, os.environ if environment is None else environment)
        return parse_config(tables)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}: line {line} is not UTF-8 text; save the file as UTF-8") from None
    except RecursionError:
        raise InputError(f"{path}: lists or tables are nested hundreds of levels deep") from None
    except (tomllib.TOMLDecodeError, InputError) as error:
        raise InputError(f"{path}: {error}") from None


def parse_config(tables: Mapping[str, Any]) -> Config:
    fleets = tables.get("fleets")
    if isinstance(fleets, Mapping):
        tables = {**tables, "fleets": {name: _expand(name, _inherit(name, fleets)) for name in fleets}}
    return parse_table(Config, tables)


def parse_fleet(name: str, table: Mapping[str, Any]) -> Fleet:
    return parse_config({"fleets": {name: table}}).fleet()


def preset_names() -> list[str]:
    files = (entry.name for entry in _PRESETS.iterdir())
    return sorted(
        name.removesuffix(".toml") for name in files if name.endswith(".toml") and name.count(".") == 1
    )


def _inherit(name: str, fleets: Mapping[str, Any]) -> Any:
    """`like` takes every key that a fleet leaves out from another, as for the parts of one machine."""
    table = fleets[name]
    if not isinstance(table, Mapping) or "like" not in table:
        return table
    other = str(table["like"])
    if not isinstance(fleets.get(other), Mapping) or "like" in fleets[other]:
        models = [model for model, keys in fleets.items() if isinstance(keys, Mapping) and "like" not in keys]
        raise InputError(f"fleets.{name}.like: name a fleet that is spelled out; {suggestion(other, models)}")
    return {"topics": [other], **fleets[other], **{key: table[key] for key in table if key != "like"}}


def _expand(name: str, table: Any) -> Any:
    if not isinstance(table, Mapping):
        return table
    if "name" in table:
        raise InputError(f"fleets.{name}: unknown key 'name'; a fleet is named by its table")
    expanded: dict[str, Any] = {"name": name, "topics": [name]}
    preset = table.get("preset")
    if preset is not None:
        if preset not in preset_names():
            raise InputError(
                f"fleets.{name}.preset: no preset {preset!r}; {suggestion(str(preset), preset_names())}"
            )
        expanded = _overlay(expanded, _read_preset(preset))
        if table.get("recipe") == "paper":
            expanded |= {"members": {}}
            expanded = _overlay(expanded, _read_preset(f"{preset}.paper"))
    elif table.get("recipe") == "paper":
        raise InputError(f"fleets.{name}.recipe: a paper's recipe needs a preset")
    return _overlay(expanded, table)


def _read_preset(name: str) -> dict[str, Any]:
    return tomllib.loads((_PRESETS / f"{name}.toml").read_text(encoding="utf-8"))


def _overlay(base: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    """Tables merge key by key, but `members` is the whole list. Each inherits from its namesake."""
    merged = dict(base)
    members = over.get("members")
    if isinstance(members, Mapping):
        merged.pop("select", None)
        merged["members"] = {
            name: table for name, table in base.get("members", {}).items() if name in members
        }
    return _merge(merged, over)


def _merge(base: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    merged = {key: value for key, value in base.items() if _OPPOSITE_KEYS.get(key) not in over}
    for key, value in over.items():
        both_tables = isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
        merged[key] = _merge(merged[key], value) if both_tables else value
    return merged


def apply_environment(tables: dict[str, Any], environment: Mapping[str, str]) -> None:
    for variable, text in sorted(environment.items()):
        if not variable.startswith(_ENVIRONMENT_PREFIX) or "__" not in variable:
            continue
        *parents, key = variable.removeprefix(_ENVIRONMENT_PREFIX).lower().split("__")
        table = tables
        for parent in parents:
            # A variable's name has neither case nor hyphens, but a fleet's or signal's name may.
            spelled = next((name for name in table if name.lower().replace("-", "_") == parent), parent)
            table = table.setdefault(spelled, {})
            if not isinstance(table, dict):
                raise InputError(f"{variable}: {spelled!r} is not a table")
        table[key] = _parse_list(variable, text) if key in ("topics", "horizons") else text


def _parse_list(variable: str, text: str) -> list[Any]:
    if not text.lstrip().startswith("["):
        return [entry.strip() for entry in text.split(",")]
    try:
        return list(tomllib.loads(f"list = {text}")["list"])
    except tomllib.TOMLDecodeError:
        raise InputError(f'{variable}: write a list as a,b or as ["a", "b"]') from None
