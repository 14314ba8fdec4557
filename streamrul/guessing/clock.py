"""Which column is the time, and how it is spelled."""

import itertools
import re
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from streamrul.arrays import Array
from streamrul.config.inputs import SECONDS_PER_UNIT, InputSettings
from streamrul.formats.cells import BadValue
from streamrul.formats.files.column_parser import map_distinct
from streamrul.formats.files.columns import joined
from streamrul.formats.times import (
    PER_SECOND,
    TimeParser,
    day_order,
    epoch_format,
    looks_like_spreadsheet_dates,
    unit_in_name,
)
from streamrul.guessing.draft import Line
from streamrul.guessing.names import only_names_time, suggests, words_of

_CLOCK_TIME = r"^(1899-12-3. )?\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[aApP][mM])?$"
_LOGGERS_PATTERNS = (
    "%Y-%m-%d %H:%M:%S %f",
    "%Y-%m-%d %H:%M:%S:%f",
    "%Y-%m-%d_%H-%M-%S",
    "%Y-%m-%d-%H-%M-%S",
    "%Y.%m.%d.%H.%M.%S",
    "%Y%m%d_%H%M%S",
)
_RISING = "it keeps rising"
_ZONE = re.compile(r"(?i)(z|utc|gmt|:\d\d(\.\d+)? ?[+-]\d\d(:?\d\d)?)$")


@dataclass
class Clock:
    columns: list[str]
    times: Array  # NaN where a cell is not a time
    settings: dict[str, Line]
    doubt: str  # empty where its name or its dates leave none
    is_stamped: bool

    @property
    def is_named(self) -> bool:
        return suggests(self.columns[0], "time") or "until" in self.settings


def candidate_clocks(
    columns: dict[str, pl.Series], numbers: dict[str, Array], allow_answers: bool = False
) -> list[Clock]:
    """The likeliest first."""
    texts = {name: cells for name, cells in columns.items() if name not in numbers}
    hours = [name for name, cells in texts.items() if _share(cells.str.contains(_CLOCK_TIME)) > 0.9]
    clocks = []
    for name, cells in texts.items():
        is_date = hours and not cells.str.contains(r"[1-9]\d?:|:\d?[1-9]").any()
        parts = [name, hours[0]] if is_date else [name]
        if name not in hours and (
            clock := _of_dates(parts, joined("time", [cells, columns[hours[0]]]) if is_date else cells)
        ):
            clocks.append(clock)
    clocks += [
        _of_numbers(name, own)
        for name, own in numbers.items()
        if np.isfinite(own).mean() > 0.9 and (allow_answers or not suggests(name, "answer"))
    ]
    return sorted(clocks, key=_doubt)


def interval_in(clocks: list[Clock]) -> Clock | None:
    """The start of rows that each cover an interval, which often ends where the next begins."""
    starts, stops = (
        [clock for clock in clocks if suggests(clock.columns[0], kind)] for kind in ("start", "stop")
    )
    for start, stop in itertools.product(starts, stops):
        if (stop.times >= start.times).all() and (stop.times[:-1] == start.times[1:]).sum() > len(
            stop.times
        ) / 4:
            until = Line(stop.columns[0], "a row's event comes at the end of its interval", True)
            return replace(
                start, settings=start.settings | {"until": until}, doubt="where each row's interval starts"
            )
    return None


def _doubt(clock: Clock) -> tuple[bool, bool, bool, bool, int]:
    # Where names do not tell, a clock takes fewer different steps than a signal that also keeps rising.
    steps = 0 if clock.is_named else len(np.unique(np.diff(clock.times[:2000]).round(6)))
    return (
        clock.columns[0].casefold() != "time",
        bool(clock.doubt),
        not clock.is_named,
        not clock.is_stamped,
        steps,
    )


def unit_for(span_seconds: float) -> Line:
    shortest = {"d": 60, "h": 10, "min": 10}
    unit = next((unit for unit in shortest if span_seconds > shortest[unit] * SECONDS_PER_UNIT[unit]), "s")
    return Line(unit, "the unit of every RUL: s, min, h or d")


def _share(flags: pl.Series) -> float:
    return int(flags.sum()) / max(len(flags), 1)


def _of_dates(names: list[str], cells: pl.Series) -> Clock | None:
    clocks = (_spelled_as(pattern, names, cells) for pattern in (None, *_LOGGERS_PATTERNS))
    return next(filter(None, clocks), None)


def _spelled_as(pattern: str | None, names: list[str], cells: pl.Series) -> Clock | None:
    def read(texts: pl.Series, day_first: bool | None) -> Array:
        parser = TimeParser(InputSettings(day_first=day_first, time_format=pattern))

        def seconds(text: str | None, _: int) -> float:
            try:
                moment, stamped, _repeat = parser.parse(text)
            except BadValue:
                return np.nan
            return moment if stamped else np.nan

        return map_distinct(texts, seconds)

    head = cells.drop_nulls().head(50)
    if not len(head) or max(np.isfinite(read(head, order)).mean() for order in (True, False)) < 0.8:
        return None
    settings = {"time_format": Line(pattern, f"for times such as {head[0]}", True)} if pattern else {}
    order = None
    if not np.array_equal(read(cells.head(2000), True), read(cells.head(2000), False), equal_nan=True):
        known = next((order for order in map(day_order, cells.drop_nulls()) if order is not None), None)
        if known is None:
            # Days read as months spread a record over the whole year.
            spans = [np.nanmax(times) - np.nanmin(times) for times in (read(cells, True), read(cells, False))]
            order = bool(spans[0] <= spans[1])
        else:
            order = known
        settings["day_first"] = Line(order, f"in dates such as {head[0]}", guessed=known is None)
    times = read(cells, True if order is None else order)
    settings = {"time_unit": unit_for(np.nanmax(times) - np.nanmin(times))} | settings
    if not _ZONE.search(head[0]):
        settings["time_zone"] = Line(
            "UTC", "the times name no zone; for local time give one, as Europe/Berlin", True
        )
    return Clock(names, times, settings, "", True)


def _of_numbers(name: str, numbers: Array) -> Clock:
    finite, unit, named = numbers[np.isfinite(numbers)], unit_in_name(name), suggests(name, "time")
    epoch = epoch_format(finite.min())
    if epoch and epoch == epoch_format(finite.max()) and unit not in ("cycles", "steps"):
        line = Line(epoch, "the times have the size of epoch numbers", not named)
        settings = {"time_unit": unit_for(np.ptp(finite) / PER_SECOND[epoch]), "time_format": line}
        return Clock([name], numbers, settings, "" if named else _RISING, True)
    if looks_like_spreadsheet_dates(name, finite):
        line = Line("excel", 'the times look like spreadsheet dates; otherwise "number"', True)
        return Clock(
            [name],
            numbers,
            {"time_unit": unit_for(np.ptp(finite) * 86_400), "time_format": line},
            "" if named else _RISING,
            True,
        )
    counts = bool((finite == np.rint(finite)).all() and (np.diff(np.unique(finite)) == 1).all())
    guess = Line(
        "cycles" if counts or "cycle" in words_of(name) else "h",
        "what the times count: s, min, h, d or any word",
        True,
    )
    settings = {"time_unit": Line(unit, "from the column's name") if unit else guess}
    return Clock([name], numbers, settings, "" if only_names_time(name) else _RISING, False)
