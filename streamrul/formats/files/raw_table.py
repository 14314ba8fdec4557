"""A table as a file holds it: a header and columns, with no meaning given to them yet."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import polars as pl

from streamrul.arrays import Array
from streamrul.formats.cells import fold

MOST_COLUMNS = 50_000

IsHeader = Callable[[Sequence[str]], bool]


class Chunk(NamedTuple):
    columns: Sequence[pl.Series]
    lines: Array
    header: list[str]  # a file joined from several exports may change it on the way


@dataclass
class RawTable:
    """A table of any format, a chunk of rows at a time."""

    header: list[str]
    chunks: Iterator[Chunk]
    place: str = "row"  # what `Chunk.lines` counts
    separator: str | None = None
    length: int | None = None  # its last row, where that is known beforehand
    sheets: Sequence[str] = ()  # all of its workbook's


def is_next_header(cells: Sequence[str], header: Sequence[str]) -> bool:
    """Whether a row with no number in it begins another part: it shares half its names with the last."""
    new, old = ({fold(name) for name in names if name} for names in (cells, header))
    return len(new) > 1 and 2 * len(new & old) >= max(min(len(new), len(old)), 1)
