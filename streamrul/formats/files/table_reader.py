"""From a table in wide or long form to rows of readings."""

import difflib
import re
from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from streamrul.arrays import Array
from streamrul.config.fleet import Fleet
from streamrul.config.inputs import OWN_FIELDS, SECONDS_PER_UNIT, LongForm
from streamrul.errors import InputError
from streamrul.formats.cells import JOINERS, BadValue, asset_id, fold, shown
from streamrul.formats.files.catalogue import Catalogue
from streamrul.formats.files.column_parser import BadCell, ColumnParser, as_text, map_distinct
from streamrul.formats.files.marks import MarkColumns
from streamrul.formats.files.raw_table import Chunk, RawTable
from streamrul.formats.files.source import Source, file_stem, notes
from streamrul.formats.times import looks_like_spreadsheet_dates, unit_in_name
from streamrul.records import MARKED_BAD

_TAG, _VALUE = " tag", " value"  # apart from any signal's name
_TOTALS = ("total", "totals", "grand total", "sum", "summe", "average")
_SUMMARIES = (*_TOTALS, "mean", "min", "max")
_USUAL_NAMES = {
    "time": ("timestamp", "datetime", "date", "ts", "cycle", "hours", "zeit"),
    "asset": ("unit", "id", "machine", "equipment", "device", "name"),
}


def locate(fleet: Fleet, header: Sequence[str]) -> dict[str, list[int]]:
    """The columns of each of our fields that the header has."""
    folded = [fold(name) for name in header]

    def find(names: Sequence[str]) -> list[int]:
        if not all(fold(name) in folded for name in names):
            return []
        return [header.index(name) if name in header else folded.index(fold(name)) for name in names]

    found = {}
    for name in (*OWN_FIELDS, *fleet.signals):
        if columns := next(filter(None, map(find, fleet.spellings(name))), None):
            found[name] = columns
    form = fleet.long_form or LongForm()
    if find([form.tag, form.value]) and (fleet.long_form or not found.keys() & fleet.signals.keys()):
        found = {name: columns for name, columns in found.items() if name not in fleet.signals}
        found |= {_TAG: find([form.tag]), _VALUE: find([form.value])}
    return found


def is_header(fleet: Fleet, cells: Sequence[str]) -> bool:
    found = locate(fleet, cells)
    return "time" in found and bool(found.keys() & {*fleet.signals, _TAG, "event"})


def _nearest_column(ours: str, name: str, header: Sequence[str]) -> str | None:
    bare = {re.sub(r"\s*[(\[].*", "", fold(column)): column for column in reversed(header) if column}
    near = [*difflib.get_close_matches(fold(name), bare, n=1, cutoff=0.6), *_USUAL_NAMES.get(ours, ())]
    near += [column for column in bare if len(name) > 1 and fold(name) in column]
    return next((bare[column] for column in near if column in bare), None)


