"""Fitted models on disk.

Format 1 is a folder: `manifest.json` describes each fleet's models and names an `.npz` file of their
arrays by its SHA-256. Arrays are written first and the manifest is renamed into place last, so a reader
finds the old models or the new ones, never a mixture.
"""

import hashlib
import io
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from streamrul.config.fleet import Fleet
from streamrul.engine.model import FleetModel, definition_of
from streamrul.errors import InputError

FORMAT = 1
_MANIFEST = "manifest.json"


def save_model(folder: str | Path, fleet: Fleet, model: FleetModel) -> None:
    """Add or replace one fleet's models. Other fleets in the folder stay."""
    folder = Path(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        fleets = _read_manifest(folder) if (folder / _MANIFEST).exists() else {}
        packed = io.BytesIO()
        np.savez_compressed(packed, allow_pickle=False, **model.arrays)
        checksum = hashlib.sha256(packed.getvalue()).hexdigest()
        replaced = fleets.get(fleet.name, {}).get("sha256")
        fleets[fleet.name] = {
            "id": model.id,
            "sha256": checksum,
            "definition": model.definition,
            "asked": _asked(fleet),
            "members": model.members,
            "fusion": model.fusion,
            "horizon": model.horizon,
            "summary": model.summary,
        }
        fleets = orjson.loads(orjson.dumps(fleets, option=orjson.OPT_SERIALIZE_NUMPY))
        manifest = {"format": FORMAT, "checksum": _checksum(fleets), "fleets": fleets}
        _write_atomically(folder / _arrays_file(checksum), packed.getvalue())
        _write_atomically(folder / _MANIFEST, orjson.dumps(manifest, option=orjson.OPT_INDENT_2))
        if replaced and all(entry["sha256"] != replaced for entry in fleets.values()):
            (folder / _arrays_file(replaced)).unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot write models there: {error.strerror}") from None


def load_models(folder: str | Path, fleets: Iterable[Fleet]) -> dict[str, FleetModel]:
    """The models of those fleets that the folder has. It must have at least one, and each must match."""
    folder, fleets = Path(folder), list(fleets)
    entries = _read_manifest(folder)
    models = {
        fleet.name: _load(folder, fleet, entries[fleet.name]) for fleet in fleets if fleet.name in entries
    }
    if not models:
        wanted = ", ".join(repr(fleet.name) for fleet in fleets)
        raise InputError(f"{folder}: no models for fleet {wanted}; it has {', '.join(map(repr, entries))}")
    return models


def _load(folder: Path, fleet: Fleet, entry: dict[str, Any]) -> FleetModel:
    difference = _difference(entry["definition"] | entry["asked"], definition_of(fleet) | _asked(fleet))
    if difference:
        raise InputError(
            f"{folder}: the models of fleet {fleet.name!r} do not match the config: {difference}; fit again"
        )
    for name, table in entry["members"].items():
        # A models folder is data: only the config may name code to import.
        if any(
            ":" in str(value) and value != fleet.members.get(name, {}).get(key)
            for key, value in table.items()
        ):
            raise InputError(
                f"{folder}: member {name!r} of fleet {fleet.name!r} names code that the config does not"
            )
    path = folder / _arrays_file(entry["sha256"])
    try:
        packed = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if hashlib.sha256(packed).hexdigest() != entry["sha256"]:
        raise InputError(f"{path}: the file is damaged: its checksum does not match the manifest")
    with np.load(io.BytesIO(packed), allow_pickle=False) as archive:
        arrays = dict(archive)
    return FleetModel(
        entry["definition"], entry["members"], entry["fusion"], entry["horizon"], arrays, entry["summary"]
    )


def _asked(fleet: Fleet) -> dict[str, Any]:
    """The user's own choice of members and fusion. A preset's may change between releases."""
    from streamrul.config.load import parse_fleet

    chosen = fleet.model_dump(mode="json", include={"members", "fusion"}, exclude_defaults=True)
    if fleet.preset is None:
        return chosen
    preset = parse_fleet("preset", {"preset": fleet.preset, "recipe": fleet.recipe})
    return {key: value for key, value in chosen.items() if getattr(fleet, key) != getattr(preset, key)}


def _difference(fitted: Any, configured: Any, path: str = "") -> str | None:
    if isinstance(fitted, dict) and isinstance(configured, dict):
        # The order of the signals comes last: any other difference says more.
        for key in sorted(fitted | configured, key=lambda key: key == "order"):
            name = "the order of the signals" if key == "order" and not path else f"{path}.{key}".lstrip(".")
            found = _difference(fitted.get(key), configured.get(key), name)
            if found:
                return found
        return None
    if fitted == configured:
        return None
    was, now = (
        "not set" if value is None else orjson.dumps(value).decode() for value in (fitted, configured)
    )
    return f"{path} was {was} and is now {now}"


def _read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / _MANIFEST
    try:
        manifest = orjson.loads(path.read_bytes())
        if manifest["format"] > FORMAT:
            raise InputError(
                f"{path}: format {manifest['format']} is newer than this release reads; upgrade streamrul"
            )
        if manifest["checksum"] != _checksum(manifest["fleets"]):
            raise InputError(f"{path}: the file is damaged or was edited: its checksum does not match")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; `streamrul fit --out` writes a models folder") from None
    except (orjson.JSONDecodeError, KeyError, TypeError):
        raise InputError(f"{path}: this is not a streamrul manifest") from None
    return dict(manifest["fleets"])


def _checksum(fleets: dict[str, Any]) -> str:
    return hashlib.sha256(orjson.dumps(fleets)).hexdigest()


def _arrays_file(checksum: str) -> str:
    return f"arrays-{checksum[:16]}.npz"


def _write_atomically(path: Path, content: bytes) -> None:
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
