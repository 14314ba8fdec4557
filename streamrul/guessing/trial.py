"""Runs a guessed config as `fit` would, and says what came of it."""

import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from streamrul.config.fleet import Fleet
from streamrul.errors import InputError
from streamrul.formats.files.source import notes
from streamrul.records import Readings
from streamrul.training.findings import doubts, findings
from streamrul.training.history import Segmented, segment

_MOST_LINES = 6
_MANY_REJECTED = 0.01
_FAR_SHORTER = 0.02  # of the median life


@dataclass
class Trial:
    fleet: Fleet
    found: Segmented | None
    summary: str = ""
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    doubts_clock: bool = False  # the asset or the time seems wrong


def try_out(fleet: Fleet, batches: list[Readings]) -> Trial:
    try:
        found = segment(fleet, batches)
    except InputError as error:
        doubt = f"{error}. Are the asset and the time right?"
        return Trial(fleet, None, "no lives could be found", doubts=[doubt], doubts_clock=True)
    lengths = np.array([life.duration for life in found.lives])
    failed = np.array([life.failed for life in found.lives])
    assets = len({life.asset for life in found.lives})
    low, middle, high = np.percentile(lengths, [0, 50, 100])
    trial = Trial(fleet, found)
    trial.summary = (
        f"{assets} assets and {len(lengths)} lives, {failed.sum()} of them to failure; "
        f"they last {low:.4g} to {high:.4g} {fleet.time_unit}, typically {middle:.4g}"
    )
    readings = sum(map(len, batches))
    for reason, count in Counter(rejection.reason for rejection in found.rejections).items():
        first = next(rejection for rejection in found.rejections if rejection.reason == reason)
        what = "step back in time" if reason == "late" else "are rejected"
        where = first.origin.decode(errors="replace")
        trial.doubts.append(f"{count} of {readings} readings {what}, first at {where}: {first.detail}")
        trial.doubts_clock |= count > _MANY_REJECTED * readings
    trial.notes = findings(fleet, found, None, gaps_are_stops=False)[:_MOST_LINES]
    trial.doubts += doubts(fleet, found)[:_MOST_LINES]
    if short := int((failed & (lengths <= _FAR_SHORTER * middle)).sum()):
        trial.doubts.append(f"{short} lives fail almost at once; is a limit wrong, or an event logged twice?")
    if not failed.any():
        trial.doubts.append(
            "no life ends in failure: `replay` works from a limit, but `evaluate` needs failures"
        )
    return trial


@contextmanager
def collected_notes() -> Iterator[dict[str, None]]:
    """What the reader has to say meanwhile, each thing once."""
    said: dict[str, None] = {}

    def collect(record: logging.LogRecord) -> bool:
        said[record.getMessage()] = None
        return False

    notes.addFilter(collect)
    try:
        yield said
    finally:
        notes.removeFilter(collect)
