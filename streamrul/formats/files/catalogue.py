"""Readings on their way out of files: fixed-size records, so that they can be sorted and kept on disk."""

from collections.abc import Iterable

import numpy as np

from streamrul.arrays import Array
from streamrul.config.fleet import Fleet
from streamrul.records import Readings


class Catalogue:
    """The names behind the numbers in one run's rows."""

    def __init__(self, fleet: Fleet) -> None:
        self.dtype = np.dtype(
            [
                ("asset", "i4"),
                ("file", "i4"),
                ("line", "i8"),
                ("time", "f8"),
                ("repeat", "f8"),  # see `times.Time`
                ("age", "f8"),
                ("values", "f8", (len(fleet.signals),)),
                ("tag", "i2"),  # in long form, which field the row holds, from 1; otherwise 0
                ("event", "i1"),
                ("stamped", "?"),
            ],
            align=True,
        )
        self.assets: list[str] = []
        self.places: list[str] = []  # for each file, such as "a.csv: line"
        self._codes: dict[str, int] = {}

    def code(self, asset: str) -> int:
        if asset not in self._codes:
            self._codes[asset] = len(self.assets)
            self.assets.append(asset)
        return self._codes[asset]

    def blank(self, lines: Array) -> Array:
        """Rows of the newest file, with nothing measured."""
        rows = np.zeros(len(lines), self.dtype)
        rows["file"], rows["line"], rows["age"], rows["values"] = len(self.places) - 1, lines, np.nan, np.nan
        return rows

    def rows(self, readings: Readings, lines: Array) -> Array:
        rows = self.blank(lines)
        rows["asset"] = list(map(self.code, readings.assets))
        for name in ("time", "values", "event", "age", "stamped"):
            rows[name] = getattr(readings, name)
        return rows

    def where(self, row: Array) -> str:
        return f"{self.places[row['file']]} {row['line']}"

    def readings(self, rows: Array) -> Readings:
        time, values, event, age, stamped, files, lines = (
            np.array(rows[name]) for name in ("time", "values", "event", "age", "stamped", "file", "line")
        )
        assets, places = list(map(self.assets.__getitem__, rows["asset"].tolist())), self.places
        return Readings(
            assets, time, values, event, age, stamped, lambda at: f"{places[files[at]]} {lines[at]}".encode()
        )

    def join(self, chunks: Iterable[Array]) -> Array:
        return np.concatenate([np.empty(0, self.dtype), *chunks])
