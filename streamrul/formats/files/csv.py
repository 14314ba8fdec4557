"""From lines of CSV and its kin to a header and columns of text."""

import csv
import itertools
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from streamrul.arrays import Array
from streamrul.formats.cells import is_placeholder, parse_number
from streamrul.formats.files.raw_table import Chunk, IsHeader, RawTable
from streamrul.formats.files.source import Block, Source

HEADER_WITHIN = 200  # lines
_SEPARATORS = ("\t", ";", "|", ",", " ")
_JOINT = "\0"  # `Source` leaves none in the text


def read_delimited(source: Source, blocks: Iterator[Block], is_header: IsHeader) -> RawTable:
    top: list[str] = []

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
    return RawTable(header, _chunks(source, rest, separator, len(header)), "line", separator)


def likely_header(rows: Sequence[Sequence[str]]) -> int:
    """With no names to go by: the fullest row of words that comes before the data."""
    widths = [sum(map(bool, row)) for row in rows]
    best = None
    for at, row in enumerate(rows):
        numbers = sum(parse_number(cell) is not None or parse_number(cell, ",") is not None for cell in row)
        if not numbers:
            words = sum(bool(cell) and not is_placeholder(cell) and not cell[0].isdigit() for cell in row)
            if best is None or words > best[0]:
                best = words, at
        elif best is not None and best[0] >= max(2, np.median(widths[at:])):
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
    line = line[:100_000].strip() if separator == " " else line[:100_000]
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]


def _chunks(source: Source, blocks: Iterator[Block], separator: str, width: int) -> Iterator[Chunk]:
    unclosed = Block(0, [])
    for block in blocks:
        if unclosed.lines:
            block = Block(unclosed.first, unclosed.lines + block.lines)
        rows = pl.Series(block.lines, dtype=pl.String)
        if separator == " " or rows.str.contains('"', literal=True).any():
            joined, lines, unclosed = _unquote(source, block, separator, width)
            cells = pl.Series(joined, dtype=pl.String).str.split(_JOINT)
        else:
            cells, lines = rows.str.split(separator), block.first + np.arange(len(rows))
        lengths = cells.list.len()
        for at in (lengths > width).arg_true():
            if any(cell.strip() for cell in cells[at][width:]):
                hint = "; with decimal commas, save it with semicolons" if separator == "," else ""
                raise source.error(f"it has {lengths[at]} cells, and the header {width}{hint}", lines[at])
        remark = (lengths == 1) & cells.list.first().str.contains(r"^\s*(#|//|```|$)")
        if remark.any():
            cells, lines = cells.filter(~remark), lines[~remark.to_numpy()]
        if len(cells):
            yield Chunk([cells.list.get(at, null_on_oob=True) for at in range(width)], lines)
    if unclosed.lines:
        raise source.error("a quote opens here and is never closed", unclosed.first)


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
