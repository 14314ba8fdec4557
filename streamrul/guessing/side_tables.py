"""Files that hold no readings: logs of events or codes, a table of assets, and life tables."""

import re
from collections.abc import Callable

import numpy as np

from streamrul.formats.cells import as_word, fold
from streamrul.guessing.cells import (
    FAILURE,
    MOST_LEVELS,
    REPLACEMENT,
    Numbers,
    events_line,
    levels_of,
    meanings_of,
)
from streamrul.guessing.clock import Clock, candidate_clocks
from streamrul.guessing.draft import Line
from streamrul.guessing.layout import long_form_in
from streamrul.guessing.names import suggests
from streamrul.guessing.sample import Sample
from streamrul.guessing.shape import Shape

_MAINTENANCE = re.compile(rf"maint|repair|service|work.?order|wartung|{REPLACEMENT.pattern}")
_CODES = re.compile(r"error|alarm|warning|alert|\bcode|fehler")
_CENSORED = re.compile(r"censor|suspen|surviv|running|alive|in.service|working|^[sc]$")
_FREE_TEXT = {f"*{word}*": "failure" for word in ("fail", "broke", "breakdown")}
_FREE_TEXT |= {f"*{word}*": "replacement" for word in ("replac", "renew", "chang")} | {"*": "none"}
_MOST_CODES = 50


