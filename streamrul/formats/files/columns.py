"""Which of a table's columns hold which of our fields, and what to say where one is missing."""

import difflib
import re
from collections.abc import Sequence

import polars as pl

from streamrul.config.inputs import OWN_FIELDS, ROW_NUMBER, SECONDS_PER_UNIT, LongForm
from streamrul.errors import InputError
from streamrul.formats.cells import JOINERS, fold, listed
from streamrul.formats.files.column_parser import as_text
from streamrul.formats.files.finding import Input
from streamrul.formats.files.raw_table import Chunk
from streamrul.formats.times import unit_in_name

# The space keeps these apart from any signal's name. The last two are followed by a column's name.
TAG, VALUE, UNTIL, COUNT, WHERE = " tag", " value", " until", " count ", " where "
_USUAL_NAMES = {
    "time": ("timestamp", "datetime", "date", "ts", "cycle", "hours", "zeit"),
    "asset": ("unit", "id", "machine", "equipment", "device", "name"),
}


class Columns:
    def __init__(self, given: Input, header: Sequence[str]) -> None:
        self.header, self._given, self._fleet = header, given, given.fleet
        self._folded = {fold(name): at for at, name in reversed(list(enumerate(header)))}
        self.places = self._locate()
        """The columns of each of our fields that the header has."""

    @property
    def has_signals(self) -> bool:
        return bool(self.places.keys() & {*self._fleet.sensors, TAG})

    @property
    def is_header(self) -> bool:
        """Whether the row that it was made from names enough of our fields to be the header."""
        return not self._lacking()

    def _find(self, names: Sequence[str]) -> list[int]:
        if not all(fold(name) in self._folded for name in names):
            return []
        return [
            self.header.index(name) if name in self.header else self._folded[fold(name)] for name in names
        ]

    def _locate(self) -> dict[str, list[int]]:
        fleet, source = self._fleet, self._given.source
        names = {
            "events": ["asset", "time", "event"],
            "codes": ["asset", "time"],
            "assets": ["asset", *fleet.signals, *({"time", "age"} & source.fields.keys())],
        }.get(source.holds, [*OWN_FIELDS, *fleet.signals])
        wanted = {name: fleet.spellings(name) for name in names if not (name == "event" and source.event)}
        wanted |= {WHERE + field: [[field]] for field in fleet.where}
        wanted |= {COUNT + column: [[column]] for column in self._counts()}
        if source.code:
            wanted[TAG] = [[source.code]]
        if source.holds == "readings" and fleet.until:
            wanted[UNTIL] = [[fleet.until]]
        if fleet.fields.get("time") == ROW_NUMBER:
            wanted.pop("time", None)
        located = {name: next(filter(None, map(self._find, options)), []) for name, options in wanted.items()}
        found = {name: places for name, places in located.items() if places}
        form = fleet.long_form or LongForm()
        is_long = source.holds == "readings" and self._find([form.tag, form.value])
        if is_long and (fleet.long_form or not found.keys() & fleet.sensors):
            found = {name: places for name, places in found.items() if name not in fleet.sensors}
            found |= {TAG: self._find([form.tag]), VALUE: self._find([form.value])}
        return found

    def _counts(self) -> list[str]:
        count = self._given.source.count
        return [count] if isinstance(count, str) else list(count or ())

    def _lacking(self) -> list[str]:
        """The first need that the header does not meet: any one of these fields would do."""
        fleet, source = self._fleet, self._given.source
        needs = [[COUNT + column] for column in self._counts()]
        if source.holds == "readings" and fleet.sensors and not self.places.keys() & {TAG, "event"}:
            needs.append(fleet.sensors)
        if source.holds == "codes":
            needs.append([TAG])
        if source.holds == "events" and not source.event:
            needs.append(["event"])
        if source.holds == "assets":
            needs.append(["asset"])
        elif fleet.fields.get("time") != ROW_NUMBER:
            needs.append(["time"])
        return next((names for names in needs if not self.places.keys() & names), [])

    def check(self, where: str) -> None:
        fleet, header, found = self._fleet, self.header, self.places
        if lacking := self._lacking():
            advice = {"event": '. If every row is one, set event = "failure" or "replacement"'}
            advice["time"] = f'. To count rows, set fields.time = "{ROW_NUMBER}"'
            raise self.refusal(where, lacking, advice.get(lacking[0], ""))
        in_tags = TAG in found and fleet.long_form is not None and "{asset}" in fleet.long_form.pattern
        if "asset" not in found and fleet.asset_id is None and not in_tags and self._given.holds != "lives":
            raise self.refusal(where, ["asset"], ". For a file of one asset, set asset_id")
        for at in (at for places in found.values() for at in places):
            if header.count(header[at]) > 1:
                raise InputError(f"{where}: two columns are called {header[at]!r}")
        time_name = header[found["time"][0]] if "time" in found else ""
        unit = unit_in_name(time_name)
        if unit in SECONDS_PER_UNIT and unit != fleet.time_unit and not fleet.time_format:
            raise InputError(
                f"{where}: the column {time_name!r} is not in time_unit {fleet.time_unit!r}; "
                f'set time_unit = "{unit}"'
            )

    def refusal(self, where: str, names: Sequence[str], otherwise: str = "") -> InputError:
        """For a table with no column for any of these fields."""
        if names[0] == TAG or names[0].startswith(COUNT):
            column = self._given.source.code if names[0] == TAG else names[0].removeprefix(COUNT)
            return InputError(f"{where}: no column {column!r}; its columns are {listed(self.header)}")
        used = {at for places in self.places.values() for at in places}
        unused = [name for at, name in enumerate(self.header[:1000]) if at not in used]
        theirs = {name: str(self._fleet.fields.get(name, name)) for name in names}
        near = ((name, _nearest_column(name, theirs[name], unused)) for name in names)
        hints = (
            f'did you mean {column!r}? Then set fields.{name} = "{column}"' for name, column in near if column
        )
        hint = next(hints, f"its columns are {listed(self.header)}; map yours in `fields`")
        if names[0] in self._fleet.sensors and not self._given.is_declared:
            otherwise = ". If it is a log or a list of assets, describe it in `sources`"
        wanted = " or ".join(map(repr, list(theirs.values())[:12]))
        return InputError(f"{where}: no column {wanted}; {hint}{otherwise}")

    def select(self, chunk: Chunk) -> dict[str, pl.Series]:
        columns = {}
        for name, places in self.places.items():
            parts = [chunk.columns[at] for at in places]
            if len(parts) > 1:
                columns[name] = joined(name, parts)
            else:
                typed = parts[0].dtype.is_numeric() or parts[0].dtype.is_temporal()
                columns[name] = parts[0] if typed and name != TAG else as_text(parts[0])
        return columns


def _nearest_column(ours: str, name: str, header: Sequence[str]) -> str | None:
    bare = {re.sub(r"\s*[(\[].*", "", fold(column)): column for column in reversed(header) if column}
    near = [*difflib.get_close_matches(fold(name), bare, n=1, cutoff=0.6), *_USUAL_NAMES.get(ours, ())]
    near += [column for column in bare if len(name) > 1 and fold(name) in column]
    return next((bare[column] for column in near if column in bare), None)


def joined(name: str, parts: Sequence[pl.Series]) -> pl.Series:
    texts = [as_text(part) for part in parts]
    if name != "time":
        return pl.select(pl.concat_str(texts, separator=JOINERS[name])).to_series()
    # A workbook gives a date alone as its midnight, and a time alone as on its first day.
    day = texts[0].str.replace(r" 00:00:00(\.0+)?$", "")
    hours = [text.str.replace("^1899-12-3. ", "") for text in texts[1:]]
    whole = pl.select(pl.concat_str([day, *hours], separator=JOINERS[name], ignore_nulls=True)).to_series()
    return whole.set(day.is_null(), None)
