"""What each column of a sample is for: asset, time, event, tag or signal."""

import re
from collections.abc import Sequence

import numpy as np
import polars as pl

from streamrul.arrays import Array
from streamrul.config.inputs import OWN_FIELDS
from streamrul.errors import InputError
from streamrul.formats.cells import fold, is_placeholder, parse_number
from streamrul.formats.files.column_parser import evident_decimal, map_distinct
from streamrul.formats.files.marks import codes_in
from streamrul.formats.quality import marks_of
from streamrul.guessing.clock import Clock, candidate_clocks
from streamrul.guessing.draft import Draft, Line
from streamrul.guessing.names import short_name, suggests, words_of
from streamrul.guessing.sample import Sample

_MOST_SIGNALS = 100
_MOST_MARKS = 30  # a column with more distinct entries measures something
_FAILURE = re.compile(r"fail|broke|breakdown|defe[ck]t|ausfall|fault|^(1|1\.0|true|yes)$")
_REPLACEMENT = re.compile(r"replac|renew|overhaul|swap|chang|tausch|wechsel")


class Layout:
    """Fills in a draft's settings and fields, and lists every signal as a symptom."""

    def __init__(self, sample: Sample, draft: Draft, stem: str) -> None:
        self._sample, self._draft, self._stem = sample, draft, stem
        self._free = dict(sample.columns)
        self._decimal = self._guess_decimal()
        self._numbers = {
            name: numbers
            for name, cells in self._free.items()
            if (numbers := self._as_numbers(cells)) is not None
        }

    def guess(self) -> None:
        draft = self._draft
        tag, value = self._find_long_form()
        self._set_marks_aside(value)
        clock, asset = self._find_clock_and_asset(None if tag is None else self._sample.columns[tag])
        draft.settings = clock.settings | draft.settings
        if asset is not None:
            self._map("asset", [asset], "it tells the machines apart")
        if not self._sample.has_metric_time:
            self._map("time", clock.columns, "" if clock.is_named or clock.is_stamped else "it keeps rising")
        for name in (asset, *clock.columns):
            self._free.pop(name or "", None)
        if self._sample.readings_path:
            draft.settings["readings_path"] = Line(
                self._sample.readings_path, "the list of readings in a message"
            )
        self._find_events()
        if age := next((name for name in self._free if fold(name) == "age"), None):
            del self._free[age]
        if tag is None or value is None:
            signals = [name for name in self._free if name in self._numbers]
            self._note_missing([self._free[name] for name in signals])
            has_asset = asset is not None
        else:
            signals, has_asset = self._read_tags(tag, value, asset is not None)
        if not has_asset:
            note = 'no column names the machine; "{file}" takes each file\'s name'
            draft.settings["asset_id"] = Line(self._stem, note, True)
        if not signals:
            raise InputError("no column of numbers is left to be a signal")
        for theirs in signals[:_MOST_SIGNALS]:
            ours = short_name(
                theirs, {*OWN_FIELDS, *draft.signals, *set(map(fold, signals)) - {fold(theirs)}}
            )
            draft.signals[ours] = Line({})
            self._map(ours, [theirs])

    def _map(self, ours: str, theirs: list[str], doubt: str = "") -> None:
        if theirs != [ours] and not (self._sample.is_table and list(map(fold, theirs)) == [ours]):
            self._draft.fields[ours] = Line(theirs[0] if len(theirs) == 1 else theirs, doubt, bool(doubt))

    def _guess_decimal(self) -> str:
        if not self._sample.is_table:
            return "."
        columns = list(self._free.values())
        evident = evident_decimal(columns)
        if evident or not any(cells.str.contains(r"^[-+]?\d+,\d+$").any() for cells in columns):
            return evident or "."
        decimal = "." if self._sample.separator == "," else ","
        self._draft.settings["decimal"] = Line(
            decimal, "a comma in a number may mark decimals or thousands", True
        )
        return decimal

    def _parse(self, cells: pl.Series) -> Array:
        plain = (
            cells if self._decimal == "." else cells.str.replace(".", "?", literal=True).str.replace(",", ".")
        )
        numbers = plain.cast(pl.Float64, strict=False).to_numpy().copy()
        odd = np.flatnonzero(np.isnan(numbers) & cells.is_not_null().to_numpy())
        if len(odd):
            numbers[odd] = map_distinct(
                cells.gather(odd), lambda cell, _: _or_nan(parse_number(cell, self._decimal))
            )
        return numbers

    def _as_numbers(self, cells: pl.Series) -> Array | None:
        head = cells.drop_nulls().gather_every(max(cells.count() // 200, 1))
        if np.isnan(self._parse(head)).all():
            return None
        numbers = self._parse(cells)
        return numbers if len(self._words_in(cells, numbers)) <= 0.2 * cells.count() else None

    def _words_in(self, cells: pl.Series, numbers: Array) -> pl.Series:
        odd = cells.filter(np.isnan(numbers)).drop_nulls()
        return odd.filter(~map_distinct(odd, lambda cell, _: is_placeholder(cell))) if len(odd) else odd

    def _note_missing(self, columns: list[pl.Series]) -> None:
        words = sorted({word for cells in columns for word in self._words_in(cells, self._parse(cells))})
        if 0 < len(words) <= 10:
            self._draft.settings["missing"] = Line(words, "found among numbers; taken as not measured", True)

    def _set_marks_aside(self, long_value: str | None) -> None:
        """A column of quality codes is no signal, asset or event."""
        columns = self._sample.columns
        for value in [long_value] if long_value else list(self._numbers)[:_MOST_SIGNALS]:
            for mark in marks_of(value, list(self._free), is_alone=bool(long_value)):
                cells = self._free[mark.name]
                codes = codes_in(cells, columns[value]) if mark.kind == "quality" else None
                if not mark.is_plain or codes == "none" or cells.n_unique() > _MOST_MARKS:
                    continue
                del self._free[mark.name]
                if codes == "opc_ua":
                    self._draft.settings["quality"] = Line(codes, f"a {mark.name} of 0 means good", True)

    def _find_long_form(self) -> tuple[str | None, str | None]:
        if self._free.keys() >= {"id", "v", "t"}:  # Kepware's IoT Gateway
            del self._free["id"], self._free["v"]
            self._free.pop("timestamp", None)  # when it was sent
            return "id", "v"
        values = [name for name in self._free if suggests(" ".join(words_of(name)[-1:]), "value")]
        tags = [name for name in self._free if name not in self._numbers and suggests(name, "tag")]
        if len(values) != 1 or not tags:
            return None, None
        tag = min(
            tags, key=lambda name: (suggests(name, "asset"), words_of(name) in (["name"], ["measurement"]))
        )
        if suggests(tag, "asset"):
            return None, None
        del self._free[tag], self._free[values[0]]
        return tag, values[0]

    def _find_clock_and_asset(self, tags: pl.Series | None) -> tuple[Clock, str | None]:
        """The pair under which each asset's time runs one way, with no moment given twice."""
        numbers = {name: own for name, own in self._numbers.items() if name in self._free}
        clocks = candidate_clocks(self._free, numbers)
        ids = [name for name in self._free if self._could_be_id(name, tags)]
        ids.sort(key=lambda name: (fold(name) != "asset", not suggests(name, "asset"), name in numbers))
        best: tuple[float, Clock, str | None] | None = None
        for clock in clocks:
            is_sure = clock.is_named or clock.is_stamped
            if best and not is_sure:
                break
            others = [name for name in ids if name not in clock.columns]
            named = [name for name in others if suggests(name, "asset")]
            choices: Sequence[str | None] = (
                named[:1] if named and fold(named[0]) == "asset" else [*named, None, *others[len(named) :]]
            )
            scores = [self._orderliness(clock.times, [self._free.get(name or ""), tags]) for name in choices]
            # A few repeated or late rows are no reason to prefer a column further down the list.
            asset = next(
                name
                for name, score in zip(choices, scores, strict=True)
                if score >= max(scores) - (0.03 if name else 0)
            )
            if max(scores) > (0.8 if is_sure else 0.98):
                return clock, asset
            if is_sure and (best is None or max(scores) > best[0]):
                best = max(scores), clock, asset
        if best is None:
            raise InputError("no column holds times: neither dates nor numbers that keep rising")
        return best[1:]

    def _could_be_id(self, name: str, tags: pl.Series | None) -> bool:
        cells, numbers = self._free[name], self._numbers.get(name)
        if fold(name) == "asset":
            return True
        if cells.null_count() > 0.1 * len(cells) or cells.n_unique() > max(len(cells) / 2, 1):
            return False
        if tags is not None and words_of(name) in (
            ["unit"],
            ["units"],
        ):  # of measurement, where the tag decides it
            return pl.DataFrame({"tag": tags, "unit": cells}).n_unique() > tags.n_unique()
        return numbers is None or bool(np.array_equal(numbers, np.rint(numbers), equal_nan=True))

    @staticmethod
    def _orderliness(times: Array, keys: list[pl.Series | None]) -> float:
        groups = [key.rank("dense").fill_null(0).to_numpy() for key in keys if key is not None]
        order = np.lexsort([np.arange(len(times)), *groups])
        steps = np.diff(times[order])
        for group in groups:
            steps[np.diff(group[order].astype(np.int64)) != 0] = np.nan
        steps = steps[np.isfinite(steps)]
        return float(max((steps > 0).mean(), (steps < 0).mean())) if len(steps) else 0.0

    def _find_events(self) -> None:
        named = [
            name for name, cells in self._free.items() if suggests(name, "event") and cells.n_unique() <= 20
        ]
        for name in sorted(named, key=lambda name: fold(name) != "event"):
            cells, is_ours = self._free[name], fold(name) == "event"
            is_flag = bool(_FAILURE.search(fold(name)))
            meanings = {
                word: _meaning(word, is_flag) for word in cells.drop_nulls().unique(maintain_order=True)
            }
            endings = cells.is_in([word for word, meaning in meanings.items() if meaning != "none"]).sum()
            if is_ours or 0 < endings <= 0.25 * len(cells):
                del self._free[name]
                self._map("event", [name], "it says when a life ends")
                unknown = {
                    word: meaning for word, meaning in meanings.items() if fold(word).rstrip(".") != meaning
                }
                if unknown:
                    self._draft.settings["events"] = Line(
                        unknown, "each is failure, replacement or none", True
                    )
                return

    def _read_tags(self, tag: str, value: str, has_asset: bool) -> tuple[list[str], bool]:
        tags, values = self._sample.columns[tag], self._sample.columns[value]
        numeric = (
            tags.filter(np.isfinite(self._parse(values))).drop_nulls().unique(maintain_order=True).to_list()
        )
        self._note_missing([values.filter(tags.is_in(numeric))])
        form, guessed = {"tag": tag, "value": value}, False
        for mark in "" if has_asset else "./\\:_-":
            for split in (str.rpartition, str.partition):
                parts = [split(name, mark) for name in numeric]
                assets, signals = ({part[at]: None for part in parts} for at in (0, 2))
                is_grid = len(signals) < len(numeric) or (len(assets) == 1 and mark in "./\\:")
                if not guessed and is_grid and all(map(all, parts)):
                    form["pattern"], numeric, guessed = f"{{asset}}{mark}{{signal}}", list(signals), True
        self._draft.settings["long_form"] = Line(form, "one value per row; its tag names the signal", guessed)
        return [name for name in numeric if fold(name) not in OWN_FIELDS], has_asset or guessed


def _or_nan(number: float | None) -> float:
    return np.nan if number is None else number


def _meaning(word: str, is_flag: bool) -> str:
    word = fold(word)
    if re.match(r"(no|not|non)\b", word):
        return "none"
    if _FAILURE.search(word) and (is_flag or not re.fullmatch(r"[\d.]+|true|yes", word)):
        return "failure"
    return "replacement" if _REPLACEMENT.search(word) else "none"
