"""From a sample file to the text of a config."""

import re
import shutil
import sys
import tempfile
from pathlib import Path

from streamrul.errors import InputError
from streamrul.formats.files.reader import read_files
from streamrul.formats.files.source import Source, file_stem, size_of
from streamrul.guessing.draft import Draft, Line
from streamrul.guessing.layout import Layout
from streamrul.guessing.sample import take_sample
from streamrul.guessing.wear import guess_wear

_MOST_VALUES = 20_000_000


def guess_config(path: Path) -> str:
    if str(path) != "-" and (size_of(path) or not path.exists() or path.is_dir()):
        return _guess(path, file_stem(path.name)).text(path.name)
    # The data is read twice, which a pipe does not allow.
    with tempfile.TemporaryDirectory() as folder:
        copy, name = Path(folder) / "sample", "standard input" if str(path) == "-" else str(path)
        with copy.open("wb") as target, sys.stdin.buffer if str(path) == "-" else path.open("rb") as stream:
            shutil.copyfileobj(stream, target)
        try:
            return _guess(copy, "machines").text(name)
        except InputError as error:
            raise InputError(str(error).replace(str(copy), name)) from None


def _guess(path: Path, stem: str) -> Draft:
    draft = Draft(re.sub(r"[^a-z0-9]+", "-", stem.lower())[:60].strip("-") or "machines")
    with Source(path) as source:
        sample = take_sample(source)
        try:
            Layout(sample, draft, file_stem(source.name) if stem != "machines" else "machine").guess()
        except InputError as error:
            raise source.error(str(error)) from None
        if source.guessed_encoding:
            texts = (
                text
                for name, cells in sample.columns.items()
                for text in (name, *cells.unique(maintain_order=True).head(1000))
            )
            example = next((text for text in texts if text and not text.isascii()), "its text")
            draft.settings["encoding"] = Line(
                "cp1252", f"the file is not UTF-8; is {example[:40]} spelled right?", True
            )
    # The real reader has the last word, so what is printed is known to read this file.
    batches, values = [], 0
    for batch in read_files([path], draft.fleet()):
        batches.append(batch)
        values += batch.values.size + 4 * len(batch)
        if values > _MOST_VALUES:
            break
    if not batches:
        raise source.error("it has no rows of data")
    guess_wear(draft, batches)
    return draft
