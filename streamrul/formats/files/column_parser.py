"""From a table's columns to numbers and times. What a file shows of its own spelling holds to its end."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import polars as pl

from streamrul.arrays import Array
from streamrul.config.fleet import Fleet
from streamrul.config.inputs import SECONDS_PER_UNIT
from streamrul.formats.cells import WITH_UNIT, BadValue, Vocabulary, shown
from streamrul.formats.times import TimeParser, day_order

_SURE = {
    mark: rf"^[+-]?((0|\d{{4,}})?[{mark}]\d+|\d+[{mark}](\d{{1,2}}|\d{{4,}})|\d+[{mark}]\d+[eE][+-]?\d+"
    rf"|\d{{1,3}}([{other}\s'’]\d{{3}})+[{mark}]\d+|\d{{1,3}}([{other}]\d{{3}}){{2,}})$"
    for mark, other in (".,", ",.")
}
_EITHER = {mark: rf"^[+-]?\d{{1,3}}[{mark}]\d{{3}}$" for mark in ".,"}


class BadCell(Exception):
    def __init__(self, row: int, cause: str) -> None:
        super().__init__(cause)
        self.row = row


def as_text(column: pl.Series) -> pl.Series:
    """Trimmed, and null where empty."""
    if column.dtype.is_nested() or column.dtype == pl.Object:
        raise BadCell(0, f"the column {column.name!r} holds {column.dtype}, not single values")
    text = column.cast(pl.String, strict=False).str.strip_chars()
    return text.set(text == "", None) if (text == "").any() else text


def map_distinct(column: pl.Series, convert: Callable[[Any, int], Any]) -> Array:
    """`convert(value, row)` for every row, called once for each distinct value in order of appearance."""
    rows = column.arg_unique().sort()
    distinct, results = column.gather(rows), []
    for row, value in zip(rows.to_list(), distinct.to_list(), strict=True):
        try:
            results.append(convert(value, row))
        except BadValue as error:
            raise BadCell(row, str(error)) from None
    if len(rows) == 1:
        return np.array(results)[np.zeros(len(column), np.int64)]
    return np.array(results)[column.replace_strict(distinct, pl.Series(np.arange(len(rows)))).to_numpy()]


def strip_units(column: pl.Series) -> pl.Series:
    return column.str.replace(WITH_UNIT, "$1").str.strip_chars()


def evident_decimal(texts: Sequence[pl.Series], configured: str | None = None) -> str | None:
    """The decimal mark of those numbers that can be read in only one way."""
    counts = {mark: sum(column.str.contains(_SURE[mark]).sum() for column in texts) for mark in ".,"}
    if all(counts.values()) and configured:
        return configured
    return max(counts, key=lambda mark: counts[mark]) if any(counts.values()) else None


class ColumnParser:
    """One for each file."""

    def __init__(self, fleet: Fleet, separator: str | None) -> None:
        self.words = Vocabulary(fleet)
        self.times = TimeParser(fleet)
        self.decimal: str | None = None
        self._fleet = fleet
        self._separator = separator
        self._units: dict[str, str] = {}

    def without_unit(self, name: str, column: pl.Series) -> pl.Series:
        """A column keeps one unit, since some exports go from 999 ms to 1 s."""
        if column.dtype != pl.String:
            return column
        doubtful = column.cast(pl.Float64, strict=False).null_count() > column.null_count()
        if not doubtful and name not in self._units:
            self._units |= {name: ""} if column.str.contains("[1-9]").any() else {}
            return column
        units = column.str.extract(WITH_UNIT, 2) if doubtful else column.clear(len(column))
        if units.count():
            listed = column.str.to_lowercase().is_in([str(word).lower() for word in self._fleet.missing])
            units = units.set(listed.fill_null(False), None)
        is_plain = column.str.contains(r"^[-+\d.,]*[1-9][\d.,]*$").fill_null(False)  # 0 needs no unit
        stated = units.set(is_plain, "")
        if stated.count():
            unit = self._units.setdefault(name, stated.drop_nulls()[0])
            for row in (stated != unit).arg_true().head(1):
                earlier = f"are in {shown(unit)}" if unit else "are plain numbers"
                raise BadCell(
                    row, f"{name} is {shown(column[row])}, but earlier values {earlier}; use one unit"
                )
        return strip_units(column).zip_with(units.is_not_null(), column) if units.count() else column

    def settle_decimal(self, used: Sequence[pl.Series], everything: Sequence[pl.Series]) -> None:
        """The file's own evidence comes first, so that one config reads both kinds."""
        if self.decimal:
            return
        texts = [column for column in used if column.dtype == pl.String]
        self.decimal = evident_decimal(texts, self._fleet.decimal)
        doubts = {
            mark: (column, int(rows[0]))
            for mark in ".,"
            for column in ([] if self.decimal else texts)
            if len(rows := column.str.contains(_EITHER[mark]).arg_true())
        }
        if doubts:
            others = [as_text(column) for column in everything if column.dtype == pl.String]
            self.decimal = evident_decimal(others, self._fleet.decimal)
        if doubts and not self.decimal:
            if "," not in doubts:
                self.decimal = "." if self._separator in (",", None) else self._fleet.decimal or "."
            elif self._fleet.decimal:
                self.decimal = self._fleet.decimal
            else:
                column, row = doubts[","]
                cause = f"the comma in {shown(column[row])} may mark decimals or thousands"
                raise BadCell(row, f'{cause}; set decimal = "," or "."')

    def plain_numbers(self, column: pl.Series) -> pl.Series:
        """Null where a cell needs a closer look."""
        if column.dtype == pl.String and self.decimal == ",":
            column = column.str.replace(".", "?", literal=True).str.replace(",", ".", literal=True)
        return column.cast(pl.Float64, strict=False)

    def numbers(self, name: str, column: pl.Series) -> Array:
        column = column if column.dtype.is_numeric() else as_text(column)
        plain = self.plain_numbers(column)
        numbers = plain.to_numpy().copy()
        odd = (plain.is_null() & column.is_not_null()).arg_true().to_numpy()
        if len(odd):
            decimal = self.decimal or "."
            numbers[odd] = _map_some(column, odd, lambda cell, _: self.words.number(name, cell, decimal))
        numbers[np.isin(numbers, self.words.sentinels)] = np.nan
        return numbers

    def read_times(self, column: pl.Series) -> Array:
        """[row, `times.Time`]"""
        if column.null_count():
            raise BadCell(column.is_null().arg_true()[0], "the row has values but no time")
        if isinstance(column.dtype, pl.Datetime) and (
            column.dtype.time_zone or self._fleet.time_zone == "UTC"
        ):
            try:
                time = column.dt.epoch("us").to_numpy() / 1e6 / self.times.unit_seconds()
            except BadValue as error:
                raise BadCell(0, str(error)) from None
            return np.column_stack([time, np.ones(len(time)), np.zeros(len(time))])
        if isinstance(column.dtype, pl.Duration) and self._fleet.time_unit in SECONDS_PER_UNIT:
            elapsed = (
                column.dt.total_microseconds().to_numpy() / 1e6 / SECONDS_PER_UNIT[self._fleet.time_unit]
            )
            return np.column_stack([elapsed, np.zeros((len(column), 2))])
        column = self.plain_numbers(column) if column.dtype.is_numeric() else as_text(column)
        times = np.zeros((len(column), 3))
        times[:, 0], times[:, 1] = self.times.numbers(self.plain_numbers(column).to_numpy())
        if column.dtype == pl.String and np.isnan(times[:, 0]).all():
            times[:, 0], times[:, 1] = self.times.iso_timestamps(column.to_list()), True
        odd = np.flatnonzero(np.isnan(times[:, 0]))
        if len(odd):
            if self.times.day_first is None and not re.match(r"\d{4}", str(column[int(odd[0])])):
                orders = map(day_order, column.gather(odd).cast(pl.String).unique(maintain_order=True))
                self.times.day_first = next((order for order in orders if order is not None), None)
            times[odd] = _map_some(column, odd, lambda cell, _: self.times.parse(cell, self.decimal or "."))
        return times


def _map_some(column: pl.Series, rows: Array, convert: Callable[[Any, int], Any]) -> Array:
    try:
        return map_distinct(column.gather(rows), convert)
    except BadCell as error:
        raise BadCell(int(rows[error.row]), str(error)) from None
