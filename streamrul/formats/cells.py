"""Single values as people write them: ids, numbers and events. Files and messages share these rules."""

import difflib
import fnmatch
import math
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

from streamrul.config.fleet import Fleet
from streamrul.config.inputs import LongForm
from streamrul.records import MARKED_BAD, Event

MAX_ID_LENGTH = 256
JOINERS = {"asset": "/", "time": " "}
"""What goes between the parts of a field that is spread over several columns."""

# What spreadsheets, databases and historians write in place of a value, as `fold` leaves it.
_NOT_MEASURED = re.compile(
    r"|-+|\?+|\*+|–|—|\\n|n/?a|n\.a|<na>|[+-]?nan|nat|null|none|nil|[+-]?inf(inity)?|missing|invalid|unknown"
    r"|#(n/a|nv|div/0!|value!|wert!|ref!|num!|name\?|null!|error!?)|no (data|result|sample|value|lab data)"
    r"|pt created"
)
# The states with which a historian says that the sensor, or the link to it, is at fault.
_BAD_STATE = re.compile(
    r"err(or)?|(set to )?bad([ _]?[a-z][a-z _]*)?|(i/o |scan |calc )?timeout|(comm|equip) fail(ure)?"
    r"|(calc |dcs )?failed|(intf )?shut(down)?|(scan|calc) off|configure|not connect(ed)?|out of serv(ice)?"
    r"|arc off-line|offline|(over|under) ?range|inp outrange|invalid data|doubtful|access denied"
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([, '’]\d{3})+(\.\d*)?", re.ASCII),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([. '’]\d{3})+(,\d*)?", re.ASCII),
}
_LONGEST_NUMBER = 100
WITH_UNIT = r"^([-+−]?[.,]?\d[\d.,'’ ]*(?:[eE][-+]?\d+)?)\s*([%°µμΩ℃a-zA-Z][%°µμΩ²³·/a-zA-Z]{0,7}[23]?)$"
"""A number and its unit, as in "1.94 mm/s"."""


class BadValue(ValueError):
    """Something in a message or row cannot be used. `reason` is a metric label; the text says what to do."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


def shown(value: Any) -> str:
    """A user's value, short and harmless enough for a message."""
    if isinstance(value, dict | list):
        return "an object" if isinstance(value, dict) else "a list"
    text = repr(value[:80] if isinstance(value, str) else value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def listed(names: Sequence[str]) -> str:
    return ", ".join(map(shown, names[:12])) + (", ..." if len(names) > 12 else "")


def fold(text: str) -> str:
    """The form in which names and keywords are compared."""
    return _tidy(text).casefold()


def _tidy(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).split())


def asset_id(value: Any) -> str:
    if type(value) is float and value.is_integer() and abs(value) < 2**53:
        value = int(value)
    if type(value) is int:
        value = str(value)
    if type(value) is not str:
        raise BadValue("no_asset", f"the asset must be text or a whole number, not {shown(value)}")
    name = value.strip()
    if len(name) <= MAX_ID_LENGTH and not name.isascii():
        name = unicodedata.normalize("NFC", name)
    if len(name) > MAX_ID_LENGTH:
        raise BadValue(
            "id_too_long", f"the asset id has {len(name)} characters; the limit is {MAX_ID_LENGTH}"
        )
    if not name:
        raise BadValue("no_asset", "the asset is empty")
    return name


def parse_number(text: str, decimal: str = ".") -> float | None:
    """None where the text is not a number with this decimal mark."""
    if len(text) > _LONGEST_NUMBER:
        return None
    text = unicodedata.normalize("NFKC", text).strip().replace("−", "-")
    if _GROUPED[decimal].fullmatch(text):
        text = re.sub(rf"[^\d{decimal}+-]", "", text)
    if decimal == ",":
        if "." in text:
            return None
        text = text.replace(",", ".")
    return float(text) if _NUMBER.fullmatch(text) else None


def is_placeholder(text: str) -> bool:
    return _is_one_of(_NOT_MEASURED, text) or is_bad_state(text)


def is_bad_state(text: str) -> bool:
    return _is_one_of(_BAD_STATE, text)


def _is_one_of(words: re.Pattern[str], text: str) -> bool:
    return len(text) <= _LONGEST_NUMBER and bool(words.fullmatch(fold(text).rstrip(".")))


def as_word(value: Any) -> str:
    """The form in which codes and labels are compared: 2, 2.0 and " 2" are one, as are "Seal." and "seal"."""
    return re.sub(r"^(-?\d+)\.0+$", r"\1", fold(str(value))).rstrip(".")


def _fits(word: str, pattern: str) -> bool:
    """Only `*` is special."""
    return fnmatch.fnmatchcase(word, re.sub(r"[\[?]", r"[\g<0>]", pattern))


