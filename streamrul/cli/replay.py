"""`streamrul replay`"""

import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, BinaryIO

import typer

from streamrul.cli.inputs import TOPIC_HELP, may_wait, open_inputs
from streamrul.cli.options import ConfigArgument, FleetOption, ModelsOption, WorkersOption, worker_count
from streamrul.cli.output import refuse_overwriting, written
from streamrul.errors import InputError

if TYPE_CHECKING:
    from streamrul.records import Rejection, Updates

_NAMED_REJECTIONS = 5


def replay(
    config: ConfigArgument,
    files: Annotated[
        list[str],
        typer.Argument(
            metavar="FILE...", help=f"Files, folders or patterns; - is standard input. {TOPIC_HELP}"
        ),
    ],
    fleet: FleetOption = None,
    models: ModelsOption = None,
    out: Annotated[
        Path | None,
        typer.Option("--out", metavar="FILE", help="JSON Lines, or by its name .csv, .tsv or .parquet."),
    ] = None,
    workers: WorkersOption = 0,
    notices: Annotated[
        Path | None,
        typer.Option(
            "--notices", metavar="FILE", help="Write changes of advice and sensor trust, as JSON Lines."
        ),
    ] = None,
) -> None:
    """Run files through the engine and write the updates, by default as JSON Lines on standard output."""
    from streamrul.config.load import load_config

    settings = load_config(config)
    chosen = settings.fleet(fleet)
    for output in (out, notices):
        refuse_overwriting(output, [config, *files])
    if notices and notices.resolve() == (out or Path("-")).resolve():
        raise InputError(f"{notices}: the updates go there; name another file for the notices")
    inputs = open_inputs(files, settings, chosen, is_history=False)

    from streamrul.cli.progress import in_bytes, progress_bar
    from streamrul.compiled.second_core import compile_alongside
    from streamrul.engine.engine import Engine
    from streamrul.engine.playback import one_ahead, play
    from streamrul.formats.files.reader import read_files
    from streamrul.formats.output.json_lines import compile_encoder
    from streamrul.formats.output.notices import encode_notices, notices_of
    from streamrul.training.store import load_models

    model = None if models is None else load_models(models, [chosen])[chosen.name]
    engine = Engine(chosen, model, worker_count(workers))
    if compile_alongside(engine.compile_forecasts):
        compile_encoder()
    # A thread that waits for input would keep Ctrl-C from ending the command.
    overlapped = iter if any(map(may_wait, files)) or worker_count(workers) == 1 else one_ahead
    rejected: Counter[str] = Counter()
    published = duplicates = 0

    def counted(batches: Iterator["Updates"]) -> Iterator["Updates"]:
        nonlocal published, duplicates
        for updates in batches:
            yield updates
            if noted:
                noted.writelines(line + b"\n" for line in encode_notices(notices_of(updates, engine.explain)))
            published, duplicates = published + len(updates), duplicates + updates.duplicates
            for rejection in updates.rejections:
                rejected[rejection.reason] += 1
                if rejected[rejection.reason] <= _NAMED_REJECTIONS:
                    _tell(_described(rejection))

    with (
        written(notices) if notices else nullcontext() as noted,
        written(out) as sink,
        progress_bar(hidden=sink.isatty() or not sys.stderr.isatty()) as progress,
    ):
        readings = overlapped(read_files(inputs, chosen, in_bytes(progress, "replaying")))
        _write(counted(overlapped(play(engine, readings))), sink, out)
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


def _write(batches: Iterator["Updates"], sink: BinaryIO, out: Path | None) -> None:
    kind = Path(str(out).lower().removesuffix(".gz")).suffix
    if kind == ".parquet":
        from streamrul.formats.output.tables import write_parquet

        write_parquet(batches, sink)
    elif kind in (".csv", ".tsv"):
        from streamrul.formats.output.tables import write_csv

        write_csv(batches, sink, "," if kind == ".csv" else "\t")
    else:
        from streamrul.formats.output.json_lines import encode_lines

        for updates in batches:
            sink.write(encode_lines(updates).text.data)
            sink.flush()


def _described(rejection: "Rejection") -> str:
    return (
        f"{rejection.origin.decode(errors='replace')}: asset {rejection.asset!r} rejected: {rejection.detail}"
    )


def _tell(text: str) -> None:
    from streamrul.cli.terminal import printable

    print(printable(text), file=sys.stderr)
