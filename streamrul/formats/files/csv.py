"""From lines of CSV and its kin to a header and columns of text."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl

from streamrul.arrays import Array
from streamrul.formats.cells import is_placeholder, parse_number
from streamrul.formats.files.raw_table import MOST_COLUMNS, Chunk, IsHeader, RawTable, is_next_header
from streamrul.formats.files.source import Block, Source

HEADER_WITHIN = 200  # lines
_LONGEST_ROW = 4_000_000
_SEPARATORS = ("\t", ";", "|", ",", " ")
_ANNOTATIONS = ("#group", "#datatype", "#default", "***End_of_Header***")  # InfluxDB's and LabVIEW's
_JOINT = "\0"  # `Source` leaves none in the text


def read_delimited(source: Source, blocks: Iterator[Block], is_header: IsHeader) -> RawTable:
    top: list[str] = []
    blocks = _bounded(source, blocks)

    def search(start: int, separators: Sequence[str]) -> tuple[int, str] | None:
        places = itertools.product(range(start, min(len(top), HEADER_WITHIN)), separators)
        return next(((at, mark) for at, mark in places if is_header(_names(top[at], mark))), None)

    found = None
    for block in blocks:
        top += block.lines
        found = search(len(top) - len(block.lines), _SEPARATORS[:-1])
        if found or len(top) >= HEADER_WITHIN:
            break
    found = found or search(0, " ")  # last, since a title may use the columns' names
    if found is None:
        separator = _likely_separator(top[:HEADER_WITHIN])
        found = likely_header([_names(line, separator) for line in top[:HEADER_WITHIN]]), separator
    at, separator = found
    header = _names(top[at], separator)
    rest = itertools.chain([Block(at + 2, top[at + 1 :])], blocks)
    titles = [line for line in top[:at] if re.match(r"\W*[^\W\d]", line)]
    return RawTable(
        header, _chunks(source, _parts(rest, separator, header, titles), separator), "line", separator
    )


def _bounded(source: Source, blocks: Iterator[Block]) -> Iterator[Block]:
    for block in blocks:
        # Only a block's first line can have grown past the size of a block.
        if len(block.lines[0]) > _LONGEST_ROW:
            raise source.error(
                f"the row is longer than the limit of {_LONGEST_ROW:,} characters", block.first
            )
        yield block


def likely_header(rows: Sequence[Sequence[str]]) -> int:
    """With no names to go by: the fullest row of words that comes before the data."""
    widths = [sum(map(bool, row)) for row in rows]
    usual = np.median(widths[len(rows) // 2 :] or [0])
    best = None
    is_annotation = [bool(row) and row[0] in _ANNOTATIONS for row in rows]
    for at, row in enumerate(rows):
        if is_annotation[at]:
            continue
        if at and is_annotation[at - 1] and widths[at] > 1:
            return at
        if not any(parse_number(cell) is not None or parse_number(cell, ",") is not None for cell in row):
            words = sum(bool(cell) and not is_placeholder(cell) and not cell[0].isdigit() for cell in row)
            if best is None or words > best[0]:
                best = words, at
        elif best is not None and best[0] >= max(2, usual) and not any(is_annotation[at:]):
            break
    return 0 if best is None else best[1]


def _likely_separator(lines: list[str]) -> str:
    body = [line for line in lines[len(lines) // 2 :] if line.strip()]
    for separator in _SEPARATORS:
        widths = Counter(len(_cells(line, separator)) for line in body)
        if widths and widths.most_common(1)[0][0] > 1:
            return separator
    return ","


def _names(line: str, separator: str) -> list[str]:
    return _cells(line.removeprefix("# "), separator)  # as NumPy and many loggers write a header


def _cells(line: str, separator: str) -> list[str]:
    line = line.strip() if separator == " " else line
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:  # one endless cell: this is not the line's separator
        return [""]
    return [cell.strip() for cell in cells]


class _Columns(Sequence[pl.Series]):
    """Cuts out a column only when it is asked for, so that unused ones cost nothing."""

    def __init__(self, cells: pl.Series, width: int) -> None:
        self._cells, self._width = cells, width

    def __len__(self) -> int:
        return self._width

    def __getitem__(self, at: Any) -> Any:
        return self._cells.list.get(range(self._width)[at], null_on_oob=True)


def _parts(
    blocks: Iterator[Block], separator: str, header: list[str], titles: list[str]
) -> Iterator[tuple[Block, list[str]]]:
    """Lines under the header that they belong to, without later headers and the titles above those."""
    edge = re.escape(separator).replace("\\ ", " ")
    has_number = rf'(^|{edge})\s*"?[-+.,]?\d[-+\d .,:/TZeE]*"?\s*({edge}|$)'
    shapes = {_shape(line, separator) for line in titles}

    def before_titles(lines: list[str], start: int, stop: int) -> int:
        earliest = max(start, stop - 2 * len(titles))  # with empty lines between
        while stop > earliest and _shape(lines[stop - 1], separator) in {*shapes, ("", 0)}:
            stop -= 1
        return stop

    held = Block(0, [])
    for block in blocks:
        first, lines = Block(held.first, held.lines + block.lines) if held.lines else block
        texts, start = pl.Series(lines, dtype=pl.String), 0
        for at in (~texts.str.contains(has_number) & texts.str.contains(separator, literal=True)).arg_true():
            if is_next_header(names := _names(lines[at], separator), header):
                yield Block(first + start, lines[start : before_titles(lines, start, at)]), header
                header, start = names, at + 1
        stop = before_titles(lines, start, len(lines))  # a header may follow in the next block
        yield Block(first + start, lines[start:stop]), header
        held = Block(first + stop, lines[stop:])
    yield held, header


def _shape(line: str, separator: str) -> tuple[str, int]:
    """What stays the same in a line of titles from one part to the next."""
    cells = [cell for cell in _cells(line, separator) if cell]
    label = re.sub(r"\d+", "0", cells[0]) if cells else ""
    return label, len(cells)


def _chunks(source: Source, parts: Iterator[tuple[Block, list[str]]], separator: str) -> Iterator[Chunk]:
    unclosed = Block(0, [])
    for block, header in parts:
        width = len(header)
        if width > MOST_COLUMNS:
            raise source.error(f"it has {width} columns; the limit is {MOST_COLUMNS}")
        if not block.lines:
            continue
        if unclosed.lines:
            block = Block(unclosed.first, unclosed.lines + block.lines)
        rows = pl.Series(block.lines, dtype=pl.String)
        if separator == " " or rows.str.contains('"', literal=True).any():
            joined, lines, unclosed = _unquote(source, block, separator, width)
            cells = pl.Series(joined, dtype=pl.String).str.split(_JOINT)
        else:
            cells, lines = rows.str.split(separator), block.first + np.arange(len(rows))
        first = cells.list.first()
        remark = (cells.list.len() == 1) & first.str.contains(r"^\s*(#|//|```|$)")
        remark |= first.is_in(_ANNOTATIONS)
        if remark.any():
            cells, lines = cells.filter(~remark), lines[~remark.to_numpy()]
        lengths = cells.list.len()
        for at in (lengths > width).arg_true():
            if any(cell.strip() for cell in cells[at][width:]):
                cause = f"it has {lengths[at]} cells, and the header {width}"
                raise source.error(cause + _why_longer(cells[at].to_list(), separator), lines[at])
        if len(cells):
            yield Chunk(_Columns(cells, width), lines, header)
    if unclosed.lines:
        raise source.error("a quote opens here and is never closed", unclosed.first)


def _why_longer(cells: list[str], separator: str) -> str:
    is_whole = [bool(re.fullmatch(r"\s*-?\d+\s*", cell)) for cell in cells]
    if separator == "," and any(map(all, itertools.pairwise(is_whole))) and "." not in "".join(cells[1:]):
        return "; if it has decimal commas, save it with semicolons"
    return f"; text that holds {separator!r} needs quotes"


def _unquote(source: Source, block: Block, separator: str, width: int) -> tuple[list[str], Array, Block]:
    """Rows with their cells joined by NUL, their line numbers, and the lines of a row that is still open."""
    lines = map(str.strip, block.lines) if separator == " " else block.lines
    # The extra line is a row of its own unless a quote is open.
    reader = csv.reader([*(line + "\n" for line in lines), "\n"], delimiter=separator, skipinitialspace=True)
    rows, starts = [], [0]
    try:
        for cells in reader:
            row = _JOINT.join(cells)
            if "\n" in row and reader.line_num <= len(block.lines):
                swallowed = (cell for cell in cells if "\n" in cell and cell.count(separator) >= width > 2)
                if separator != " " and any(swallowed):
                    raise csv.Error
            rows.append(row)
            starts.append(reader.line_num)
    except csv.Error:
        raise source.error("a quote opens here and is not closed in time", block.first + starts[-1]) from None
    last = starts[-2]
    return (
        rows[:-1],
        block.first + np.array(starts[:-2], np.int64),
        Block(block.first + last, block.lines[last:]),
    )
