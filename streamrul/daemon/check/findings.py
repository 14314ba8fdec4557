"""What a check has to say."""

from collections.abc import Iterable
from enum import StrEnum
from typing import NamedTuple

_MOST_LISTED = 5


class Level(StrEnum):
    OK = "ok"
    SKIPPED = "skipped"  # it could not be tried
    WARNING = "warning"  # the daemon would serve, but perhaps not as meant
    PROBLEM = "problem"


class Finding(NamedTuple):
    level: Level
    text: str


def counted(count: int, thing: str) -> str:
    return f"{count} {thing}{'' if count == 1 else 's'}"


def listed(names: Iterable[str]) -> str:
    shown = [repr(name) for name in names]
    more = f" and {len(shown) - _MOST_LISTED} more" if len(shown) > _MOST_LISTED else ""
    return ", ".join(shown[:_MOST_LISTED]) + more
