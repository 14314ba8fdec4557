"""`streamrul replay`"""

import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, BinaryIO

import typer

from streamrul.cli.options import ConfigArgument, FleetOption, ModelsOption, WorkersOption, worker_count
from streamrul.errors import InputError

if TYPE_CHECKING:
    from streamrul.records import Rejection

_NAMED_REJECTIONS = 5


def replay(
    config: ConfigArgument,
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="CSV, TSV, JSON Lines, Parquet or xlsx; - is standard input."),
    ],
    fleet: FleetOption = None,
    models: ModelsOption = None,
    out: Annotated[
        Path | None, typer.Option("--out", metavar="FILE", help="Where to write; standard output by default.")
    ] = None,
    workers: WorkersOption = 0,
) -> None:
    """Run files through the engine and write the updates as JSON Lines."""
    from streamrul.config.load import load_config

    chosen = load_config(config).fleet(fleet)
    if (
        out is not None
        and out.is_file()
        and any(path.exists() and out.samefile(path) for path in [config, *files])
    ):
        raise InputError(f"{out}: --out would overwrite an input")

    from streamrul.cli.progress import in_bytes, progress_bar
    from streamrul.engine.engine import Engine
    from streamrul.engine.playback import play
    from streamrul.formats.files.reader import read_files
    from streamrul.formats.output.json_lines import encode_lines
    from streamrul.training.store import load_models

    model = None if models is None else load_models(models, [chosen])[chosen.name]
    engine = Engine(chosen, model, worker_count(workers))
    rejected: Counter[str] = Counter()
    published = duplicates = 0
    with _output(out) as sink, progress_bar(hidden=sink.isatty() or not sys.stderr.isatty()) as progress:
        for updates in play(engine, read_files(files, chosen, in_bytes(progress, "replaying"))):
            sink.write(encode_lines(updates))
            sink.flush()
            published, duplicates = published + len(updates), duplicates + updates.duplicates
            for rejection in updates.rejections:
                rejected[rejection.reason] += 1
                if rejected[rejection.reason] <= _NAMED_REJECTIONS:
                    _tell(_described(rejection))
    if rejected:
        counts = ", ".join(f"{count} {reason}" for reason, count in rejected.most_common())
        hint = "; each asset's rows must be in time order, or see `lateness`" if rejected["late"] else ""
        _tell(f"rejected {rejected.total()} of the readings: {counts}{hint}")
    if duplicates:
        _tell(f"left out {duplicates} of the readings as exact repeats")
    if not published:
        _tell("no updates: the input holds no readings")
    elif not engine.member_names:
        _tell("no RUL can be given: give a signal fails_above or fails_below, or `fit` and pass --models")


def _described(rejection: "Rejection") -> str:
    return (
        f"{rejection.origin.decode(errors='replace')}: asset {rejection.asset!r} rejected: {rejection.detail}"
    )


def _tell(text: str) -> None:
    from streamrul.cli.terminal import printable

    print(printable(text), file=sys.stderr)


@contextmanager
def _output(path: Path | None) -> Iterator[BinaryIO]:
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
