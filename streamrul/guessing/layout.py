"""What each column of a sample of readings is for: asset, time, event, tag, category or signal."""

import re
from collections.abc import Sequence

import numpy as np
import polars as pl

from streamrul.arrays import Array
from streamrul.config.inputs import OWN_FIELDS, ROW_NUMBER
from streamrul.errors import InputError
from streamrul.formats.cells import fold, shown
from streamrul.formats.files.clocks import restarts
from streamrul.formats.files.finding import RUN
from streamrul.formats.files.marks import codes_in
from streamrul.formats.quality import marks_of
from streamrul.guessing.cells import MOST_LEVELS, Numbers, events_line, levels_of, meanings_of
from streamrul.guessing.clock import Clock, candidate_clocks, interval_in
from streamrul.guessing.draft import Line
from streamrul.guessing.names import only_names_time, suggests, words_of
from streamrul.guessing.sample import Sample
from streamrul.guessing.shape import Shape

_MOST_SIGNALS = 100
_SWITCH = re.compile(r"(?i)\b(stop(ped)?|off|idle|standby|false)\b")
_MOST_MARKS = 30  # a column with more distinct entries measures something
_ORDERLY, _STRICTLY_ORDERLY = (
    0.8,
    0.98,
)  # the share of steps that go one way: by a known clock, and by any other


def long_form_in(columns: Sequence[str], numbers: Numbers) -> tuple[str, str] | None:
    """The columns of the tag and of the value."""
    if set(columns) >= {"id", "v", "t"}:  # Kepware's IoT Gateway
        return "id", "v"
    values = [name for name in columns if suggests(" ".join(words_of(name)[-1:]), "value")]
    tags = [name for name in columns if name not in numbers and suggests(name, "tag")]
    if len(values) != 1 or not tags:
        return None
    tag = min(tags, key=lambda name: (suggests(name, "asset"), words_of(name) in (["name"], ["measurement"])))
    return None if suggests(tag, "asset") else (tag, values[0])


