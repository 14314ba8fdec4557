"""What the three schema languages have in common, and their limits."""

from collections.abc import Mapping
from typing import Any, Protocol

from streamrul.errors import InputError
from streamrul.formats.cells import BadValue

References = Mapping[str, str]
"""The text of each schema that another refers to, however indirectly, by the name it goes by there."""

MOST_SCHEMA_BYTES = 4 * 2**20  # with its references; Confluent's registry takes 1 MB each
MOST_REFERENCES = 200
MOST_TYPES = 100_000  # fields and types, counted as often as they have to be looked at
MOST_VALUES = 8_000_000  # that may be held at once, at some 40 bytes each
VALUES_PER_RECORD = 5  # what an empty dict costs


class RegistryDown(InputError):
    """The registry cannot say, for now."""


class Reader(Protocol):
    def most_values(self, size: int) -> float:
        """That this many bytes can open into, whatever they are."""

    def read(self, data: bytes, message: bytes | str | None = None) -> Any:
        """A document as JSON would give it, or `BadValue`. `message` is that of a `Frame`."""


def bad_schema(cause: object) -> BadValue:
    return BadValue("bad_schema", f"{cause!s:.300}")


def misfit(cause: object) -> BadValue:
    return BadValue("schema_mismatch", f"the data does not fit its schema: {cause!s:.200}")


class Effort:
    """Counts the work on one schema: a few lines of it can describe any number of types."""

    def __init__(self) -> None:
        self.spent = 0

    def spend(self, count: int = 1) -> None:
        self.spent += count
        if self.spent > MOST_TYPES:
            raise bad_schema(f"it unfolds into more than {MOST_TYPES} types and fields")
