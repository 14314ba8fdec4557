"""A config in the making, and its text."""

import re
from dataclasses import dataclass, field
from typing import Any

from streamrul.config.fleet import Fleet
from streamrul.config.load import parse_fleet


@dataclass
class Line:
    value: Any
    note: str = ""
    guessed: bool = False
    active: bool = True  # otherwise written as a comment


@dataclass
class Draft:
    name: str
    settings: dict[str, Line] = field(default_factory=dict)
    fields: dict[str, Line] = field(default_factory=dict)
    signals: dict[str, Line] = field(default_factory=dict)

    def fleet(self) -> Fleet:
        tables = {"fields": _values(self.fields), "signals": _values(self.signals)}
        return parse_fleet(self.name, _values(self.settings) | tables)

    def text(self, origin: str) -> str:
        table = f"fleets.{self.name}"
        fields = {
            name: line
            for name, line in self.fields.items()
            if name not in self.signals or self.signals[name].active
        }
        sections = [
            f"# Made by `streamrul init` from {_plain(origin)}.\n"
            "# Confirm each line marked GUESS; the others were read off the data.",
            '# Only `streamrul run` needs a broker.\n# [kafka]\n# bootstrap = "127.0.0.1:9092"',
            _section(f"[{table}]", self.settings),
            _section(f"# Our name = your column or field.\n[{table}.fields]", fields) if fields else "",
            _section(
                "# {} is a symptom of wear with no known limit; load and the like are conditions.\n"
                f"[{table}.signals]",
                self.signals,
            ),
        ]
        return "\n\n".join(filter(None, sections)) + "\n"


def _values(lines: dict[str, Line]) -> dict[str, Any]:
    return {name: line.value for name, line in lines.items() if line.active}


def _section(heading: str, lines: dict[str, Line]) -> str:
    entries = [
        f"{'' if line.active else '# '}{_key(name)} = {_toml(line.value)}" for name, line in lines.items()
    ]
    width = min(max(map(len, entries), default=0), 44)
    written = [heading]
    for entry, line in zip(entries, lines.values(), strict=True):
        note = f"GUESS: {line.note}" if line.guessed else line.note
        written.append(f"{entry:{width}}  # {_plain(note)}" if note else entry)
    return "\n".join(written)


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        entries = ", ".join(f"{_key(key)} = {_toml(entry)}" for key, entry in value.items())
        return f"{{ {entries} }}" if entries else "{}"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, str):
        return '"' + _plain(value.replace("\\", "\\\\").replace('"', '\\"')) + '"'
    return str(value).lower() if isinstance(value, bool) else f"{value:.12g}"


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _toml(name)


def _plain(text: str) -> str:
    """A user's text must not end a comment or a string, nor steer the terminal."""
    return "".join(
        letter
        if letter.isprintable()
        else f"\\u{ord(letter):04x}"
        if letter <= "\uffff"
        else f"\\U{ord(letter):08x}"
        for letter in text
    )
