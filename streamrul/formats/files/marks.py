"""Finds the values in a table that their source marks as bad."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from streamrul.arrays import Array
from streamrul.config.fleet import Fleet
from streamrul.formats.files.column_parser import as_text, map_distinct
from streamrul.formats.quality import Mark, evident_codes, marks_of, says_bad


class MarkColumns:
    """The columns that vouch for one column of values."""

    def __init__(self, fleet: Fleet, header: Sequence[str], value: int, is_alone: bool) -> None:
        self._value, self._configured = value, fleet.quality
        self._marks: dict[int, Mark] = {}
        self._codes: dict[int, str] = {}
        for mark in [] if fleet.quality == "none" else marks_of(header[value], header, is_alone):
            if header.count(mark.name) == 1 and not fleet.claims(mark.name):
                self._marks[header.index(mark.name)] = mark
            elif header.count(mark.name) > 1 and list(header[value + 1 : value + 2]) == [mark.name]:
                # Historians put a column of the same name after each value.
                self._marks[value + 1] = mark._replace(is_own=True, is_plain=True)

    def bad(self, columns: Sequence[pl.Series]) -> Array:
        values = columns[self._value]
        bad = np.zeros(len(values), np.bool_)
        for at, mark in self._marks.items():
            if not columns[at].dtype.is_nested():
                said = self._says_bad(at, as_text(columns[at]), values)
                bad |= said if mark.is_own else said & as_text(values).is_not_null().to_numpy()
        return bad

    def _says_bad(self, at: int, cells: pl.Series, values: pl.Series) -> Array:
        mark = self._marks[at]
        if mark.kind == "quality" and at not in self._codes and (codes := codes_in(cells, values)):
            self._codes[at] = codes
        codes = self._configured or self._codes.get(at)
        return map_distinct(cells, lambda cell, _: says_bad(mark, cell, codes)).astype(np.bool_)


def codes_in(marks: pl.Series, values: pl.Series) -> str | None:
    return evident_codes(marks.drop_nulls().unique().head(1000).to_list(), values.n_unique() > 1)
