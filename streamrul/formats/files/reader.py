"""From files of any supported kind to readings in time order."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from streamrul.arrays import Array
from streamrul.config.fleet import Fleet
from streamrul.config.inputs import IN_SERVICE, ROW_NUMBER, Attributes
from streamrul.errors import InputError
from streamrul.formats.cells import BadValue, Vocabulary, fold
from streamrul.formats.files import clocks, sorting
from streamrul.formats.files.assembly import assembled, attributes_in
from streamrul.formats.files.catalogue import Catalogue, fill_in
from streamrul.formats.files.feed import Feed, feed_rows
from streamrul.formats.files.finding import RUN, Input, find_inputs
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
from streamrul.records import MARKED_BAD, Event, Readings

if TYPE_CHECKING:
    import polars as pl

    from streamrul.formats.files.raw_table import IsHeader, RawTable

Progress = Callable[[int, int], None]
"""Told the bytes done and their total, which is 0 for a pipe."""


def read_files(
    paths: Sequence["str | Path | pl.DataFrame"], fleet: Fleet, progress: Progress | None = None
) -> Iterator[Readings]:
    """Batches with each asset in time order, from files, folders, patterns and data frames. `-` is stdin."""
    return _Run(paths, fleet, progress).readings()


def read_batch(frame: "pl.DataFrame", fleet: Fleet) -> Readings:
    """A piece of a stream: its order stands, and it need not have every signal."""
    catalogue = Catalogue(fleet)
    rows = sorting.widened(_frame_rows(Input(frame, fleet), catalogue), catalogue)
    return catalogue.readings(catalogue.join(rows))


def read_attributes(path: Path, fleet: Fleet) -> Attributes:
    """A table of assets, which one of the fleet's sources describes."""
    return _Run([path], fleet, None).attributes()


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
    if kind == "avro":
        from streamrul.formats.files.avro_container import read_container

        return "record", read_container(source)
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
        self._inputs, self._fleet, self._progress = find_inputs(paths, fleet), fleet, progress
        self._catalogue, self._lives = Catalogue(fleet), LifeDecoder(fleet)
        self._total = sum(size_of(given.path) for given in self._inputs if isinstance(given.path, str | Path))
        self._bytes_read = self._rows_read = self._rows_given = self._reported = 0
        self._measured, self._marked = np.zeros((2, len(fleet.signals)), np.bool_)

    def readings(self) -> Iterator[Readings]:
        catalogue = self._catalogue
        chunks: Iterator[Array] = (rows for given in self._inputs for rows in self._ordered(given))
        if [given.holds for given in self._inputs] != ["readings"]:
            chunks = sorting.merged(
                assembled(sorting.spill(chunks, catalogue), self._fleet, catalogue), catalogue
            )
        for rows in chunks:
            self._measured |= np.isfinite(rows["values"]).any(axis=0)
            self._marked |= (rows["values"] == MARKED_BAD).any(axis=0)
            yield self._catalogue.readings(rows)
            self._rows_given += len(rows)
            self._report()
        if self._progress:
            self._progress(self._total, self._total)
        self._tell_of_unmeasured()

    def attributes(self) -> Attributes:
        catalogue, tables = self._catalogue, [given for given in self._inputs if given.holds == "assets"]
        if not tables:
            raise InputError(f"no source of fleet {self._fleet.name!r} that holds assets has such a file")
        table = attributes_in(
            catalogue.join(rows for given in tables for rows in self._ordered(given)), catalogue
        )
        listed: Attributes = {
            catalogue.assets[at]: tuple(row["values"].tolist()) for at, row in table.items()
        }
        return listed | dict.fromkeys(catalogue.unwanted)

    def _tell_of_unmeasured(self) -> None:
        levels, told = self._fleet.levels, {IN_SERVICE}
        for at, (name, signal) in enumerate(self._fleet.signals.items()):
            name = levels[name][0] if name in levels else name
            if self._measured[at] or name in told:
                continue
            told.add(name)
            if self._marked[at]:
                notes.warning(
                    'every value of %r is marked as bad; if 0 is good, set quality = "opc_ua"', name
                )
            elif self._rows_given and (signal.role == "symptom" or not self._fleet.preset):
                notes.warning("no reading has a value for %r; if yours has another name, see `fields`", name)

    def _ordered(self, given: Input) -> Iterator[Array]:
        catalogue, fleet = self._catalogue, given.fleet
        if isinstance(given.path, Feed):  # in the log's order, as the daemon would have it
            return feed_rows(given, catalogue)
        if isinstance(given.path, str | Path):
            chunks, may_wait = self._file_rows(given), size_of(given.path) > 0
        else:
            chunks, may_wait = _frame_rows(given, catalogue), True
        if given.is_declared:
            chunks = _with_constants(chunks, given, catalogue)
        if given.holds != "readings":
            return chunks
        if fleet.fields.get("time") == ROW_NUMBER:
            chunks = clocks.numbered(chunks)
        chunks = sorting.oldest_first(chunks, catalogue, may_wait)
        chunks = sorting.through_repeated_hours(chunks, TimeParser(fleet))
        if RUN in (fleet.asset_id or ""):
            chunks = clocks.as_runs(chunks, catalogue)
        if fleet.until:
            chunks = clocks.with_interval_ends(chunks, catalogue)
        return sorting.widened(chunks, catalogue)

    def _file_rows(self, given: Input) -> Iterator[Array]:
        fleet, catalogue, before = given.fleet, self._catalogue, self._bytes_read
        with Source(given.path, fleet.encoding) as source:
            opened = open_source(source, fleet.sheet, partial(_is_header, given))
            if isinstance(opened, tuple):
                if given.holds not in ("readings", "events"):
                    raise source.error(f"a source of {given.holds} must be a table, such as CSV")
                catalogue.begin(given, f"{source.name}: {opened[0]}")
                chunks, length = message_rows(source, opened[1], fleet, catalogue, self._lives), None
            else:
                from streamrul.formats.files.table_reader import TableReader

                catalogue.begin(given, f"{source.name}: {opened.place}")
                chunks = TableReader(given, opened, catalogue, source.name, source).chunks()
                length = opened.length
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


def _with_constants(chunks: Iterator[Array], given: Input, catalogue: Catalogue) -> Iterator[Array]:
    """With what the source's settings and the file's name say of every row."""
    fleet, words = given.fleet, Vocabulary(given.fleet)
    constants, levels = np.full(len(fleet.signals), np.nan), fleet.levels
    for at, name in enumerate(fleet.signals):
        if name in levels and (level := given.named.get(levels[name][0])):
            constants[at] = words.level(name, level)
            if np.isnan(constants[at]):
                catalogue.meet_unknown_level(levels[name][0], level)
        elif name in given.named:
            try:
                constants[at] = words.number(name, given.named[name])
            except BadValue:
                raise InputError(
                    f"{given.path}: in its name, {name} is {given.named[name]!r}, which is not a number; "
                    "spell out the rest in `files`, or list it in `categories`"
                ) from None
    for rows in chunks:
        if given.source.event:
            rows["event"] = Event[given.source.event.upper()]
        fill_in(rows, constants)
        yield rows


def _frame_rows(given: Input, catalogue: Catalogue) -> Iterator[Array]:
    from streamrul.formats.files.parquet_and_excel import read_frame
    from streamrul.formats.files.table_reader import TableReader

    catalogue.begin(given, "data frame: row")
    return TableReader(given, read_frame(given.path, 0), catalogue, "data frame").chunks()


def _is_header(given: Input, cells: Sequence[str]) -> bool:
    from streamrul.formats.files.columns import Columns

    return Columns(given, cells).is_header
