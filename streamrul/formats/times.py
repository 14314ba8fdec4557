"""Times as people and machines write them, to numbers in a fleet's unit.

Every timestamp goes through whole microseconds, so each spelling of an instant gives the same float.
"""

import re
from datetime import UTC, date, datetime, timedelta, timezone
from itertools import repeat
from operator import attrgetter, itemgetter, sub
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from streamrul.arrays import Array
from streamrul.config.inputs import SECONDS_PER_UNIT, InputSettings
from streamrul.formats.cells import BadValue, fold, parse_number, shown

PER_SECOND = {"epoch_s": 1.0, "epoch_ms": 1e3, "epoch_us": 1e6, "epoch_ns": 1e9}
FIRST_SECOND, LAST_SECOND = -62_135_596_800.0, 253_402_300_799.0  # of the years 1 to 9999
_EPOCH_LIKE = (6e8, 4.2e9)  # seconds: the years 1989 to 2103
# A count from 1970 in the wrong unit is off by a factor of ten or more, which puts today in 1975 or in 2530.
_PLAUSIBLE = (315_532_800.0, 7_258_118_400.0)  # seconds: the years 1980 to 2199
_PLAUSIBLE_EXCEL = (3654, 109_575)  # days: the years 1910 to 2199
_UNITS_PER_SECOND = [10.0**power for power in range(-1, 10)]  # all that Telegraf has, from 10 s to 1 ns
_LARGEST_TIME = 1e30
_UNIX_DAY_0 = datetime(1970, 1, 1)
_EXCEL_DAY_0 = datetime(1899, 12, 30)
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {
    name[:length]: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for length in (3, 4, 9)
}
_UNIT_WORDS = {
    "s": "s sec secs second seconds",
    "min": "min mins minute minutes",
    "h": "h hr hrs hour hours",
    "d": "d day days",
    "cycles": "cycle cycles",
    "steps": "step steps",
}
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?P<a>\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?(?P<mark>\. |[-/. 年])"
    r"(?P<b>\d{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?(?:[.,] |[-/. 月])(?P<c>\d{4}|\d{1,2})日?"
    r"(?:(?:, |[ t_])(?P<hour>\d{1,2})[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d)(?:[.,](?P<part>\d+))?)?"
    r" ?(?P<half>[ap]m)? ?(?P<utc>z|utc|gmt)? ?(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?)?",
    re.ASCII,
)
_END_OF_DAY = re.compile(r"(?<=[ Tt_])24(?=:00(?::00(?:[.,]0++)?)?(?![\d:.,]))")

Time = tuple[float, bool, float]
"""The time in the fleet's unit, whether it was a timestamp, and how much later it would be if it lay in the
second pass through an hour that the end of summer time repeats (otherwise 0)."""


class EpochSeconds(float):
    """A time that its format defines as counted from the Unix epoch."""


class Duration(float):
    """Seconds that its format defines as a length of time."""


def without_zone(seconds: float) -> str | EpochSeconds:
    """What a wall clock showed, from its count since 1970. An implausible count stays one, to be refused."""
    if not _PLAUSIBLE[0] <= seconds < _PLAUSIBLE[1]:
        return EpochSeconds(seconds)
    return (_UNIX_DAY_0 + timedelta(seconds=seconds)).isoformat()


def in_any_unit(number: float) -> EpochSeconds | None:
    """The date of our era that this counts in some power of ten of a second. At most one of them fits."""
    low, high = _EPOCH_LIKE
    fitting = (number / scale for scale in _UNITS_PER_SECOND if low <= number / scale < high)
    return next(map(EpochSeconds, fitting), None)


def epoch_format(number: float) -> str | None:
    """The precision in which this number would be a date of our era."""
    low, high = _EPOCH_LIKE
    return next((name for name, scale in PER_SECOND.items() if low <= number / scale < high), None)


def day_order(text: str) -> bool | None:
    """True where a date can only have its day first, False where only its month."""
    match = _DATE.fullmatch(fold(text[:100]))
    if not match or not (match["a"] + match["b"]).isdigit() or len(match["a"]) > 2:
        return None
    return True if int(match["a"]) > 12 else False if int(match["b"]) > 12 else None


