"""Finds the values in records that their source marks as bad."""

from collections.abc import Collection, Iterator
from typing import Any

from streamrul.config.fleet import Fleet
from streamrul.formats.messages.envelopes import OUTER, Record, look_up
from streamrul.formats.quality import Mark, marks_of, says_bad
from streamrul.records import MARKED_BAD

TAGGED = object()
"""The key under which a long-form record keeps our name for its tag."""


class MarkFinder:
    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._paths = [paths[0] for name in fleet.signals for paths in fleet.spellings(name)]

    def finds_any(self, names: Collection[str]) -> bool:
        """Whether a flat record with these keys may have a mark."""
        fleet = self._fleet
        marks = (mark for path in self._paths for mark in marks_of(path, names))
        return fleet.quality != "none" and not all(fleet.claims(mark.name) for mark in marks)

    def apply(self, records: list[Record]) -> None:
        """Overwrites each such value with `MARKED_BAD`. An event or an age is dropped."""
        fleet = self._fleet
        if fleet.quality == "none":
            return
        names = set().union(*records)
        if OUTER in names:
            names.update(*(record.get(OUTER, ()) for record in records))
        if fleet.long_form:
            for record, _ in self._marked(records, names, fleet.long_form.value, is_alone=True):
                if name := record.get(TAGGED):
                    record[fleet.spellings(name)[0][0]] = MARKED_BAD if name in fleet.signals else None
            return
        for path in self._paths:
            for record, mark in self._marked(records, names, path, is_alone=False):
                if mark.is_own or look_up(record, path) is not None:
                    record[path] = MARKED_BAD

    def _marked(
        self, records: list[Record], names: set[Any], path: str, is_alone: bool
    ) -> Iterator[tuple[Record, Mark]]:
        if parent := path.rpartition(".")[0]:
            nodes = (look_up(record, parent) for record in records)
            beside = set().union(*(node for node in nodes if type(node) is dict))
            names = names | {f"{parent}.{key}" for key in beside}
        for mark in marks_of(path, names, is_alone):
            if self._fleet.claims(mark.name):
                continue
            verdicts: dict[str, bool] = {}
            for record in records:
                given = look_up(record, mark.name)
                if (spelled := repr(given)) not in verdicts:
                    verdicts[spelled] = says_bad(mark, given, self._fleet.quality)
                if verdicts[spelled]:
                    yield record, mark
