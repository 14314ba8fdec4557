"""Updates as a CSV or Parquet file, with the columns of the Python API's data frame."""

import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

import polars as pl

from streamrul.formats.output.data_frame import frame_of
from streamrul.records import Updates

_FORMULA = r"^(\s*[-=+@]|[\t\r])"  # what a spreadsheet would run


def write_csv(batches: Iterable[Updates], file: BinaryIO, separator: str = ",") -> None:
    for number, frame in enumerate(map(frame_of, batches)):
        flat = frame.with_columns(pl.col(pl.List(pl.String)).list.join(" "))
        text = flat.with_columns(pl.col(pl.String).str.replace(_FORMULA, "'$0")).write_csv(
            include_header=not number,
            separator=separator,
            quote_style="non_numeric",
            datetime_format="%Y-%m-%dT%H:%M:%S%.3fZ",
        )
        file.write(text.encode())


def write_parquet(batches: Iterable[Updates], file: BinaryIO) -> None:
    """The batches wait on disk, so that memory does not grow with their number."""
    with tempfile.TemporaryDirectory() as folder:
        parts = []
        for number, frame in enumerate(map(frame_of, batches)):
            parts.append(Path(folder) / f"{number}.arrow")
            frame.write_ipc(parts[-1], compression="lz4")
        pl.scan_ipc(parts).sink_parquet(file)