class TimeParser:
    def __init__(self, settings: InputSettings) -> None:
        self.day_first = settings.day_first
        self._unit = settings.time_unit
        self._seconds = SECONDS_PER_UNIT.get(settings.time_unit)
        self._format = settings.time_format
        self._pattern = self._format if self._format and "%" in self._format else None
        self._zone = UTC if settings.time_zone == "UTC" else ZoneInfo(settings.time_zone)
        self._largest_plain = _LARGEST_TIME  # from here on, a number needs `time_format` to say what it is
        if self._seconds and not self._format:
            self._largest_plain = _EPOCH_LIKE[1 if self._unit == "s" else 0]

    def numbers(self, numbers: Array) -> tuple[Array, bool]:
        """Many numbers at once, and whether they are timestamps. NaN where `parse` must have a look."""
        if self._format in PER_SECOND:
            scale = PER_SECOND[self._format]
            seconds = _whole_microseconds(np.clip(numbers, -_LARGEST_TIME, _LARGEST_TIME), scale)
            usual = (seconds >= _EPOCH_LIKE[0]) & (seconds < _EPOCH_LIKE[1])
            return np.where(usual, seconds / self.unit_seconds(), np.nan), True
        if self._pattern or self._format == "excel":
            return np.full(len(numbers), np.nan), True
        return np.where(np.abs(numbers) < self._largest_plain, numbers, np.nan), False

    def instants(self, seconds: Array) -> Array:
        """Many `EpochSeconds` at once. NaN where `parse` must have a look."""
        plausible = np.where((seconds >= _PLAUSIBLE[0]) & (seconds < _PLAUSIBLE[1]), seconds, np.nan)
        return _whole_microseconds(plausible, 1.0) / (self._seconds or np.nan)

    def iso_timestamps(self, texts: list[str]) -> Array:
        """Many at once, where all are plain ISO 8601. NaN where `parse` must have a look."""
        try:
            # Every ISO date with a dash in fifth place is one that no number or other spelling could be.
            if self._seconds and not self._pattern and set(map(itemgetter(4), texts)) == {"-"}:
                moments = list(map(datetime.fromisoformat, texts))
                zones = set(map(attrgetter("tzinfo"), moments))
                if zones == {None} and self._zone is UTC:
                    spans = map(sub, moments, repeat(_UNIX_DAY_0))
                    return np.fromiter(map(timedelta.total_seconds, spans), np.float64) / self._seconds
                if None not in zones:
                    return np.fromiter(map(datetime.timestamp, moments), np.float64) / self._seconds
        except (ValueError, IndexError):
            pass
        return np.full(len(texts), np.nan)

    def parse(self, value: Any, decimal: str = ".") -> Time:
        if type(value) is str:
            return self._text(value, decimal)
        if type(value) is EpochSeconds:
            advice = "its producer has the wrong unit or never set it; see fields.time and time_format"
            return self._epoch(value, 1.0, advice)
        if type(value) is Duration:
            return value / self.unit_seconds(), False, 0.0
        if type(value) in (int, float):
            return self._number(value)
        raise BadValue("bad_time", f"the time is {shown(value)}, not a number or a timestamp")

    def _number(self, number: float) -> Time:
        if not abs(number) < _LARGEST_TIME:
            raise BadValue("bad_time", f"the time {shown(number)} is out of range")
        if self._pattern:
            return self._text(str(int(number) if number == int(number) else number), ".")
        if self._format == "excel":
            if not _PLAUSIBLE_EXCEL[0] <= number < _PLAUSIBLE_EXCEL[1]:
                raise BadValue(
                    "bad_time",
                    f"the time {shown(number)} is not a spreadsheet date from 1910 to 2199; see time_format",
                )
            return self._moment(_EXCEL_DAY_0 + timedelta(milliseconds=round(number * 86_400_000)))
        likely = epoch_format(number) if self._seconds and self._format != "number" else None
        if likely and likely != (self._format or f"epoch_{self._unit}"):
            raise BadValue(
                "bad_time",
                f"the time {number:.0f} looks like an epoch number but would be read as "
                f'{self._format or repr(self._unit)}; set time_format = "{likely}"',
            )
        if self._format in PER_SECOND:
            advice = f'check time_format = "{self._format}"; times since some start of your own need none'
            return self._epoch(float(number), PER_SECOND[self._format], advice)
        if abs(number) >= self._largest_plain:
            raise BadValue(
                "bad_time",
                f"the time {number:.0f} is too large to be in {self._unit!r}, and is no epoch number; give "
                'time_format a pattern such as "%Y%m%d%H%M", or set time_format = "number" if it is right',
            )
        return float(number), False, 0.0

    def _epoch(self, number: float, scale: float, advice: str) -> Time:
        if not _PLAUSIBLE[0] <= number / scale < _PLAUSIBLE[1]:
            when = f"{number / scale:.6g} seconds from 1970"
            raise BadValue("bad_time", f"the time, {when}, is outside the years 1980 to 2199: {advice}")
        return float(_whole_microseconds(number, scale)) / self.unit_seconds(), True, 0.0

    def _text(self, text: str, decimal: str) -> Time:
        if "24:00" in text and (midnight := _END_OF_DAY.sub("00", text)) != text:
            moment = self._date(midnight, decimal)
            if isinstance(moment, datetime) and moment.date() < date.max:
                return self._moment(moment + timedelta(days=1))
        moment = self._date(text, decimal)
        return self._moment(moment) if isinstance(moment, datetime) else self._number(moment)

    def _date(self, text: str, decimal: str) -> datetime | float:
        """Or the number that the text spells."""
        if self._pattern:
            try:
                return datetime.strptime(text.strip(), self._pattern)
            except (ValueError, re.error):
                pass  # messages may well be in ISO 8601 where the history is not
        if text[4:5] == "-":
            try:
                return datetime.fromisoformat(text)
            except ValueError:
                pass
        if self._pattern:
            raise BadValue("bad_time", f"the time {shown(text)} does not fit time_format {self._pattern!r}")
        match = _DATE.fullmatch(fold(text)) if len(text) < 100 else None
        if match:
            return self._spelled_out(match, text)
        number = parse_number(text, decimal)
        if number is not None:
            return number
        try:
            return datetime.fromisoformat(text.strip())
        except ValueError:
            raise BadValue(
                "bad_time",
                f"the time {shown(text)} is not a number or a known spelling of a date; "
                'give time_format a pattern such as "%d.%m.%Y %H:%M"',
            ) from None

    def _spelled_out(self, match: re.Match[str], text: str) -> datetime:
        first, second, third = match["a"], match["b"], match["c"]
        if first.isalpha():
            month, day, year = first, second, third
        elif len(first) > 2:
            year, month, day = first, second, third
        elif second.isalpha() or self.day_first or (self.day_first is None and "." in match["mark"]):
            day, month, year = first, second, third
        elif self.day_first is None:
            raise BadValue(
                "bad_time",
                f"dates such as {shown(text)} may have the day or the month first; "
                "set day_first = true or false",
            )
        else:
            month, day, year = first, second, third
        hour = int(match["hour"] or 0)
        if match["half"] and hour <= 12:
            hour = hour % 12 + (12 if match["half"] == "pm" else 0)
        try:
            offset = timedelta(hours=int(match["hours"] or 0), minutes=int(match["minutes"] or 0))
            zone = timezone(-offset if match["sign"] == "-" else offset)
            return datetime(
                int(year) + (0 if len(year) > 2 else 2000 if int(year) < 70 else 1900),
                _MONTHS.get(month) or int(month),
                int(day),
                hour,
                int(match["minute"] or 0),
                int(match["second"] or 0),
                int((match["part"] or "").ljust(6, "0")[:6]),
                zone if match["sign"] or match["utc"] else None,
            )
        except ValueError:
            hint = "; see day_first" if len(first) <= 2 and (first + second).isdigit() else ""
            raise BadValue("bad_time", f"the time {shown(text)} is not a real date{hint}") from None

    def _moment(self, moment: datetime) -> Time:
        unit = self._seconds or self.unit_seconds()
        if moment.tzinfo is not None:
            return moment.timestamp() / unit, True, 0.0
        seconds = datetime.combine(moment, moment.time(), self._zone).timestamp()
        if self._zone is UTC:
            return seconds / unit, True, 0.0
        repeated = moment.replace(tzinfo=self._zone, fold=1).timestamp() - seconds
        if repeated < 0:
            raise BadValue(
                "bad_time", f"the clocks of {self._zone} skipped {moment}; is time_zone the data's own?"
            )
        return seconds / unit, True, round(repeated) / unit

    def second_pass(self, time: float, repeated: float) -> float:
        unit = self.unit_seconds()
        return float(_whole_microseconds((time + repeated) * unit, 1.0)) / unit

    def unit_seconds(self) -> float:
        if self._seconds is None:
            raise BadValue(
                "bad_time",
                f"the time is a timestamp or a duration, but time_unit is the count {self._unit!r}; "
                "these need s, min, h or d",
            )
        return self._seconds


def _whole_microseconds(number: Any, per_second: float) -> Any:
    micro = number / (per_second / 1e6) if per_second > 1e6 else number * (1e6 / per_second)
    return np.rint(micro) / 1e6


def unit_in_name(column: str) -> str | None:
    """The time unit that a column's name gives, as in "Time (h)", "t_sec" or "Cycle"."""
    words = re.findall(r"[^\W\d_]+", fold(column))
    spelled = words[-1] if words and not re.search(r"[:/]", column) else ""
    return next((unit for unit, spellings in _UNIT_WORDS.items() if spelled in spellings.split()), None)


def looks_like_spreadsheet_dates(column: str, numbers: Array) -> bool:
    """Days since 1900, from 2000 to 2050, with the long fractions of a clock time or under a date's name."""
    if unit_in_name(column) or not ((numbers >= 36_526) & (numbers < 54_789)).all():
        return False
    seconds = numbers * 86_400
    clock_times = (np.abs(seconds - np.rint(seconds)) < 0.1).all() and (numbers != numbers.round(3)).any()
    return bool(clock_times or re.search("date|datum|stamp", fold(column)))
