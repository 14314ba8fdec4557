"""Refuses a workbook that would not fit in memory. Its reader lays out every cell up to the farthest."""

import io
import re
import zipfile
import zlib
from functools import partial, reduce
from typing import IO

from streamrul.formats.files.source import ANY_EXPANSION_UP_TO, MOST_EXPANSION, Source

_MOST_CELLS = 16_000_000  # of a sheet, empty ones included
_ANY_SHAPE_UP_TO, _EMPTIEST = 2_000_000, 20  # a larger sheet must fill one cell in so many
_MOST_TEXT = 200_000_000  # bytes in any part but a sheet
_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s[^<>]*?\br=["']([A-Za-z]{1,7})(\d{1,10})["'][^<>]*(?<!/)>""")
_PIECE = 1 << 22


def refuse_oversized(source: Source, content: bytes) -> None:
    """Damage is left for the reader to name."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            parts = archive.infolist()
            if sum(part.file_size for part in parts) > max(
                ANY_EXPANSION_UP_TO, MOST_EXPANSION * len(content)
            ):
                raise source.error(f"it unpacks to over {MOST_EXPANSION} times its size, which is the limit")
            for part in parts:
                with archive.open(part) as stream:
                    is_sheet = _check_sheet(source, stream)
                if not is_sheet and part.file_size > _MOST_TEXT:
                    raise source.error(f"it holds over {_MOST_TEXT:,} bytes of text; save it as CSV")
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError) as error:
        if content.startswith(b"PK"):
            raise source.error("this is not a workbook that can be read: it is damaged or locked") from error


def _check_sheet(source: Source, stream: IO[bytes]) -> bool:
    """False where the part has no cells."""
    widest, height, filled, rest = b"", 0, 0, b""
    for piece in iter(partial(stream.read, _PIECE), b""):
        text, mark, tail = (rest + piece).rpartition(b"<")
        rest = (mark + tail)[:1000]
        if cells := _FILLED_CELL.findall(text):
            letters, rows = map(set, zip(*cells, strict=True))
            widest = max([widest, *map(bytes.upper, letters)], key=lambda name: (len(name), name))
            height, filled = max(height, *map(int, rows)), filled + len(cells)
        area = height * reduce(lambda number, letter: 26 * number + letter - ord("A") + 1, widest, 0)
        if area > _MOST_CELLS:
            break
    if filled and area > min(_MOST_CELLS, max(_ANY_SHAPE_UP_TO, _EMPTIEST * filled)):
        limit = f"{_MOST_CELLS:,} cells, or {_ANY_SHAPE_UP_TO:,} if nearly all are empty"
        raise source.error(
            f"a sheet reaches to cell {widest.decode()}{height}, and the limit is {limit}; "
            "delete any stray cell, or save the sheet as CSV"
        )
    return filled > 0
