"""The files that commands write."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from streamrul.errors import InputError


def refuse_overwriting(output: Path | None, inputs: Sequence[str | Path]) -> None:
    from streamrul.formats.files.finding import find_files

    paths = map(Path, find_files(inputs)) if output is not None and output.is_file() else ()
    if any(output and path.exists() and output.samefile(path) for path in paths):
        raise InputError(f"{output}: writing there would overwrite an input")


@contextmanager
def written(path: Path | None) -> Iterator[BinaryIO]:
    """A file appears only when it is complete, so a failed run leaves the previous one."""
    if path is None or str(path) == "-":
        yield sys.stdout.buffer
        return
    in_place = path.is_symlink() or (path.exists() and not path.is_file())
    draft = path if in_place else path.with_name(f".{path.name}.partial")
    try:
        with draft.open("wb") as file:
            if path.suffix.lower() == ".gz":
                import gzip

                with gzip.GzipFile("", "wb", 3, file, mtime=0) as packed:
                    yield packed  # type: ignore[misc]
            else:
                yield file
        if not in_place:
            draft.replace(path)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"{path}: cannot write there: {error.strerror}") from None
    finally:
        if not in_place and draft.exists():
            draft.unlink()
