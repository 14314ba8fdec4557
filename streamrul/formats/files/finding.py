"""From files, folders and patterns to the files to read, each with its own settings."""

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from streamrul.config.fleet import Fleet
from streamrul.config.inputs import SourceSettings
from streamrul.errors import InputError
from streamrul.formats.cells import Vocabulary
from streamrul.formats.files.source import file_stem

RUN = "{run}"
"""In `asset_id`: counts from 1, and goes up wherever the time starts again."""
_NOT_DATA = re.compile(
    r"(?i)^(\.|~\$|readme|licen[cs]e|thumbs\.db|desktop\.ini)"
    r"|\.(md|rst|pdf|docx?|pptx?|html?|png|jpe?g|gif|svg|toml|ya?ml|py|ipynb|sh|bak|npz)$"
)
_PLAIN = SourceSettings.model_construct()


@dataclass(frozen=True)
class Input:
    path: Any  # or whatever stands for a file, such as a data frame
    fleet: Fleet  # as this file spells it
    source: SourceSettings = _PLAIN
    named: dict[str, str] = field(default_factory=dict)  # what the pattern found in the file's name

    @property
    def holds(self) -> str:
        return self.source.holds

    @property
    def is_declared(self) -> bool:
        return self.source is not _PLAIN


def find_files(paths: Sequence[Any]) -> list[Any]:
    """A folder gives its data files at any depth. A pattern is expanded here, as not every shell does so."""
    found: list[Any] = []
    for path in paths:
        if not isinstance(path, str | Path) or str(path) == "-":
            found.append(path)
        elif os.path.isdir(path):
            found += _in_folder(Path(path))
        elif not os.path.lexists(path) and re.search(r"[*?[]", str(path)):
            if not (matches := sorted(glob.glob(str(path), recursive=True))):
                raise InputError(f"{path}: no file has such a name")
            found += find_files([Path(match) for match in matches])
        else:
            found.append(path)
    if sum(isinstance(path, str | Path) and str(path) == "-" for path in found) > 1:
        raise InputError("standard input can be read only once")
    distinct = {
        os.path.abspath(path) if isinstance(path, str | Path) else at: path for at, path in enumerate(found)
    }
    return list(distinct.values())


def _in_folder(folder: Path) -> list[Path]:
    files = [
        path
        for path in sorted(folder.rglob("*"))
        if path.is_file() and not any(map(_NOT_DATA.search, path.relative_to(folder).parts))
    ]
    if not files:
        raise InputError(f"{folder}: the directory holds no data files")
    return files


def find_inputs(paths: Sequence[Any], fleet: Fleet) -> list[Input]:
    """A file is read once for each source that matches it, so one workbook may hold several."""
    inputs, words = [], Vocabulary(fleet)
    for path in find_files(paths):
        is_file = isinstance(path, str | Path)
        matches = [
            (source, named)
            for source in fleet.sources
            if is_file and source.files and (named := match_name(source.files, path)) is not None
        ]
        if any(source.holds == "nothing" for source, _ in matches):
            continue
        for source, named in matches or [(_PLAIN, {})]:
            if all(words.is_wanted(key, named.get(key)) for key in fleet.where):
                stem = _stem(path) if is_file else getattr(path, "name", "data frame")
                inputs.append(Input(path, _naming(fleet.spelled_by(source), stem, named), source, named))
    return inputs


def match_name(pattern: str, path: str | Path) -> dict[str, str] | None:
    """What each {name} stands for, or None. The pattern covers the name and any folders that it spells."""
    expression, seen = "", set()
    for at, part in enumerate(re.split(r"(\*|\?|\{\w+\})", pattern)):
        if at % 2 == 0:
            expression += re.escape(part)
        elif part[0] == "{" and part[1:-1].isidentifier() and part not in seen:
            expression += f"(?P<{part[1:-1]}>[^/]+?)"
            seen.add(part)
        else:
            expression += "[^/]" if part == "?" else "[^/]*"
    whole = os.fsencode(os.path.abspath(path)).decode(errors="replace").replace(os.sep, "/")
    match = re.search(rf"(?i)(?:^|/){expression}(?:\.gz)?$", whole)
    return match.groupdict() if match else None


def _stem(path: str | Path) -> str:
    return "standard input" if str(path) == "-" else file_stem(os.fsencode(path).decode(errors="replace"))


def _naming(fleet: Fleet, stem: str, named: dict[str, str]) -> Fleet:
    """With the parts of the file's name put into `asset_id`."""
    template = "{asset}" if "asset" in named else fleet.asset_id
    if template is None:
        return fleet
    parts = {"file": stem} | named
    return fleet.model_copy(
        update={"asset_id": re.sub(r"\{(\w+)\}", lambda match: parts.get(match[1], match[0]), template)}
    )
