"""Sorts files into kinds, and finds what their names say."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path

import numpy as np
import polars as pl

from streamrul.errors import InputError
from streamrul.formats.cells import fold
from streamrul.formats.files.finding import match_name
from streamrul.formats.files.source import Source, file_stem
from streamrul.guessing.cells import MOST_LEVELS
from streamrul.guessing.draft import Line
from streamrul.guessing.layout import Layout
from streamrul.guessing.sample import MOST_CELLS, Sample, take_sample
from streamrul.guessing.shape import Shape
from streamrul.guessing.side_tables import SideTable

_ORDER = ("readings", "lives", "codes", "events", "assets", "nothing")


@dataclass
class Kind:
    """Files that one source, or the fleet itself, can describe."""

    paths: list[Path]
    shape: Shape
    pattern: str | None = None  # where the names hold more than the asset


def sort_files(paths: Sequence[Path]) -> list[Kind]:
    """The kind with the most readings comes first."""
    samples: dict[Path, Sample] = {}
    kinds = []
    for path in paths:
        try:
            samples |= _samples(path, MOST_CELLS // len(paths))
        except InputError as error:
            kinds.append(_unusable([path], error, len(paths)))
    is_alone = len(samples) == 1
    sides = {
        path: SideTable(sample, _stem(path), set(), is_alone).guess() for path, sample in samples.items()
    }
    for group in _alike([path for path, side in sides.items() if side is None], samples):
        try:
            kinds.append(_of_readings(group, [samples[path] for path in group]))
        except InputError as error:
            if not is_sheet(group[0]):
                kinds.append(_unusable(group, InputError(f"{group[0]}: {error}"), len(paths)))
    kinds.sort(key=lambda kind: (kind.shape.holds != "readings", -_cells_in(kind, samples)))
    ids = {asset for kind in kinds for asset in kind.shape.ids}
    # The readings' ids show which column of a log names the machine, and so may reveal another log.
    for path in samples.keys() - kinds[0].paths if ids else ():
        sides[path] = SideTable(samples[path], _stem(path), ids, is_alone).guess() or sides[path]
    kinds = [kind for kind in kinds if not sides.get(kind.paths[0])]
    for path, side in sides.items():
        if side:
            _add_side_table(kinds, Kind([path], _with_encoding(side, samples[path])), samples)
    if not kinds:
        raise InputError(f"{paths[0]}: no sheet holds readings, a log or lives")
    return sorted(kinds, key=lambda kind: _ORDER.index(kind.shape.holds))


def _add_side_table(kinds: list[Kind], new: Kind, samples: dict[Path, Sample]) -> None:
    """Logs of several years are one kind, with every word and code that any of them has."""
    for kind in kinds:
        if (
            kind.shape.own == new.shape.own
            and samples[kind.paths[0]].columns.keys() == samples[new.paths[0]].columns.keys()
        ):
            kind.paths += new.paths
            whole, _ = _joined([samples[path] for path in kind.paths])
            joint = SideTable(whole, _stem(kind.paths[0]), kind.shape.ids, is_alone=False).guess()
            kind.shape = _with_encoding(joint or kind.shape, whole)
            return
    kinds.append(new)


def _stem(path: Path) -> str:
    return file_stem(path.name)


def _samples(path: Path, cells: int) -> dict[Path, Sample]:
    """A workbook with several tables counts as a folder of them."""

    def sample(sheet: str | None) -> Sample:
        with Source(path) as source:
            return replace(take_sample(source, cells, sheet), is_utf8=not source.guessed_encoding)

    largest, sheets = sample(None), {}
    for name in largest.sheets if len(largest.sheets) > 1 else ():
        with suppress(InputError):  # an empty sheet
            if len((own := sample(name)).columns) > 1:
                sheets[path / f"{name}.sheet"] = own
    return sheets if len(sheets) > 1 else {path: largest}


def is_sheet(path: Path) -> bool:
    return path.parent.is_file()


def _cells_in(kind: Kind, samples: dict[Path, Sample]) -> int:
    return sum(
        len(cells) for path in kind.paths if path in samples for cells in samples[path].columns.values()
    )


def _unusable(paths: list[Path], error: InputError, files: int) -> Kind:
    if len(paths) == files:
        raise error
    return Kind(paths, Shape("nothing", own={"holds": Line("nothing", f"left out: {error}", True)}))


def _alike(paths: list[Path], samples: dict[Path, Sample]) -> list[list[Path]]:
    """A column that is empty in one file does not make it another kind."""
    groups: list[list[Path]] = []
    for path in paths:
        own = samples[path].columns.keys()
        for group in groups:
            if own <= (first := samples[group[0]].columns.keys()) or first <= own:
                group.append(path)
                break
        else:
            groups.append([path])
    return groups


def _joined(samples: list[Sample]) -> tuple[Sample, pl.Series]:
    """Several files' rows as one sample, and the number of each row's file."""
    frames = [pl.DataFrame(sample.columns) for sample in samples]
    whole = replace(samples[0], columns=pl.concat(frames, how="diagonal").to_dict())
    whole.is_utf8 = all(sample.is_utf8 for sample in samples)
    return whole, pl.Series(np.repeat(np.arange(len(frames)), list(map(len, frames))))


def _of_readings(paths: list[Path], samples: list[Sample]) -> Kind:
    whole, files = _joined(samples)
    kind = Kind(paths, _with_encoding(Layout(whole, files).guess(), whole))
    if (asset_id := kind.shape.settings.get("asset_id")) and asset_id.value == "{file}":
        kind.shape.ids = set(map(_stem, paths))
        if not any(map(is_sheet, paths)):
            _read_names(kind, asset_id)
    return kind


def _with_encoding(shape: Shape, sample: Sample) -> Shape:
    if not sample.is_utf8:
        texts = (
            text
            for name, cells in sample.columns.items()
            for text in (name, *cells.unique(maintain_order=True).head(1000))
        )
        example = next((text for text in texts if text and not text.isascii()), "its text")
        note = f"the file is not UTF-8; is {example[:40]} spelled right?"
        shape.settings["encoding"] = Line("cp1252", note, True)
    return shape


def _read_names(kind: Kind, asset_id: Line) -> None:
    """A folder may name the machine. A folder or a word that several files share may be a category."""
    paths, shape = kind.paths, kind.shape
    stems, folders = [_stem(path) for path in paths], [path.absolute().parent.name for path in paths]
    if len(set(stems)) < len(stems):
        kind.pattern, shape.ids = "{folder}/*", set(folders)
        asset_id.value = "{folder}" if len(set(stems)) == 1 else "{folder}/{file}"
        asset_id.note = "no column names the machine, and files in different folders have the same name"
        return
    found: dict[str, list[str]] = {}

    def piece(name: str, words: Sequence[str]) -> str:
        levels = sorted(set(words))
        if 1 < len(levels) <= min(MOST_LEVELS, len(words) / 2) and not all(map(str.isdigit, levels)):
            found[name] = levels
            return f"{{{name}}}"
        return levels[0] if len(levels) == 1 else "*"

    splits = [re.split(r"([-_ ]+)", stem) for stem in stems]
    words = list(zip(*splits, strict=False))
    if len(set(map(len, splits))) > 1:  # then only the first word is in the same place in all
        words = [*words[:2], ("", "*")]
    name = "".join(piece(f"word{at // 2 + 1}", own) for at, own in enumerate(words))
    folder = piece("folder", folders)
    pattern = f"{folder}/{name}.*" if "folder" in found else f"{name}.*"
    if found and all(match_name(pattern, path) for path in paths):
        kind.pattern = pattern
        shape.categories |= {
            name: Line(levels, "from the files' names", True) for name, levels in found.items()
        }


def patterns_for(kind: Kind, others: list[Path]) -> list[str]:
    """Patterns that take these files, later ones like them, and none of the others."""
    names = [path.name for path in kind.paths]
    folder = kind.paths[0].absolute().parent.name
    general = {
        re.sub(r"\*+", "*", re.sub(r"[\d{}][\d{}_. -]*", "*", _stem(path)) + "*") for path in kind.paths
    }
    start = "".join(
        same[0] for same in takewhile(lambda same: len(set(same)) == 1, zip(*names, strict=False))
    )
    for patterns in ([kind.pattern or ""], sorted(general), [f"{start}*"], [f"{folder}/*"], names):
        takes_all = all(any(match_name(own, path) is not None for own in patterns) for path in kind.paths)
        takes_other = any(match_name(own, path) is not None for own in patterns for path in others)
        if takes_all and not takes_other and (len(patterns) == 1 or patterns is names):
            return patterns
    return [f"{path.absolute().parent.name}/{path.name}" for path in kind.paths]


def fleet_name(paths: Sequence[Path]) -> str:
    """After the one file, or the files' folder."""
    stem = (
        _stem(paths[0]) if len(paths) == 1 else Path(os.path.commonpath(list(map(Path.absolute, paths)))).name
    )
    return topic_word(stem) or "machines"


def topic_word(text: str) -> str:
    return re.sub(r"[^a-z0-9]+", "-", fold(text))[:60].strip("-")
