"""A table as a file holds it: a header and columns, with no meaning given to them yet."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import polars as pl

from streamrul.arrays import Array

IsHeader = Callable[[Sequence[str]], bool]


class Chunk(NamedTuple):
    columns: list[pl.Series]
    lines: Array


@dataclass
class RawTable:
    """A table of any format, a chunk of rows at a time."""

    header: list[str]
    chunks: Iterator[Chunk]
    place: str = "row"  # what `Chunk.lines` counts
    separator: str | None = None
    length: int | None = None  # its last row, where that is known beforehand
