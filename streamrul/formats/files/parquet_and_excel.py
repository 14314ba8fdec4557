"""Tables that are not text: Parquet, workbooks and data frames."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from streamrul.errors import suggestion
from streamrul.formats.files.csv import HEADER_WITHIN, likely_header
from streamrul.formats.files.raw_table import Chunk, IsHeader, RawTable, is_next_header
from streamrul.formats.files.source import Source
from streamrul.formats.files.workbook_size import refuse_oversized

_ROWS = 50_000


def read_frame(frame: pl.DataFrame, first: int = 1) -> RawTable:
    return RawTable(frame.columns, _numbered(frame.iter_slices(_ROWS), first))


def read_parquet(source: Source) -> RawTable:
    damaged = (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError)

    def frames() -> Iterator[pl.DataFrame]:
        try:
            yield from scan.collect_batches(chunk_size=_ROWS, maintain_order=True)
        except damaged:
            raise source.error("the Parquet file is damaged") from None

    try:
        scan = pl.scan_parquet(source.whole())
        length = scan.select(pl.len()).collect().item()
        return RawTable(scan.collect_schema().names(), _numbered(frames(), 1), length=length)
    except damaged:
        raise source.error("the Parquet file is damaged or cut short") from None


def read_workbook(source: Source, sheet: str | None, is_header: IsHeader) -> RawTable:
    import fastexcel

    content = source.whole().read()
    refuse_oversized(source, content)
    try:
        book = fastexcel.read_excel(content)
        if sheet is not None and sheet not in book.sheet_names:
            raise source.error(f"it has no sheet {sheet!r}; {suggestion(sheet, book.sheet_names)}")
        tops = {}
        for name in book.sheet_names if sheet is None else [sheet]:
            top = book.load_sheet(name, header_row=None, skip_rows=0, n_rows=HEADER_WITHIN, dtypes="string")
            tops[name] = [[(cell or "").strip() for cell in row] for row in top.to_polars().rows()]
        headers = {
            name: at
            for name, rows in tops.items()
            for at in reversed(range(len(rows)))
            if is_header(rows[at])
        }
        if len(headers) > 1:
            raise source.error(
                f"the sheets {', '.join(map(repr, headers))} all hold readings; name one in `sheet`"
            )
        name = next(iter(headers), None) or max(tops, key=lambda name: sum(map(len, tops[name])))
        if not tops[name]:
            raise source.error("the file is empty")
        at = headers[name] if headers else likely_header(tops[name])
        text, numbers = (
            book.load_sheet(name, header_row=None, skip_rows=0, dtypes=kind).to_polars()[at + 1 :]
            for kind in ("string", "float")
        )
    except fastexcel.FastExcelError:
        raise source.error(
            "this is not a workbook that can be read; if it is a zip file, unpack it"
        ) from None
    # As text, a number has only nine decimals.
    exact = [
        number.cast(pl.String).zip_with(
            (number != cells.cast(pl.Float64, strict=False)).fill_null(False), cells
        )
        for cells, number in zip(text, numbers, strict=True)
    ]
    wordy = numbers.select(pl.all_horizontal(pl.all().is_null())).to_series().arg_true()
    chunks = _sheet_parts(pl.DataFrame(exact), wordy.to_list(), tops[name][at], at + 2)
    return RawTable(tops[name][at], chunks, length=at + 1 + len(text), sheets=book.sheet_names)


def _sheet_parts(sheet: pl.DataFrame, wordy: list[int], header: list[str], first: int) -> Iterator[Chunk]:
    start = 0
    for at in wordy:
        if is_next_header(names := [(cell or "").strip() for cell in sheet.row(at)], header):
            yield from _numbered(sheet[start:at].iter_slices(_ROWS), first + start, header)
            header, start = names, at + 1
    yield from _numbered(sheet[start:].iter_slices(_ROWS), first + start, header)


def _numbered(frames: Iterator[pl.DataFrame], first: int, header: list[str] | None = None) -> Iterator[Chunk]:
    for frame in frames:
        yield Chunk(frame.get_columns(), first + np.arange(frame.height), header or frame.columns)
        first += frame.height