class TableReader:
    def __init__(
        self, fleet: Fleet, grid: RawTable, catalogue: Catalogue, name: str, source: Source | None = None
    ):
        self._fleet, self._grid, self._catalogue, self._name, self._source = (
            fleet,
            grid,
            catalogue,
            name,
            source,
        )
        self._parser = ColumnParser(fleet, grid.separator)
        self._columns = locate(fleet, grid.header)
        self._carried = [*fleet.signals, "event", "age"]
        self._other_tags: dict[str, None] = {}
        self._is_first = True
        self._has_signals = bool(self._columns.keys() & {*fleet.signals, _TAG})
        used = {at for columns in self._columns.values() for at in columns}
        self._unused = [name for at, name in enumerate(grid.header) if at not in used]
        self._check_header()
        self._marks = {
            name: MarkColumns(fleet, grid.header, self._columns[name][0], name == _VALUE)
            for name in self._columns.keys() & {*fleet.signals, _VALUE}
        }

    def chunks(self) -> Iterator[Array]:
        count = 0
        for chunk in self._grid.chunks:
            lines = chunk.lines
            try:
                columns = self._select(chunk)
                kept = ~self._is_decoration(columns)
                if kept.any() and "asset" in columns:
                    self._drop_total(columns["asset"], kept, lines)
                if _TAG in columns:
                    kept &= map_distinct(columns[_TAG], lambda tag, _: self._slot(tag)) > 0
                bad = {name: marks.bad(chunk.columns)[kept] for name, marks in self._marks.items()}
                if not kept.all():
                    columns, lines = (
                        {name: cells.filter(kept) for name, cells in columns.items()},
                        lines[kept],
                    )
                rows = self._convert(columns, bad, lines, chunk) if len(lines) else None
            except BadCell as error:
                raise InputError(f"{self._name}: {self._grid.place} {lines[error.row]}: {error}") from None
            if rows is not None:
                count += len(rows)
                yield rows
        if self._other_tags and not count:
            raise InputError(
                f"{self._name}: no tag names a signal ({', '.join(self._fleet.signals)}); it has "
                f"{_listed(list(self._other_tags))}; map them in `fields`, or set long_form.pattern"
            )

    def _refusal(self, names: Sequence[str], otherwise: str = "") -> InputError:
        """For a table with no column for any of these fields."""
        theirs = {name: str(self._fleet.fields.get(name, name)) for name in names}
        near = ((name, _nearest_column(name, theirs[name], self._unused)) for name in names)
        hint = next(
            (
                f'did you mean {column!r}? Then set fields.{name} = "{column}"'
                for name, column in near
                if column
            ),
            f"its columns are {_listed(self._grid.header)}; map yours in `fields`",
        )
        wanted = " or ".join(map(repr, theirs.values()))
        return InputError(f"{self._name}: no column {wanted}; {hint}{otherwise}")

    def _check_header(self) -> None:
        fleet, header, found = self._fleet, self._grid.header, self._columns
        if not self._has_signals and "event" not in found:
            raise self._refusal(list(fleet.signals))
        if "time" not in found:
            raise self._refusal(["time"])
        in_tags = _TAG in found and fleet.long_form is not None and "{asset}" in fleet.long_form.pattern
        if "asset" not in found and fleet.asset_id is None and not in_tags:
            raise self._refusal(["asset"], ". For a file of one asset, set asset_id")
        for at in (at for columns in found.values() for at in columns):
            if header.count(header[at]) > 1:
                raise InputError(f"{self._name}: two columns are called {header[at]!r}")
        time_name = header[found["time"][0]]
        unit = unit_in_name(time_name)
        if unit in SECONDS_PER_UNIT and unit != fleet.time_unit and not fleet.time_format:
            raise InputError(
                f"{self._name}: the column {time_name!r} is not in time_unit {fleet.time_unit!r}; "
                f'set time_unit = "{unit}"'
            )

    def _select(self, chunk: Chunk) -> dict[str, pl.Series]:
        columns = {}
        for name, places in self._columns.items():
            parts = [chunk.columns[at] for at in places]
            if len(parts) > 1:
                columns[name] = joined(name, parts)
            else:
                typed = parts[0].dtype.is_numeric() or parts[0].dtype.is_temporal()
                columns[name] = parts[0] if typed and name != _TAG else as_text(parts[0])
        return columns

    def _is_decoration(self, columns: dict[str, pl.Series]) -> Array:
        """Rows with no time that are totals, or have no number or event: units, notes, repeated headers."""
        time = columns["time"]
        blank = (~time.str.contains(r"\d") if time.dtype == pl.String else time.is_null()).fill_null(True)
        for row in blank.arg_true():
            if any(fold(str(cells[row])).rstrip(":") in _SUMMARIES for cells in columns.values()):
                continue
            for name in columns.keys() & {*self._carried, _VALUE}:
                cell = columns[name][row]
                try:
                    if name == "event":
                        holds = bool(self._parser.words.event(cell))
                    else:
                        holds = bool(re.fullmatch(r"[-+\d\s.,'eE]*\d[\s.,]*", str(cell)))
                except BadValue:
                    holds = False
                if holds:
                    blank[row] = False
        return blank.to_numpy()

    def _drop_total(self, assets: pl.Series, kept: Array, lines: Array) -> None:
        """Where times are numbers, a spreadsheet sums them too, and its last row looks like a new asset."""
        last = int(kept.nonzero()[0][-1])
        label = assets[last]
        is_total = isinstance(label, str) and fold(label).rstrip(":") in _TOTALS
        if is_total and (assets == label).sum() == 1 and label not in self._catalogue.assets:
            kept[last] = False
            notes.warning("%r: %s %d is left out as a total", self._name, self._grid.place, lines[last])

    def _slot(self, tag: str | None) -> int:
        meaning = None if tag is None else self._parser.words.tag(tag)
        if meaning is None and tag is not None and len(self._other_tags) < 20:
            self._other_tags[tag] = None
        return 0 if meaning is None else 1 + self._carried.index(meaning[1])

    def _convert(
        self, columns: dict[str, pl.Series], bad: dict[str, Array], lines: Array, chunk: Chunk
    ) -> Array:
        parser, rows = self._parser, self._catalogue.blank(lines)
        # Many plants log failures in a file of their own. Any other file without signals is a mistake.
        if not self._has_signals and columns["event"].null_count():
            raise self._refusal(list(self._fleet.signals))
        numeric = columns.keys() & {*self._fleet.signals, "age", "time", _VALUE}
        parser.settle_decimal([cells for name, cells in columns.items() if name in numeric], chunk.columns)
        rows["time"], rows["stamped"], rows["repeat"] = parser.read_times(columns["time"]).T
        if self._is_first:
            self._is_first = False
            self._refuse_spreadsheet_dates(rows)
        rows["asset"] = self._assets(columns, lines)
        if _TAG in columns:
            rows["tag"] = map_distinct(columns[_TAG], lambda tag, _: self._slot(tag))
        for slot, name in enumerate(self._carried, 1):
            cells, marked = columns.get(name), bad.get(name, np.zeros(len(rows), np.bool_))
            if _TAG in columns and (chosen := rows["tag"] == slot).any():
                cells, marked = columns[_VALUE].set(pl.Series(~chosen), None), chosen & bad[_VALUE]
            if cells is None:
                continue
            if marked.any():
                cells = cells.set(pl.Series(marked), None)
            if name == "event":
                rows["event"] = map_distinct(cells, lambda cell, _: parser.words.event(cell))
            elif name == "age":
                rows["age"] = parser.numbers(name, cells)
            else:
                rows["values"][:, slot - 1] = np.where(marked, MARKED_BAD, parser.numbers(name, cells))
        return rows

    def _assets(self, columns: dict[str, pl.Series], lines: Array) -> Array | int:
        def code(given: object, row: int) -> int:
            name = asset_id("" if given is None else given)
            if self._source:
                self._source.check_id(name, lines[row])
            return self._catalogue.code(name)

        fixed = (self._fleet.asset_id or "").replace("{file}", file_stem(self._name))
        if "asset" in columns:
            return map_distinct(columns["asset"], code)
        if _TAG in columns:
            tag = self._parser.words.tag
            return map_distinct(columns[_TAG], lambda cell, row: code((tag(cell) or [None])[0] or fixed, row))
        return self._catalogue.code(fixed)

    def _refuse_spreadsheet_dates(self, rows: Array) -> None:
        name = self._grid.header[self._columns["time"][0]]
        undecided = not self._fleet.time_format and self._fleet.time_unit in ("s", "min", "h")
        if undecided and not rows["stamped"].any() and looks_like_spreadsheet_dates(name, rows["time"]):
            raise BadCell(
                0,
                f"the time {shown(float(rows['time'][0]))} may be a spreadsheet's date or a number of "
                f'{self._fleet.time_unit}; set time_format = "excel" or "number"',
            )


def joined(name: str, parts: Sequence[pl.Series]) -> pl.Series:
    texts = [as_text(part) for part in parts]
    if name == "time":
        # A workbook gives a date alone as its midnight, and a time alone as on its first day.
        texts = [
            texts[0].str.replace(r" 00:00:00(\.0+)?$", ""),
            *(t.str.replace("^1899-12-3. ", "") for t in texts[1:]),
        ]
    return pl.select(pl.concat_str(texts, separator=JOINERS[name])).to_series()


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(shown, names[:12])) + (", ..." if len(names) > 12 else "")
