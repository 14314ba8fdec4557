"""From a table to rows: readings in wide or long form, a log, a list of assets or a life table."""

import re
from collections.abc import Iterator
from functools import partial

import numpy as np
import polars as pl

from streamrul.arrays import Array
from streamrul.errors import InputError
from streamrul.formats.cells import BadValue, asset_id, fold, listed, shown
from streamrul.formats.files.catalogue import Catalogue
from streamrul.formats.files.column_parser import BadCell, ColumnParser, map_distinct
from streamrul.formats.files.columns import COUNT, TAG, UNTIL, VALUE, WHERE, Columns
from streamrul.formats.files.finding import Input
from streamrul.formats.files.marks import MarkColumns
from streamrul.formats.files.raw_table import Chunk, RawTable
from streamrul.formats.files.source import Source, notes
from streamrul.formats.times import looks_like_spreadsheet_dates
from streamrul.records import MARKED_BAD, Event

_TOTALS = ("total", "totals", "grand total", "sum", "summe", "average")
_SUMMARIES = (*_TOTALS, "mean", "min", "max")
_EXAMPLES = 200
_NUMBER = re.compile(r"[-+\d\s.,'eE]*\d[\s.,]*")

_Cells = dict[str, pl.Series]


class TableReader:
    def __init__(
        self, given: Input, grid: RawTable, catalogue: Catalogue, name: str, source: Source | None = None
    ):
        self._given, self._fleet, self._grid = given, given.fleet, grid
        self._catalogue, self._name, self._source = catalogue, name, source
        self._parser = ColumnParser(self._fleet, grid.separator)
        self._levels = self._fleet.levels
        self._carried = [*self._fleet.signals, "event", "age"]
        self._other_tags: dict[str, None] = {}
        self._passed_over: dict[str, dict[str, None]] = {}  # a field of `where` -> other values that it had
        self._is_first = True
        self._use_header(grid.header, name)

    def chunks(self) -> Iterator[Array]:
        count = 0
        for chunk in self._grid.chunks:
            if chunk.header != self._columns.header:
                self._use_header(chunk.header, f"{self._name}: the header above {self._at(chunk.lines[0])}")
            lines = chunk.lines
            try:
                columns = self._columns.select(chunk)
                kept = self._kept(columns, lines)
                bad = {name: marks.bad(chunk.columns)[kept] for name, marks in self._marks.items()}
                if not kept.all():
                    columns, lines = (
                        {name: cells.filter(kept) for name, cells in columns.items()},
                        lines[kept],
                    )
                rows = self._convert(columns, bad, lines, chunk) if len(lines) else None
            except BadCell as error:
                raise InputError(f"{self._name}: {self._at(lines[error.row])}: {error}") from None
            if rows is not None:
                count += len(rows)
                yield rows
        self._tell_what_was_left(count)

    def _at(self, line: int) -> str:
        return f"{self._grid.place} {line}"

    def _use_header(self, header: list[str], where: str) -> None:
        self._columns = Columns(self._given, header)
        self._columns.check(where)
        self._marks = {
            name: MarkColumns(self._fleet, header, self._columns.places[name][0], name == VALUE)
            for name in self._columns.places.keys() & {*self._fleet.sensors, VALUE}
        }

    def _tell_what_was_left(self, count: int) -> None:
        fleet, others = self._fleet, listed(list(self._other_tags))
        if others and self._given.holds == "codes":
            notes.warning(
                "%r: these codes are not among the signals, and not counted: %s", self._name, others
            )
        elif others and not count:
            raise InputError(
                f"{self._name}: no tag names a signal ({', '.join(fleet.sensors)}); it has "
                f"{others}; map them in `fields`, or set long_form.pattern"
            )
        for field, values in self._passed_over.items():
            if slips := [value for value in values if self._parser.words.is_nearly_wanted(field, value)]:
                notes.warning("%r: `where` passes over rows whose %r is %s", self._name, field, listed(slips))
            elif values and not count:
                message = "%r: no row has the %r that `where` asks for; it has %s"
                notes.warning(message, self._name, field, listed(list(values)))
        is_log = self._given.holds == "events" or (
            not self._columns.has_signals and "event" in self._columns.places
        )
        if is_log and fleet.where and not self._passed_over and not fleet.where.keys() & self._given.named:
            notes.warning("%r has none of the fields in `where`, so all its events count", self._name)

    def _kept(self, columns: _Cells, lines: Array) -> Array:
        kept = ~self._is_decoration(columns, len(lines))
        if kept.any() and "asset" in columns:
            self._drop_total(columns["asset"], kept, lines)
        for field in self._fleet.where:
            if WHERE + field in columns:
                wanted = map_distinct(columns[WHERE + field], partial(self._is_wanted, field))
                if self._given.holds == "assets":
                    names = columns["asset"].filter(kept & ~wanted)
                    self._catalogue.unwanted.update(map(asset_id, names))
                kept &= wanted
        if TAG in columns:
            kept[kept] = self._slots(columns[TAG].filter(kept)) > 0
        return kept

    def _is_wanted(self, field: str, cell: object, _: int) -> bool:
        others, is_wanted = self._passed_over.setdefault(field, {}), self._parser.words.is_wanted(field, cell)
        if not is_wanted and len(others) < _EXAMPLES:
            others[str(cell)] = None
        return is_wanted

    def _is_decoration(self, columns: _Cells, length: int) -> Array:
        """Rows with no time that are totals, or have no number or event: units, notes and empty rows."""
        if self._given.holds == "assets":
            return columns["asset"].is_null().to_numpy()
        if "time" not in columns:  # the rows are counted, so one with no number at all is none
            numeric = (~_has_no_digit(cells) for name, cells in columns.items() if name in self._carried)
            return ~np.any([np.zeros(length, np.bool_), *(flags.to_numpy() for flags in numeric)], axis=0)
        blank = _has_no_digit(columns["time"])
        for row in blank.arg_true():
            if not any(fold(str(cells[row])).rstrip(":") in _SUMMARIES for cells in columns.values()):
                blank[row] = not self._holds_data(columns, row)
        return blank.to_numpy()

    def _holds_data(self, columns: _Cells, row: int) -> bool:
        if self._given.source.event or self._given.holds == "codes":
            # Any row about an asset is an entry. A note under the table fills its first cell only.
            filled = [name for name, cells in columns.items() if cells[row] is not None]
            return "asset" in filled and (
                len(filled) > 1 or str(columns["asset"][row]) in self._catalogue.codes
            )
        for name in columns.keys() & {*self._carried, VALUE}:
            cell = columns[name][row]
            try:
                if self._parser.words.event(cell) if name == "event" else _NUMBER.fullmatch(str(cell)):
                    return True
            except BadValue:
                pass
        return False

    def _drop_total(self, assets: pl.Series, kept: Array, lines: Array) -> None:
        """Where times are numbers, a spreadsheet sums them too, and its last row looks like a new asset."""
        last = int(kept.nonzero()[0][-1])
        label = assets[last]
        is_total = isinstance(label, str) and fold(label).rstrip(":") in _TOTALS
        if is_total and (assets == label).sum() == 1 and label not in self._catalogue.codes:
            kept[last] = False
            notes.warning("%r: %s is left out as a total", self._name, self._at(lines[last]))

    def _slots(self, tags: pl.Series) -> Array:
        """Which of `_carried` each tag names, from 1; 0 for other tags."""

        def slot(tag: str | None, _: int) -> int:
            meaning = None if tag is None else self._parser.words.tag(tag)
            if meaning is None and tag is not None and len(self._other_tags) < _EXAMPLES:
                self._other_tags[tag] = None
            return 0 if meaning is None else 1 + self._carried.index(meaning[1])

        return map_distinct(tags, slot) if len(tags) else np.zeros(0, np.int64)

    def _convert(self, columns: _Cells, bad: dict[str, Array], lines: Array, chunk: Chunk) -> Array:
        parser, rows = self._parser, self._catalogue.blank(lines)
        # Many plants log failures in a file of their own. Any other file without signals is a mistake.
        is_empty = self._given.holds == "readings" and self._fleet.sensors and not self._columns.has_signals
        if is_empty and columns["event"].null_count():
            raise self._columns.refusal(self._name, self._fleet.sensors)
        if TAG in columns:
            rows["tag"] = self._slots(columns[TAG])
        carried, marked = self._carried_cells(columns, bad, rows["tag"])
        numeric = {
            name: cells for name, cells in carried.items() if name != "event" and name not in self._levels
        }
        numeric = {name: parser.without_unit(name, cells) for name, cells in numeric.items()}
        others = [
            cells for name, cells in columns.items() if name in ("time", UNTIL) or name.startswith(COUNT)
        ]
        parser.settle_decimal([*numeric.values(), *others], chunk.columns)
        self._read_times(columns, rows)
        rows["asset"] = self._assets(columns, lines)
        for name, cells in carried.items():
            if name == "event":
                rows["event"] = map_distinct(cells, lambda cell, _: parser.words.event(cell))
            elif name == "age":
                rows["age"] = parser.numbers(name, numeric[name])
            else:
                values = (
                    self._level(name, cells) if name in self._levels else parser.numbers(name, numeric[name])
                )
                rows["values"][:, self._carried.index(name)] = np.where(marked[name], MARKED_BAD, values)
        return self._counted(columns, rows)

    def _carried_cells(
        self, columns: _Cells, bad: dict[str, Array], tags: Array
    ) -> tuple[_Cells, dict[str, Array]]:
        """The cells of each signal, the event and the age, less those marked as bad; and which those are."""
        carried, marked = {}, {}
        for slot, name in enumerate(self._carried, 1):
            cells, is_bad = columns.get(name), bad.get(name, np.zeros(len(tags), np.bool_))
            if VALUE in columns and (chosen := tags == slot).any():
                cells, is_bad = columns[VALUE].set(pl.Series(~chosen), None), chosen & bad[VALUE]
            if cells is not None:
                carried[name], marked[name] = (
                    cells.set(pl.Series(is_bad), None) if is_bad.any() else cells,
                    is_bad,
                )
        return carried, marked

    def _level(self, name: str, cells: pl.Series) -> Array:
        def level(cell: object, _: int) -> float:
            value = self._parser.words.level(name, cell)
            if np.isnan(value) and cell is not None:
                self._catalogue.meet_unknown_level(self._levels[name][0], str(cell))
            return value

        return map_distinct(cells, level)

    def _read_times(self, columns: _Cells, rows: Array) -> None:
        if "time" not in columns:
            rows["time"] = np.nan
            return
        cells = columns["time"]
        given = np.flatnonzero(cells.is_not_null().to_numpy() | (self._given.holds != "assets"))
        rows["time"] = np.nan
        if len(given):
            try:
                times = self._parser.read_times(cells.gather(given))
            except BadCell as error:
                raise BadCell(int(given[error.row]), str(error)) from None
            rows["time"][given], rows["stamped"][given], rows["repeat"][given] = times.T
        if UNTIL in columns:
            rows["until"] = self._parser.read_times(columns[UNTIL].fill_null(cells))[:, 0]
        if self._is_first and len(given):
            self._is_first = False
            self._refuse_spreadsheet_dates(rows[given])

    def _counted(self, columns: _Cells, rows: Array) -> Array:
        """A life table may count failures and survivors in a column each, which gives a row for each."""
        count, parts = self._given.source.count, []
        for column in [count] if isinstance(count, str) else count or ():
            own = rows.copy()
            own["count"] = np.nan_to_num(self._parser.numbers(column, columns[COUNT + column]), neginf=0.0)
            for row in np.flatnonzero((own["count"] < 0) | (own["count"] % 1 != 0)):
                raise BadCell(
                    int(row), f"{column} is {shown(columns[COUNT + column][int(row)])}, not a count"
                )
            if isinstance(count, dict):
                own["event"] = Event[count[column].upper()]
            parts.append(own)
        return np.concatenate(parts) if parts else rows

    def _assets(self, columns: _Cells, lines: Array) -> Array | int:
        def code(given: object, row: int) -> int:
            name = asset_id("" if given is None else given)
            if self._source:
                self._source.check_id(name, lines[row])
            return self._catalogue.code(name)

        fixed = self._fleet.asset_id or ""
        if "asset" in columns:
            return map_distinct(columns["asset"], code)
        if TAG in columns:
            tag = self._parser.words.tag
            return map_distinct(columns[TAG], lambda cell, row: code((tag(cell) or [None])[0] or fixed, row))
        return self._catalogue.code(fixed or "unit")

    def _refuse_spreadsheet_dates(self, rows: Array) -> None:
        name = self._columns.header[self._columns.places["time"][0]]
        undecided = not self._fleet.time_format and self._fleet.time_unit in ("s", "min", "h")
        if undecided and not rows["stamped"].any() and looks_like_spreadsheet_dates(name, rows["time"]):
            raise BadCell(
                0,
                f"the time {shown(float(rows['time'][0]))} may be a spreadsheet's date or a number of "
                f'{self._fleet.time_unit}; set time_format = "excel" or "number"',
            )


def _has_no_digit(cells: pl.Series) -> pl.Series:
    return (~cells.str.contains(r"\d") if cells.dtype == pl.String else cells.is_null()).fill_null(True)
