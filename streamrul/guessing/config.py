"""From sample files to the text of a config."""

import shutil
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from streamrul.config.fleet import Fleet
from streamrul.errors import InputError
from streamrul.formats.files.feed import Feed
from streamrul.formats.files.finding import find_files
from streamrul.formats.files.reader import read_files
from streamrul.formats.files.source import size_of
from streamrul.guessing.composing import compose
from streamrul.guessing.draft import Draft, Line, Lines
from streamrul.guessing.files import fleet_name, sort_files
from streamrul.guessing.topic_sample import write_sample
from streamrul.guessing.trial import Trial, collected_notes, try_out
from streamrul.guessing.wear import guess_wear
from streamrul.records import Readings

_MOST_VALUES = 20_000_000


@dataclass(frozen=True)
class Guess:
    text: str
    findings: list[str]
    trials: list[Trial]  # one for each fleet


def guess_config(*paths: str | Path) -> str:
    return guess(paths).text


def guess(given: Sequence[str | Path]) -> Guess:
    paths = list(map(Path, find_files(given)))
    origin = paths[0].name if len(paths) == 1 else f"{len(paths)} files"
    pipes = [
        path
        for path in paths
        if str(path) == "-" or (path.exists() and not path.is_file() and not size_of(path))
    ]
    if not pipes:
        return _guess(paths, origin)
    # The data is read more than once, which a pipe does not allow.
    with tempfile.TemporaryDirectory() as folder:
        copy, name = Path(folder) / "machines", "standard input" if str(pipes[0]) == "-" else str(pipes[0])
        with (
            copy.open("wb") as target,
            sys.stdin.buffer if str(pipes[0]) == "-" else pipes[0].open("rb") as stream,
        ):
            shutil.copyfileobj(stream, target)
        try:
            return _guess([copy if path == pipes[0] else path for path in paths], name)
        except InputError as error:
            raise InputError(str(error).replace(str(copy), name)) from None


def guess_from_topics(feeds: Sequence[Feed], connections: dict[str, Lines], settings: Lines) -> Guess:
    """`connections` and `settings` say how the topics were read, and go into the config."""
    origin, topics = ", ".join(map(str, feeds)), [feed.topic for feed in feeds]
    settings = {"topics": Line(list(dict.fromkeys(topics)))} | settings
    with tempfile.TemporaryDirectory() as folder:
        with (copy := Path(folder) / f"{topics[0]}.jsonl").open("wb") as file:
            for feed in feeds:
                write_sample(feed, file)
        try:
            return _guess([copy], origin, Draft("", settings, connections=connections))
        except InputError as error:
            raise InputError(str(error).replace(str(copy), f"the sample of {origin}")) from None


def _guess(paths: list[Path], origin: str, known: Draft | None = None) -> Guess:
    kinds = sort_files(paths)
    if kinds[0].shape.holds in ("assets", "nothing"):
        raise InputError(
            f"none of the files holds readings, a log or lives; {kinds[0].shape.own['holds'].note}"
        )
    draft, trials = compose(fleet_name(paths), kinds), []
    if known:
        draft.settings, draft.connections = known.settings | draft.settings, known.connections
    parts: list[str | None] = [*draft.parts] if draft.parts else [None]
    for part in parts:
        # The real reader has the last word, so what is printed is known to read these files.
        with collected_notes():
            owner = draft.parts[part] if part else draft
            owner.signals = guess_wear(draft, part, _read(paths, draft.fleet(part)))
        with collected_notes() as said:
            fleet = draft.fleet(part)
            trials.append(try_out(fleet, _read(paths, fleet)))
        _record(draft, trials[-1], list(said))
    return Guess(draft.text(origin), draft.findings, trials)


def _read(paths: list[Path], fleet: Fleet) -> list[Readings]:
    batches, values = [], 0
    for batch in read_files(paths, fleet):
        batches.append(batch)
        values += batch.values.size + 4 * len(batch)
        if values > _MOST_VALUES:
            break
    if not batches:
        raise InputError(f"{paths[0]}: it has no rows of data")
    return batches


def _record(draft: Draft, trial: Trial, notes: list[str]) -> None:
    draft.findings.append(f"{trial.fleet.name}: {trial.summary}.")
    lines = [f"  note: {note}." for note in [*notes, *trial.notes]] + [
        f"  CHECK: {doubt}" for doubt in trial.doubts
    ]
    draft.findings += [line for line in lines if line not in draft.findings]
    for ours in ("asset", "time") if trial.doubts_clock else ():
        if ours == "time" or "asset_id" not in draft.settings:
            theirs = draft.fields.get(ours, Line(ours)).value
            draft.fields[ours] = Line(theirs, "with it, many readings are out of order", True)
