"""From files of any supported kind to readings in time order."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from streamrul.arrays import Array
from streamrul.config.fleet import Fleet
from streamrul.errors import InputError
from streamrul.formats.cells import fold
from streamrul.formats.files import sorting
from streamrul.formats.files.catalogue import Catalogue
from streamrul.formats.files.message_dumps import (
    Messages,
    first_line,
    holds_messages,
    message_rows,
    split_messages,
)
from streamrul.formats.files.source import Source, notes, size_of
from streamrul.formats.messages.finished_lives import LifeDecoder
from streamrul.formats.times import TimeParser
from streamrul.records import MARKED_BAD, Readings

if TYPE_CHECKING:
    import polars as pl

    from streamrul.formats.files.raw_table import IsHeader, RawTable

Progress = Callable[[int, int], None]
"""Told the bytes done and their total, which is 0 for a pipe."""


def read_files(
    paths: Sequence["str | Path | pl.DataFrame"], fleet: Fleet, progress: Progress | None = None
) -> Iterator[Readings]:
    """Batches with each asset in time order. `-` is standard input; a data frame serves as a file."""
    return _Run(paths, fleet, progress).readings()


def read_batch(frame: "pl.DataFrame", fleet: Fleet) -> Readings:
    """A piece of a stream: its order stands, and it need not have every signal."""
    catalogue = Catalogue(fleet)
    return catalogue.readings(
        catalogue.join(sorting.widened(_frame_rows(frame, fleet, catalogue), catalogue))
    )


def read_pairs(path: "str | Path | pl.DataFrame") -> Array:
    """[pair, (state, measurement)], without the rows that lack either."""
    from streamrul.formats.files.pairs import NAMES, pairs_of
    from streamrul.formats.files.parquet_and_excel import read_frame

    if not isinstance(path, str | Path):
        return pairs_of(read_frame(path, 0), "the pairs")
    with Source(path) as source:
        opened = open_source(source, None, lambda cells: set(NAMES) <= set(map(fold, cells)))
        if isinstance(opened, tuple):
            raise source.error("pairs must be a table with the columns state and measurement")
        return pairs_of(opened, source.name)


def open_source(
    source: Source, sheet: str | None, is_header: "IsHeader"
) -> "RawTable | tuple[str, Iterator[Messages]]":
    """A table, or messages and what their numbers count. Only tables pay for importing Polars."""
    kind = source.kind()
    if kind == "text":
        line, blocks = first_line(source.blocks())
        if line is None:
            raise source.error("the file is empty")
        if holds_messages(line):
            return split_messages(source, line, blocks)
        from streamrul.formats.files.csv import read_delimited

        return read_delimited(source, blocks, is_header)
    from streamrul.formats.files.parquet_and_excel import read_parquet, read_workbook

    return read_parquet(source) if kind == "parquet" else read_workbook(source, sheet, is_header)


class _Run:
    def __init__(
        self, paths: Sequence["str | Path | pl.DataFrame"], fleet: Fleet, progress: Progress | None
    ) -> None:
        self._paths, self._fleet, self._progress = paths, fleet, progress
        self._catalogue, self._lives = Catalogue(fleet), LifeDecoder(fleet)
        self._total = sum(size_of(path) for path in paths if isinstance(path, str | Path))
        self._bytes_read = self._rows_read = self._rows_given = self._reported = 0
        self._measured, self._marked = np.zeros((2, len(fleet.signals)), np.bool_)

    def readings(self) -> Iterator[Readings]:
        if sum(isinstance(path, str | Path) and str(path) == "-" for path in self._paths) > 1:
            raise InputError("standard input can be read only once")
        chunks: Iterator[Array] = (rows for path in self._paths for rows in self._ordered(path))
        if len(self._paths) > 1:
            chunks = sorting.merged(chunks, self._catalogue)
        for rows in chunks:
            self._measured |= np.isfinite(rows["values"]).any(axis=0)
            self._marked |= (rows["values"] == MARKED_BAD).any(axis=0)
            yield self._catalogue.readings(rows)
            self._rows_given += len(rows)
            self._report()
        if self._progress:
            self._progress(self._total, self._total)
        for at, (name, signal) in enumerate(self._fleet.signals.items()):
            if self._measured[at]:
                continue
            if self._marked[at]:
                notes.warning(
                    'every value of %r is marked as bad; if 0 is good, set quality = "opc_ua"', name
                )
            elif self._rows_given and (signal.role == "symptom" or not self._fleet.preset):
                notes.warning("no reading has a value for %r; if yours has another name, see `fields`", name)

    def _ordered(self, path: "str | Path | pl.DataFrame") -> Iterator[Array]:
        if isinstance(path, str | Path):
            chunks, may_wait = self._file_rows(path), size_of(path) > 0
        else:
            chunks, may_wait = _frame_rows(path, self._fleet, self._catalogue), True
        chunks = sorting.oldest_first(chunks, self._catalogue, may_wait)
        chunks = sorting.through_repeated_hours(chunks, TimeParser(self._fleet))
        return sorting.widened(chunks, self._catalogue)

    def _file_rows(self, path: str | Path) -> Iterator[Array]:
        fleet, catalogue, before = self._fleet, self._catalogue, self._bytes_read
        with Source(path, fleet.encoding) as source:
            opened = open_source(source, fleet.sheet, partial(_is_header, fleet))
            if isinstance(opened, tuple):
                catalogue.places.append(f"{source.name}: {opened[0]}")
                chunks, length = message_rows(source, opened[1], fleet, catalogue, self._lives), None
            else:
                from streamrul.formats.files.table_reader import TableReader

                catalogue.places.append(f"{source.name}: {opened.place}")
                chunks, length = (
                    TableReader(fleet, opened, catalogue, source.name, source).chunks(),
                    opened.length,
                )
            for rows in chunks:
                done = (
                    source.position
                    if length is None
                    else source.size * min(int(rows["line"][-1]), length) // length
                )
                self._bytes_read, self._rows_read = before + done, self._rows_read + len(rows)
                self._report()
                yield rows
        self._bytes_read = before + source.size

    def _report(self) -> None:
        """Rows that wait to be sorted count half."""
        done = int(self._bytes_read * (0.5 + 0.5 * self._rows_given / max(self._rows_read, 1)))
        self._reported = max(self._reported, min(done, self._total))
        if self._progress:
            self._progress(self._reported, self._total)


def _frame_rows(frame: "pl.DataFrame", fleet: Fleet, catalogue: Catalogue) -> Iterator[Array]:
    from streamrul.formats.files.parquet_and_excel import read_frame
    from streamrul.formats.files.table_reader import TableReader

    catalogue.places.append("data frame: row")
    return TableReader(fleet, read_frame(frame, 0), catalogue, "data frame").chunks()


def _is_header(fleet: Fleet, cells: Sequence[str]) -> bool:
    from streamrul.formats.files.table_reader import is_header

    return is_header(fleet, cells)
