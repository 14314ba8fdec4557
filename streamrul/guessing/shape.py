"""What is guessed about one kind of file, before the kinds are put together."""

from dataclasses import dataclass, field

from streamrul.guessing.draft import Line, Lines


@dataclass
class Shape:
    holds: str
    settings: Lines = field(default_factory=dict)  # keys that a fleet or a source may have
    own: Lines = field(default_factory=dict)  # keys that only a source has
    fields: Lines = field(default_factory=dict)  # our name -> theirs, even where the two are the same
    signals: Lines = field(default_factory=dict)  # by their names, as are the next two
    categories: Lines = field(default_factory=dict)
    parts: dict[str, list[str]] = field(default_factory=dict)
    is_table: bool = True
    ids: set[str] = field(default_factory=set)

    def map(self, ours: str, theirs: list[str], doubt: str = "") -> None:
        self.fields[ours] = Line(theirs[0] if len(theirs) == 1 else theirs, doubt, bool(doubt))
