"""Simulated readings as files and as messages."""

import gzip
import sys
from pathlib import Path
from typing import IO, Any

import polars as pl

from streamrul.errors import InputError

_SEPARATORS = {".csv": ",", ".tsv": "\t"}
_TEXT = (*_SEPARATORS, ".jsonl", ".ndjson")
_ROWS_PER_WRITE = 100_000


def messages(frame: pl.DataFrame) -> list[bytes]:
    """A JSON object for each row, without its nulls."""
    encoded = pl.struct(pl.all()).struct.json_encode().str.replace_all(r',"\w+":null', "")
    return frame.select(encoded.cast(pl.Binary)).to_series().to_list()


def format_of(path: Path) -> str:
    name = path.name.lower()
    if str(path) == "-":
        return ".jsonl"
    if name.endswith(".parquet"):
        return ".parquet"
    suffix = Path(name.removesuffix(".gz")).suffix
    if suffix not in _TEXT:
        raise InputError(f"{path}: name the file .csv, .tsv or .jsonl (with .gz if you like), or .parquet")
    return suffix


def write_file(frame: pl.DataFrame, path: Path) -> None:
    """In the format that the name asks for; `-` is JSON Lines on standard output."""
    suffix = format_of(path)
    if str(path) == "-":
        _write(frame, suffix, sys.stdout.buffer)
        sys.stdout.buffer.flush()
        return
    try:
        with path.open("wb") as file:
            if path.suffix.lower() == ".gz":
                # No name and no date in the header, so equal data gives equal bytes.
                with gzip.GzipFile("", "wb", 6, file, mtime=0) as packed:
                    _write(frame, suffix, packed)
            else:
                _write(frame, suffix, file)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from None


def _write(frame: pl.DataFrame, suffix: str, file: IO[bytes] | Any) -> None:
    if suffix == ".parquet":
        frame.write_parquet(file)
        return
    for number, rows in enumerate(frame.iter_slices(_ROWS_PER_WRITE)):
        if suffix in _SEPARATORS:
            file.write(rows.write_csv(separator=_SEPARATORS[suffix], include_header=not number).encode())
        else:
            file.write(b"\n".join(messages(rows)) + b"\n")
