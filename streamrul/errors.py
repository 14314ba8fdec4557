"""Errors that users can act on."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A config, file or model folder cannot be used. The message names the cause; commands exit with 2."""


class CannotLearn(InputError):
    """This method does not suit this fleet or history. The message says what is missing."""


def suggestion(name: str, known: Iterable[str]) -> str:
    names = sorted(known)
    nearest = difflib.get_close_matches(name, names, n=1, cutoff=0.5)
    return f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(names) or 'nothing'}"
