"""Readings on their way out of files: fixed-size records, so that they can be sorted and kept on disk."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from streamrul.arrays import Array
from streamrul.config.fleet import Fleet
from streamrul.formats.files.finding import Input
from streamrul.formats.files.source import notes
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
                ("until", "f8"),  # the end of the row's interval, where it has one
                ("count", "f8"),  # how many lives or codes the row stands for
                ("values", "f8", (len(fleet.signals),)),
                ("tag", "i2"),  # in long form, which field the row holds, from 1; otherwise 0
                ("event", "i1"),
                ("stamped", "?"),
            ],
            align=True,
        )
        self.assets: list[str] = []
        self.places: list[str] = []  # for each file, such as "a.csv: line"
        self.sources: list[Input] = []  # for each file
        self.codes: dict[str, int] = {}
        self.unwanted: set[str] = set()  # the assets that `where` rules out in a table of assets
        self.runs: Counter[str] = Counter()  # for an asset_id with {run}: how many there have been
        self._unknown_levels: set[tuple[str, str]] = set()

    def code(self, asset: str) -> int:
        if asset not in self.codes:
            self.codes[asset] = len(self.assets)
            self.assets.append(asset)
        return self.codes[asset]

    def meet_unknown_level(self, category: str, level: str) -> None:
        if (category, level) not in self._unknown_levels and len(self._unknown_levels) < 10:
            self._unknown_levels.add((category, level))
            notes.warning("the %r %r is not in `categories`, and is taken as unknown", category, level[:60])

    def begin(self, source: Input, place: str) -> None:
        self.sources.append(source)
        self.places.append(place)

    def blank(self, lines: Array) -> Array:
        """Rows of the newest file, with nothing measured."""
        rows = np.zeros(len(lines), self.dtype)
        rows["file"], rows["line"], rows["count"] = len(self.places) - 1, lines, 1
        rows["age"] = rows["until"] = rows["values"] = np.nan
        return rows

    def holds(self, rows: Array, kind: str) -> Array:
        """Which rows come from a source of this kind."""
        return np.array([source.holds == kind for source in self.sources], np.bool_)[rows["file"]]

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

    def file_name(self, file: int) -> str:
        return self.places[file].rpartition(": ")[0]

    def join(self, chunks: Iterable[Array]) -> Array:
        return np.concatenate([np.empty(0, self.dtype), *chunks])


def by_asset(rows: Array, order: Array | None = None) -> dict[int, Array]:
    """The positions of each asset's rows, as they come or in the given order."""
    order = np.arange(len(rows)) if order is None else order
    assets = rows["asset"][order]
    grouped = np.argsort(assets, kind="stable")
    codes, starts = np.unique(assets[grouped], return_index=True)
    return dict(zip(codes.tolist(), np.split(order[grouped], starts[1:]), strict=False))


def is_bare(rows: Array) -> Array:
    """Which rows hold an event and nothing else."""
    return np.asarray((rows["event"] != 0) & np.isnan(rows["values"]).all(axis=1) & np.isnan(rows["age"]))


def fill_in(rows: Array, constants: Array) -> None:
    """A bare event stays bare, since with a value it would begin a life."""
    values = rows["values"]
    np.copyto(values, constants, where=np.isnan(values) & ~is_bare(rows)[:, None])