class SideTable:
    def __init__(self, sample: Sample, stem: str, ids: set[str], is_alone: bool) -> None:
        """`ids` are the assets that other files are known to have."""
        self._sample, self._stem, self._is_alone = sample, fold(stem).replace("_", " "), is_alone
        self._numbers = Numbers(sample)
        self._free = dict(sample.columns)
        self._asset = self._find_asset(set(map(as_word, ids)))
        self._free.pop(self._asset or "", None)
        numbers = {name: own for name, own in self._numbers.items() if name in self._free}
        self._is_upkeep = bool(FAILURE.search(self._stem) or _MAINTENANCE.search(self._stem))
        # In a log of failures, a lone number is when they came, whatever its name.
        is_lone = self._is_upkeep and not is_alone and len(numbers) == 1
        clocks = [
            clock
            for clock in candidate_clocks(self._free, numbers)
            if clock.is_named or clock.is_stamped or is_lone
        ]
        self._clock = next(iter(clocks), None)
        self._measures = [
            name
            for name in numbers
            if not any(name in clock.columns for clock in clocks[:1]) and not suggests(name, "paperwork")
        ]

    def guess(self) -> Shape | None:
        """None where the file holds readings."""
        if long_form_in(list(self._sample.columns), self._numbers):
            return None
        guesses: list[Callable[[], Shape | None]] = [self._as_lives, self._as_assets, self._as_log]
        return next(filter(None, (guess() for guess in guesses[0 if self._sample.is_table else 2 :])), None)

    def _find_asset(self, ids: set[str]) -> str | None:
        def merit(name: str) -> tuple[bool, bool, bool]:
            own = set(map(as_word, levels_of(self._free[name])))
            is_known = 2 * len(own & ids) > len(own)
            is_named = suggests(name, "asset") and not suggests(name, "order")
            return is_known and is_named, is_known and name not in self._numbers, is_named

        best = max(self._free, key=merit)
        return best if any(merit(best)) else None

    @property
    def _lists_each_once(self) -> bool:
        return self._asset is not None and self._sample.columns[self._asset].drop_nulls().is_unique().all()

    def _begin(self, holds: str, why: str, clock: Clock | None) -> Shape:
        shape = Shape(
            holds, (clock.settings if clock else {}) | self._numbers.settings, is_table=self._sample.is_table
        )
        shape.own["holds"] = Line(holds, why, True)
        if self._asset:
            shape.map("asset", [self._asset], "" if fold(self._asset) == "asset" else "it names the machine")
            shape.ids = set(self._sample.columns[self._asset].drop_nulls())
        if clock:
            dates = sum(suggests(name, "time") for name in self._free) - len(clock.columns)
            shape.map("time", clock.columns, clock.doubt or ("one of several times" if dates > 0 else ""))
            for name in clock.columns:
                del self._free[name]
        return shape

    def _as_lives(self) -> Shape | None:
        if (self._asset and not self._lists_each_once) or (self._clock and self._clock.is_stamped):
            return None
        whole = [name for name in self._free if self._numbers.are_whole(name)]
        tallies = {name: "none" for name in whole if _CENSORED.search(fold(name))}
        tallies |= {name: "failure" for name in whole if FAILURE.search(fold(name))}
        if len(tallies) < 2 and all(np.nanmax(self._numbers[name]) <= 1 for name in tallies):
            tallies = {}  # a flag, which says how each life ended
        lengths = [name for name in self._free if name in self._numbers and name not in tallies]
        length = next((name for name in lengths if suggests(name, "duration")), None)
        count = next((name for name in whole if name != length and suggests(name, "count")), None)
        outcome, meanings = self._find_outcome({length, count, *tallies})
        others = [name for name in lengths if name not in (length, count, outcome)]
        is_censored = any(_CENSORED.search(fold(word)) for word in (outcome or "", *meanings))
        is_sure = len(tallies) > 1 or bool(outcome and (count or is_censored or self._asset))
        is_sure |= bool(tallies and not others)
        if length is None or not is_sure or (self._asset and not self._is_alone):
            return None
        clock = candidate_clocks({}, {length: self._numbers[length]}, allow_answers=True)[0]
        clock.doubt = "how long each lasted"
        shape = self._begin("lives", "a row tells how lives ended, not what was measured", clock)
        if tallies:
            shape.own["count"] = Line(tallies, "how many lives ended in each way", True)
        elif count:
            shape.own["count"] = Line(count, "how many lives the row stands for", True)
        if outcome and not tallies:
            shape.map("event", [outcome], "it says how a life ended")
            shape.settings |= events_line(meanings)
        self._add_attributes(shape, {count, outcome, *tallies})
        return shape

    def _find_outcome(self, taken: set[str | None]) -> tuple[str | None, dict[str, str]]:
        for name, cells in self._free.items():
            if name not in taken and cells.n_unique() <= MOST_LEVELS:
                flag = "event" if suggests(name, "event") and not _CENSORED.search(fold(name)) else name
                meanings = meanings_of(flag, cells) | {word: "failure" for word in "Ff" if word in cells}
                if "failure" in meanings.values():
                    return name, meanings
        return None, {}

    def _as_assets(self) -> Shape | None:
        fitted = self._clock if self._clock and suggests(self._clock.columns[0], "fitting") else None
        is_dated = (
            self._clock
            and not fitted
            and (self._clock.is_stamped or not self._clock.doubt or self._is_upkeep)
        )
        if self._is_alone or not self._lists_each_once or (is_dated and not suggests(self._stem, "list")):
            return None
        shape = self._begin("assets", "it lists each machine once", fitted)
        if fitted:
            shape.map("time", fitted.columns, "when it was fitted, which gives its age")
        self._add_attributes(shape, set())
        return shape

    def _add_attributes(self, shape: Shape, taken: set[str | None]) -> None:
        for name, cells in self._free.items():
            if name in taken or suggests(name, "paperwork"):
                continue
            if name in self._numbers and not suggests(name, "category"):
                shape.signals[name] = Line({"role": "condition"}, "a fact about the asset", True)
            elif 1 < len(levels := levels_of(cells)) <= min(MOST_LEVELS, max(len(cells) / 2, 2)):
                shape.categories[name] = Line(levels, "a fact about the asset", True)

    def _as_log(self) -> Shape | None:
        if self._clock is None:
            return None
        texts = [
            name for name in self._free if name not in self._clock.columns and name not in self._measures
        ]
        told = max(texts, key=self._share_of_endings, default=None)
        told = told if told and self._share_of_endings(told) > 0 else None
        is_named = not self._is_alone and any(
            words.search(self._stem) for words in (FAILURE, _MAINTENANCE, _CODES)
        )
        # "run_to_failure.csv" holds readings all the same: they have more numbers than words.
        is_entry = (told and self._share_of_endings(told) > 0.25) or (
            is_named and len(self._measures) < len(texts)
        )
        if (self._measures and not is_entry) or not (self._asset or told or is_named):
            return None
        code = next((name for name in texts if _CODES.search(fold(name)) or suggests(name, "code")), None)
        if (_CODES.search(self._stem) and texts) or (code and not told and not self._is_upkeep):
            return self._as_codes(code or texts[0])
        return self._as_events(told, [name for name in texts if name != told])

    def _share_of_endings(self, name: str) -> float:
        cells = self._free[name].head(2000)
        endings = [word for word, meaning in meanings_of(name, cells).items() if meaning != "none"]
        return (
            float(cells.is_in(endings).sum()) / len(cells) * (1.0 if cells.n_unique() <= MOST_LEVELS else 0.5)
        )

    def _as_codes(self, code: str) -> Shape:
        shape = self._begin("codes", "each row is a code that a machine gave", self._clock)
        shape.own["code"] = Line(code, "each of its codes is counted as a signal", True)
        shape.own["every"] = Line(1, "the period of the counts, in time_unit", True)
        counts = (
            self._free[code].drop_nulls().value_counts(name=" ").sort(" ", code, descending=[True, False])
        )
        codes = levels_of(counts[code].head(_MOST_CODES))
        shape.signals = {word: Line({}, "how often this code came", True) for word in codes}
        return shape

    def _as_events(self, told: str | None, texts: list[str]) -> Shape:
        names = " ".join(map(fold, self._free))
        shape = self._begin("events", "each row is an entry in a log", self._clock)
        if told:
            cells = self._free[told]
            shape.map("event", [told], "" if fold(told) == "event" else "it says what was done")
            is_prose = cells.n_unique() > MOST_LEVELS or cells.str.contains(r"(\S+\s+){3}").any()
            shape.settings |= events_line(_FREE_TEXT if is_prose else meanings_of(told, cells))
        else:
            is_failure = FAILURE.search(self._stem) or not _MAINTENANCE.search(f"{self._stem} {names}")
            shape.own["event"] = Line("failure" if is_failure else "replacement", "of every row", True)
        for name in texts:
            is_part = suggests(name, "component") or suggests(name, "mode")
            if is_part and not shape.parts and 0 < len(levels := levels_of(self._free[name])) <= MOST_LEVELS:
                shape.parts[name] = levels
        return shape