class Layout:
    def __init__(self, sample: Sample, files: pl.Series) -> None:
        """`files` numbers the file that each row is from."""
        self._sample, self._files = sample, files
        self._free = dict(sample.columns)
        self._numbers = Numbers(sample)
        self._shape = Shape("readings", dict(self._numbers.settings), is_table=sample.is_table)

    def guess(self) -> Shape:
        shape, columns = self._shape, self._sample.columns
        tag, value = long_form_in(list(columns), self._numbers) or (None, None)
        for name in (tag, value, "timestamp" if value == "v" else None):  # Kepware's is when it was sent
            self._free.pop(name or "", None)
        self._set_marks_aside(value)
        clock, asset = self._find_clock_and_asset([self._files, columns.get(tag or ""), self._find_parts()])
        self._use(clock, asset)
        self._find_events()
        if age := next((name for name in self._free if fold(name) == "age"), None):
            del self._free[age]
        self._find_categories(columns[asset] if asset else self._files)
        if tag is None or value is None:
            signals = [name for name in self._free if name in self._numbers]
            shape.settings |= self._numbers.missing([self._free[name] for name in signals])
        else:
            signals = self._read_tags(tag, value, asset is not None)
        if asset is None and "{asset}" not in str(shape.settings.get("long_form")):
            shape.settings["asset_id"] = self._name_the_asset(clock, is_long=tag is not None)
        if not signals:
            raise InputError("no column of numbers is left to be a signal")
        shape.signals = {name: Line({}) for name in signals[:_MOST_SIGNALS]}
        return shape

    def _use(self, clock: Clock, asset: str | None) -> None:
        shape = self._shape
        shape.settings = clock.settings | shape.settings
        if asset is not None:
            shape.map("asset", [asset], "" if fold(asset) == "asset" else "it tells the machines apart")
            shape.ids = set(self._free[asset].drop_nulls())
        if not self._sample.has_metric_time:
            shape.map("time", clock.columns, clock.doubt)
        if "until" in clock.settings and not clock.is_stamped:
            shape.map("age", clock.columns, "the time seems to count from when the asset was new")
        for name in (asset, *clock.columns, clock.settings.get("until", Line("")).value):
            self._free.pop(name or "", None)
        if self._sample.readings_path:
            shape.settings["readings_path"] = Line(
                self._sample.readings_path, "the list of readings in a message"
            )

    def _name_the_asset(self, clock: Clock, is_long: bool) -> Line:
        files = self._files.to_numpy()
        times = [own[np.isfinite(own)] for own in (clock.times[files == file] for file in np.unique(files))]
        if not clock.is_stamped and not is_long and any(map(restarts, times)):
            note = "no column names the machine, so each restart of the time begins another"
            return Line(f"{{file}}-{RUN}", note, True)
        spans = np.array(sorted((own.min(), own.max()) for own in times if len(own)))
        if len(spans) > 1 and (spans[1:, 0] >= spans[:-1, 1]).all():
            note = 'the files follow one another in time, as of one machine; "{file}" makes each its own'
            return Line("machine", note, True)
        return Line("{file}", "no column names the machine, so each file's name does", True)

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
                    self._shape.settings["quality"] = Line(codes, f"a {mark.name} of 0 means good", True)

    def _find_parts(self) -> pl.Series | None:
        if any(suggests(name, "asset") for name in self._free):
            for name, cells in self._free.items():
                if suggests(name, "component") and 1 < len(levels := levels_of(cells)) <= MOST_LEVELS:
                    self._shape.parts[name] = levels
                    return self._free.pop(name)
        return None

    def _find_clock_and_asset(self, series: list[pl.Series | None]) -> tuple[Clock, str | None]:
        """The pair under which each asset's time runs one way, with no moment given twice."""
        numbers = {name: own for name, own in self._numbers.items() if name in self._free}
        clocks = candidate_clocks(self._free, numbers)
        ids = [name for name in self._free if self._could_be_id(name, series[1])]
        ids.sort(key=lambda name: (fold(name) != "asset", not suggests(name, "asset"), name in numbers))
        named = [name for name in ids if suggests(name, "asset")]
        best: tuple[float, Clock, str | None] | None = None
        for clock in [interval] if (interval := interval_in(clocks)) else clocks:
            if best and clock.doubt:
                break
            choices = ids[:1] if ids and fold(ids[0]) == "asset" else [*named, None, *ids[len(named) :]]
            choices = [name for name in choices if name not in clock.columns]
            scores = [_orderliness(clock, [self._free.get(name or ""), *series]) for name in choices]
            # A few repeated or late rows are no reason to prefer a column further down the list.
            asset = next(
                name
                for name, score in zip(choices, scores, strict=True)
                if score >= max(scores) - (0.03 if name else 0.005 * (not clock.is_stamped))
            )
            if max(scores) > (_STRICTLY_ORDERLY if clock.doubt else _ORDERLY):
                return clock, asset
            if not clock.doubt and (best is None or max(scores) > best[0]):
                best = max(scores), clock, asset
        if best is not None:
            best[1].doubt = "but it often stands still or runs backwards; is the asset right?"
            return best[1:]
        if not self._sample.is_table:
            raise InputError("no field holds times: neither dates nor numbers that keep rising")
        unit = Line("cycles", "what a row stands for: s, min, h, d or any word", True)
        rows = np.arange(len(self._files)) - self._files.search_sorted(self._files, "left").to_numpy()
        doubt = "no column holds times, so each asset's rows are counted"
        for name in self._free:
            if only_names_time(name) and name not in numbers:
                example = shown(self._free[name].drop_nulls()[0])
                doubt = (
                    f"rows are counted, since {name} has times such as {example}, which need a time_format"
                )
        return Clock([ROW_NUMBER], rows, {"time_unit": unit}, doubt, False), next(iter(named), None)

    def _could_be_id(self, name: str, tags: pl.Series | None) -> bool:
        cells = self._free[name]
        if fold(name) == "asset":
            return True
        if cells.null_count() > 0.1 * len(cells) or cells.n_unique() > max(len(cells) / 2, 1):
            return False
        if tags is not None and words_of(name) in (
            ["unit"],
            ["units"],
        ):  # of measurement, if the tag decides it
            return pl.DataFrame({"tag": tags, "unit": cells}).n_unique() > tags.n_unique()
        return name not in self._numbers or self._numbers.are_whole(name)

    def _find_events(self) -> None:
        named = [
            name for name, cells in self._free.items() if suggests(name, "event") and cells.n_unique() <= 20
        ]
        for name in sorted(named, key=lambda name: (fold(name) != "event", len(words_of(name)))):
            cells, is_ours = self._free[name], fold(name) == "event"
            meanings = meanings_of(name, cells)
            endings = cells.is_in([word for word, meaning in meanings.items() if meaning != "none"]).sum()
            if is_ours or 0 < endings <= 0.25 * len(cells):
                del self._free[name]
                self._shape.map("event", [name], "" if is_ours else "it says when a life ends")
                self._shape.settings |= events_line(meanings)
                return

    def _find_categories(self, assets: pl.Series) -> None:
        """Words, or numbers under a name such as "material", that stay the same for an asset."""
        for name, cells in list(self._free.items()):
            if (
                name not in self._numbers
                and suggests(name, "state")
                and _SWITCH.search("|".join(levels_of(cells)))
            ):
                self._shape.categories[name] = Line(levels_of(cells)[:MOST_LEVELS], "it may show stops", True)
            elif (
                name not in self._numbers or suggests(name, "category")
            ) and cells.n_unique() <= MOST_LEVELS:
                pairs, levels = pl.DataFrame({"asset": assets, "level": cells}).drop_nulls(), levels_of(cells)
                if 1 < len(levels) <= assets.n_unique() / 2 and pairs.n_unique() == pairs["asset"].n_unique():
                    self._shape.categories[name] = Line(levels, "it stays the same for an asset", True)
                    del self._free[name]

    def _read_tags(self, tag: str, value: str, has_asset: bool) -> list[str]:
        tags, values = self._sample.columns[tag], self._sample.columns[value]
        is_number = np.isfinite(self._numbers.parse(values))
        numeric = tags.filter(is_number).drop_nulls().unique(maintain_order=True).to_list()
        self._shape.settings |= self._numbers.missing([values.filter(tags.is_in(numeric))])
        form, guessed = {"tag": tag, "value": value}, False
        for mark in "" if has_asset else "./\\:_-":
            for split in (str.rpartition, str.partition):
                parts = [split(name, mark) for name in numeric]
                assets, signals = ({part[at]: None for part in parts} for at in (0, 2))
                is_grid = len(signals) < len(numeric) or (len(assets) == 1 and mark in "./\\:")
                if not guessed and is_grid and all(map(all, parts)):
                    form["pattern"], numeric, guessed = f"{{asset}}{mark}{{signal}}", list(signals), True
                    self._shape.ids = set(assets)
        self._shape.settings["long_form"] = Line(form, "one value per row; its tag names the signal", guessed)
        return [name for name in numeric if fold(name) not in OWN_FIELDS]


def _orderliness(clock: Clock, keys: list[pl.Series | None]) -> float:
    """Only a known clock may run backwards, as in a file with the newest row first."""
    groups: list[Array] = [key.rank("dense").fill_null(0).to_numpy() for key in keys if key is not None]
    order = np.lexsort([np.arange(len(clock.times)), *groups])
    steps = np.diff(clock.times[order])
    for group in groups:
        steps[np.diff(group[order].astype(np.int64)) != 0] = np.nan
    steps = steps[np.isfinite(steps)]
    if not len(steps):
        return 0.0
    # Wear keeps rising too, but not by the same step each time.
    if (
        not clock.is_named
        and not clock.is_stamped
        and np.isclose(steps, np.median(steps), rtol=0.02).mean() < 0.5
    ):
        return 0.0
    return float(max((steps > 0).mean(), 0.0 if clock.doubt else (steps < 0).mean()))