class Vocabulary:
    """One fleet's words for events, for values that were not measured, for categories and for tags."""

    def __init__(self, fleet: Fleet) -> None:
        self._missing = {fold(word) for word in fleet.missing if isinstance(word, str)}
        numbers = (parse_number(word) if isinstance(word, str) else word for word in fleet.missing)
        self.sentinels = [number for number in numbers if number is not None]
        words = {event.name.lower(): event.name for event in Event if event} | fleet.events
        self._events = {as_word(word): Event[meaning.upper()] for word, meaning in words.items()}
        self._levels = {
            name: (as_word(level), set(map(as_word, fleet.categories[category])))
            for name, (category, level) in fleet.levels.items()
        }
        self._wanted = {
            field: [as_word(word) for word in (words if isinstance(words, list) else [words])]
            for field, words in fleet.where.items()
        }
        spelled = {
            _tidy(parts[0]): name
            for name in (*fleet.sensors, "event", "age")
            for parts in fleet.spellings(name)
        }
        self._tags = {fold(theirs): name for theirs, name in spelled.items()}
        signals = "|".join(map(re.escape, sorted(spelled, key=len, reverse=True)))
        pattern = re.escape((fleet.long_form or LongForm()).pattern)
        pattern = pattern.replace(r"\{asset\}", "(?P<asset>.+?)").replace(
            r"\{signal\}", f"(?P<name>{signals})"
        )
        self._pattern = re.compile(pattern, re.IGNORECASE | re.DOTALL)

    def is_wanted(self, field: str, value: Any) -> bool:
        """Whether `where` keeps a row with this value. One with no value concerns every part of a machine."""
        word = "" if value is None else as_word(value)
        return not word or any(_fits(word, wanted) for wanted in self._wanted[field])

    def is_nearly_wanted(self, field: str, value: Any) -> bool:
        """Whether a value that `where` passes over looks like a slip of the pen. Numbered parts do not."""
        word, *wanted = (re.sub(r"\d", "", own) for own in (as_word(value), *self._wanted[field]))
        return word not in wanted and bool(difflib.get_close_matches(word, wanted, cutoff=0.8))

    def level(self, name: str, value: Any) -> float:
        """1 or 0. A level never seen is as unknown as an absent one, and the fleet's average stands in."""
        own, known = self._levels[name]
        word = None if value is None else as_word(value)
        return float(word == own) if word in known else math.nan

    def number(self, name: str, value: Any, decimal: str = ".") -> float:
        if value is None:
            return math.nan
        if type(value) in (float, int):
            return float(value)
        bad = math.nan if name == "age" else MARKED_BAD
        if type(value) is dict and value.keys() >= {"Name", "Value"}:  # a digital state of PI
            is_bad = value.get("IsSystem") or is_placeholder(str(value["Name"]))
            return bad if is_bad else self.number(name, value["Value"], decimal)
        hint = ""
        if type(value) is str:
            number = parse_number(value, decimal)
            if number is not None:
                return number
            if _is_one_of(_NOT_MEASURED, value) or fold(value) in self._missing:
                return math.nan
            if is_bad_state(value):
                return bad
            other = "," if decimal == "." else "."
            hint = "; if it means that nothing was measured, list it in `missing`"
            if parse_number(value, other) is not None:
                hint = f'; the decimal mark is taken to be "{decimal}" (see `decimal`)'
            elif len(value) < _LONGEST_NUMBER and re.match(WITH_UNIT, value.strip()):
                hint = "; only a table's column may carry a unit, so send the number alone"
        raise BadValue("not_a_number", f"{name} is {shown(value)}, which is not a number{hint}")

    def event(self, value: Any) -> Event:
        if value is None:
            return Event.NONE
        if not isinstance(value, dict | list):
            word = as_word(value)
            if word in self._events:
                return self._events[word]
            for pattern, event in self._events.items():
                if "*" in pattern and _fits(word, pattern):
                    return event
            # A historian's "Failed" is no value, but in this field it must not pass for no event.
            if word in ("", "-", "none", "null", "nan", "na", "n/a", "\\n", "0", "false"):
                return Event.NONE
        raise BadValue(
            "bad_event",
            f"the event {shown(value)} is not failure, replacement, repair or recalibration; "
            "say what it means in `events`",
        )

    def tag(self, tag: str) -> tuple[str | None, str] | None:
        """The asset that a tag names, if any, and our name for its signal. None for other tags."""
        if len(tag) > 4 * MAX_ID_LENGTH:
            return None
        match = self._pattern.fullmatch(_tidy(tag))
        name = self._tags.get(fold(match["name"] if match else tag))
        return None if name is None else (match.groupdict().get("asset") if match else None, name)
