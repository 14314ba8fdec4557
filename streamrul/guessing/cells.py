"""What a sample's columns hold: numbers, ids, levels of a category, or words for events."""

import re

import numpy as np
import polars as pl

from streamrul.arrays import Array
from streamrul.formats.cells import as_word, fold, is_placeholder, parse_number
from streamrul.formats.files.column_parser import evident_decimal, map_distinct, strip_units
from streamrul.guessing.draft import Line, Lines
from streamrul.guessing.sample import Sample

MOST_LEVELS = 20
FAILURE = re.compile(
    r"fail|broke|breakdown|defe[ck]t|ausfall|fault|corrective|unplanned|unscheduled|dead|died"
)
REPLACEMENT = re.compile(
    r"replac|renew|overhaul|swap|chang|tausch|wechsel|prevent|planned|scheduled|install|^pm$"
)


class Numbers(dict[str, Array]):
    """The columns of numbers, with NaN for other cells. `settings` says how they are spelled."""

    def __init__(self, sample: Sample) -> None:
        self.settings: Lines = {}
        self._decimal = self._guess_decimal(sample) if sample.is_table else "."
        read = {name: self._as_numbers(cells) for name, cells in sample.columns.items()}
        super().__init__({name: numbers for name, numbers in read.items() if numbers is not None})

    def parse(self, cells: pl.Series) -> Array:
        cells = strip_units(cells)
        plain = (
            cells if self._decimal == "." else cells.str.replace(".", "?", literal=True).str.replace(",", ".")
        )
        numbers = plain.cast(pl.Float64, strict=False).to_numpy().copy()
        odd = np.flatnonzero(np.isnan(numbers) & cells.is_not_null().to_numpy())
        if len(odd):
            parsed = map_distinct(cells.gather(odd), lambda cell, _: parse_number(cell, self._decimal))
            numbers[odd] = parsed.astype(np.float64)
        return numbers

    def are_whole(self, name: str) -> bool:
        return name in self and bool(np.array_equal(self[name], np.rint(self[name]), equal_nan=True))

    def missing(self, columns: list[pl.Series]) -> Lines:
        words = sorted({word for cells in columns for word in _words_in(cells, self.parse(cells))})
        note = "found among numbers; taken as not measured"
        return {"missing": Line(words, note, True)} if 0 < len(words) <= 10 else {}

    def _guess_decimal(self, sample: Sample) -> str:
        columns = list(map(strip_units, sample.columns.values()))
        evident = evident_decimal(columns)
        if evident or not any(cells.str.contains(r"^[-+]?\d+,\d+$").any() for cells in columns):
            return evident or "."
        decimal = "." if sample.separator == "," else ","
        self.settings["decimal"] = Line(decimal, "a comma in a number may mark decimals or thousands", True)
        return decimal

    def _as_numbers(self, cells: pl.Series) -> Array | None:
        head = cells.drop_nulls().gather_every(max(cells.count() // 200, 1))
        if np.isnan(self.parse(head)).all():
            return None
        numbers = self.parse(cells)
        return numbers if len(_words_in(cells, numbers)) <= 0.2 * cells.count() else None


def _words_in(cells: pl.Series, numbers: Array) -> pl.Series:
    odd = cells.filter(np.isnan(numbers)).drop_nulls()
    return odd.filter(~map_distinct(odd, lambda cell, _: is_placeholder(cell))) if len(odd) else odd


def levels_of(cells: pl.Series) -> list[str]:
    """Its distinct entries, each in the first spelling found."""
    distinct = reversed(cells.drop_nulls().unique(maintain_order=True).head(1000).to_list())
    return sorted({as_word(cell): cell for cell in distinct if not is_placeholder(cell)}.values())


def meanings_of(name: str, cells: pl.Series) -> dict[str, str]:
    """What each entry of a column would mean as an event."""
    if re.search("censor|suspen|surviv", fold(name)):
        flags = {"0": "failure", "false": "failure", "no": "failure"}
    elif FAILURE.search(fold(name)) or fold(name) == "event":
        flags = {"1": "failure", "true": "failure", "yes": "failure"}
    else:
        flags = {}
    words = cells.drop_nulls().unique(maintain_order=True).to_list()
    return {word: flags.get(as_word(word)) or _meaning(fold(word)) for word in words}


def _meaning(word: str) -> str:
    if re.match(r"(no|not|non)\b", word) or re.search("inspect|check|lubric|clean", word):
        return "none"
    return (
        "failure" if FAILURE.search(word) else "replacement" if REPLACEMENT.search(word) else _mending(word)
    )


def _mending(word: str) -> str:
    return "recalibration" if "calib" in word else "repair" if re.search("repair|repara", word) else "none"


def events_line(meanings: dict[str, str]) -> Lines:
    unknown = {word: meaning for word, meaning in meanings.items() if fold(word).rstrip(".") != meaning}
    return (
        {"events": Line(unknown, "each is failure, replacement, repair, recalibration or none", True)}
        if unknown
        else {}
    )
