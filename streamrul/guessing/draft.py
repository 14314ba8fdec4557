"""A config in the making, and its text."""

import re
import textwrap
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


Lines = dict[str, Line]


@dataclass
class Part:
    """One of several components of a machine, which each become a fleet."""

    where: Line
    signals: Lines = field(default_factory=dict)


@dataclass
class Draft:
    name: str
    settings: Lines = field(default_factory=dict)
    fields: Lines = field(default_factory=dict)
    signals: Lines = field(default_factory=dict)
    categories: Lines = field(default_factory=dict)
    sources: list[Lines] = field(default_factory=list)
    parts: dict[str, Part] = field(default_factory=dict)
    connections: dict[str, Lines] = field(default_factory=dict)  # [kafka] and [registry], where known
    findings: list[str] = field(default_factory=list)  # of running it

    def fleet(self, part: str | None = None) -> Fleet:
        signals = self.parts[part].signals if part else self.signals
        tables = {"fields": self._fields(signals), "signals": signals, "categories": self.categories}
        table = _values(self.settings) | {key: _values(lines) for key, lines in tables.items()}
        table["sources"] = list(map(_values, self.sources))
        return parse_fleet(
            part or self.name, table | ({"where": self.parts[part].where.value} if part else {})
        )

    def text(self, origin: str) -> str:
        name, *others = self.parts or [self.name]
        table, settings, signals = f"fleets.{_key(name)}", self.settings, self.signals
        if self.parts:
            topics = Line([self.name], "every part reads the same topic")
            settings, signals = (
                {"where": self.parts[name].where, "topics": topics} | settings,
                self.parts[name].signals,
            )
        fields = self._fields(signals)
        found = [
            textwrap.fill(_plain(line), 110, initial_indent="# ", subsequent_indent="#   ")
            for line in self.findings
        ]
        sections = [
            f"# Made by `streamrul init` from {_plain(origin)}.\n"
            "# Confirm each line marked GUESS; the others were read off the data.",
            "\n".join(found),
            "\n\n".join(_section(f"[{key}]", lines) for key, lines in self.connections.items())
            or '# Only `streamrul run` needs a broker.\n# [kafka]\n# bootstrap = "127.0.0.1:9092"',
            _section(f"[{table}]", settings),
            _section(f"# Our name = your column or field.\n[{table}.fields]", fields),
            _section(
                f"# {{}} is a symptom of wear with no known limit; load and the like are conditions.\n"
                f"[{table}.signals]",
                signals,
            ),
            _section(f"# Any other level counts as unknown.\n[{table}.categories]", self.categories),
            *(_section(f"[[{table}.sources]]", source) for source in self.sources),
        ]
        for other in others:
            part, table = self.parts[other], f"fleets.{_key(other)}"
            sections.append(_section(f"[{table}]", {"like": Line(name), "where": part.where}))
            if _values(part.signals) != _values(signals):
                sections.append(_section(f"[{table}.signals]", part.signals))
        return "\n\n".join(filter(None, sections)) + "\n"

    def _fields(self, signals: Lines) -> Lines:
        """A signal that is left out takes its field into the comments, to be brought back with it."""
        return {
            name: Line(line.value, "only with its signal", True, False)
            if name in signals and not signals[name].active
            else line
            for name, line in self.fields.items()
        }


def _values(lines: Lines) -> dict[str, Any]:
    return {name: line.value for name, line in lines.items() if line.active}


def _section(heading: str, lines: Lines) -> str:
    entries = [
        f"{'' if line.active else '# '}{_key(name)} = {_toml(line.value)}" for name, line in lines.items()
    ]
    width = min(max(map(len, entries), default=0), 44)
    written = [heading]
    for entry, line in zip(entries, lines.values(), strict=True):
        note = f"GUESS: {line.note}" if line.guessed else line.note
        written.append(f"{entry:{width}}  # {_plain(note)}" if note else entry)
    return "\n".join(written) if lines else ""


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
