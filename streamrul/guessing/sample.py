"""The start of any supported file as columns of text, before anything is known about them."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

import polars as pl

from streamrul.formats.cells import BadValue
from streamrul.formats.files.column_parser import as_text
from streamrul.formats.files.message_dumps import Messages
from streamrul.formats.files.raw_table import RawTable
from streamrul.formats.files.reader import open_source
from streamrul.formats.files.source import Source
from streamrul.formats.messages.connect import open_envelope
from streamrul.formats.messages.envelopes import OUTER, Record, own_fields, records_of
from streamrul.formats.messages.logical_types import scaled_decimal
from streamrul.formats.messages.payloads import parse_payload
from streamrul.formats.messages.telegraf import METRIC_TIME
from streamrul.formats.times import FIRST_SECOND, LAST_SECOND, EpochSeconds

MOST_CELLS = 3_000_000
_MOST_COLUMNS = 1000
_MOST_MESSAGES = 50_000


@dataclass
class Sample:
    columns: dict[str, pl.Series]
    is_table: bool = True
    separator: str | None = None
    readings_path: str | None = None
    sheets: Sequence[str] = ()
    is_utf8: bool = True
    has_metric_time: bool = False  # its "time" column is the timestamp of Telegraf or line protocol


def take_sample(source: Source, cells: int = MOST_CELLS, sheet: str | None = None) -> Sample:
    opened = open_source(source, sheet, lambda _: False)
    sample = _of_messages(source, *opened) if isinstance(opened, tuple) else _of_table(opened, cells)
    sample.columns = {name: own for name, own in sample.columns.items() if own.count()}
    if not sample.columns:
        raise source.error("it has no rows of data")
    return sample


def _of_table(grid: RawTable, most: int) -> Sample:
    parts, cells = [pl.DataFrame()], 0
    for columns, lines, header in grid.chunks:
        uses = Counter(header)
        usable = {
            name: columns[at] for at, name in enumerate(header[:_MOST_COLUMNS]) if name and uses[name] == 1
        }
        single = (
            name for name, own in usable.items() if not own.dtype.is_nested() and own.dtype != pl.Duration
        )
        parts.append(pl.DataFrame({name: as_text(usable[name]) for name in single}))
        cells += len(lines) * len(usable)
        if cells > most:
            break
    frame = pl.concat(parts, how="diagonal")
    if frame.width:
        has_number = frame.select(pl.any_horizontal(pl.all().str.contains(r"^[-+.,]?\d"))).to_series()
        if 2 * has_number.sum() >= len(frame):  # then the other rows are units and notes
            frame = frame.filter(has_number)
    return Sample(frame.to_dict(), separator=grid.separator, sheets=grid.sheets)


def _of_messages(source: Source, place: str, batches: Iterator[Messages]) -> Sample:
    sample = Sample({}, is_table=False)
    rows: list[dict[str, str]] = []
    for messages, lines in batches:
        for message, line in zip(messages, lines, strict=True):
            try:
                document = parse_payload(message) if type(message) is bytes else message
                if not rows:
                    sample.readings_path = _list_of_readings(open_envelope(document))
                for record in records_of(document, sample.readings_path, None):
                    sample.has_metric_time |= record.get(METRIC_TIME) is not None
                    rows.append(_leaves(record))
            except BadValue as error:
                raise source.error(f"{place} {line}: {error}") from None
        if len(rows) > _MOST_MESSAGES:
            break
    names = dict.fromkeys(name for row in rows for name in row)
    sample.columns = {
        name: as_text(pl.Series([row.get(name) for row in rows], dtype=pl.String)) for name in names
    }
    return sample


def _list_of_readings(node: Any, path: str = "") -> str | None:
    if isinstance(node, dict) and node.keys() != {"metrics"}:
        found = (_list_of_readings(entry, f"{path}.{key}" if path else key) for key, entry in node.items())
        return next(filter(None, found), None)
    return (path or None) if isinstance(node, list) and node and isinstance(node[0], dict) else None


def _leaves(record: Record, prefix: str = "") -> dict[str, str]:
    leaves = _leaves(record[OUTER]) if OUTER in record else {}
    for key, entry in own_fields(record).items():
        entry = scaled_decimal(entry)
        if not isinstance(key, str) or entry is None or isinstance(entry, list | bytes):
            continue
        if isinstance(entry, dict) and "IsSystem" in entry:  # a state of PI, in place of a number
            leaves[prefix + key] = "Bad" if entry["IsSystem"] else str(entry.get("Value"))
        elif isinstance(entry, dict):
            leaves |= _leaves(entry, f"{prefix}{key}.")
        elif isinstance(entry, EpochSeconds) and FIRST_SECOND < entry < LAST_SECOND:
            leaves[prefix + key] = (datetime.fromtimestamp(0, UTC) + timedelta(seconds=entry)).isoformat()
        else:
            leaves[prefix + key] = str(entry)
    return leaves
