"""A table of true states and what a sensor measured for them."""

import numpy as np

from streamrul.arrays import Array
from streamrul.config.load import parse_fleet
from streamrul.errors import InputError
from streamrul.formats.cells import fold
from streamrul.formats.files.column_parser import BadCell, ColumnParser, as_text
from streamrul.formats.files.raw_table import RawTable

NAMES = ("state", "measurement")


def pairs_of(grid: RawTable, name: str) -> Array:
    header = [fold(column) for column in grid.header]
    if not set(NAMES) <= set(header):
        found = ", ".join(map(repr, grid.header[:12]))
        raise InputError(f"{name}: pairs need the columns state and measurement; it has {found}")
    parser = ColumnParser(parse_fleet("pairs", {"signals": {column: {} for column in NAMES}}), grid.separator)
    parts = [np.empty((0, 2))]
    for chunk in grid.chunks:
        try:
            columns = [as_text(chunk.columns[header.index(column)]) for column in NAMES]
            parser.settle_decimal(columns, chunk.columns)
            parts.append(np.column_stack(list(map(parser.numbers, NAMES, columns))))
        except BadCell as error:
            raise InputError(f"{name}: {grid.place} {chunk.lines[error.row]}: {error}") from None
    pairs = np.concatenate(parts)
    pairs = pairs[np.isfinite(pairs).all(axis=1)]
    if not len(pairs):
        raise InputError(f"{name}: no row has both a state and a measurement")
    return pairs
