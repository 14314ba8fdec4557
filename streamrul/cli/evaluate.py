"""`streamrul evaluate`"""

import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from streamrul.cli.inputs import HISTORY_HELP, open_inputs
from streamrul.cli.options import ConfigArgument, FleetOption, PairsOption, WorkersOption, worker_count
from streamrul.cli.terminal import printable
from streamrul.errors import InputError

if TYPE_CHECKING:
    from rich.table import Table

    from streamrul.evaluation.folds import Evaluation
    from streamrul.evaluation.scores import Scores

_METRICS_PER_TABLE = 6  # so that a table fits 80 columns


def evaluate(
    config: ConfigArgument,
    history: Annotated[list[str], typer.Argument(metavar="HISTORY...", help=HISTORY_HELP)],
    folds: Annotated[int, typer.Option("--folds", metavar="N", min=2, help="Groups of assets.")] = 5,
    report: Annotated[
        Path | None, typer.Option("--report", metavar="FILE.html", help="Write a report with charts.")
    ] = None,
    json: Annotated[
        Path | None, typer.Option("--json", metavar="FILE", help="Write the scores as JSON.")
    ] = None,
    fleet_name: FleetOption = None,
    pairs: PairsOption = None,
    workers: WorkersOption = 0,
) -> None:
    """Back-test on past lives: fit on some assets, predict the others, and score the result."""
    import orjson

    from streamrul.cli.progress import progress_bar
    from streamrul.config.load import load_config
    from streamrul.evaluation.folds import cross_validate
    from streamrul.evaluation.scores import document, score
    from streamrul.formats.files.reader import read_files, read_pairs

    settings = load_config(config)
    fleet = settings.fleet(fleet_name)
    _check_outputs(
        [path for path in (report, json) if path], [config, *map(Path, history), *([pairs] if pairs else [])]
    )
    with progress_bar() as progress:
        progress("reading the history", 0.0)
        batches = list(read_files(open_inputs(history, settings, fleet, is_history=True), fleet))
        known_pairs = read_pairs(pairs) if pairs else None
        evaluation = cross_validate(fleet, batches, folds, known_pairs, worker_count(workers), progress)
        progress("scoring", 1.0)
        scores = score(evaluation)
    if evaluation.rejected:
        print(
            f"left out {evaluation.rejected} of the readings: their times are out of order", file=sys.stderr
        )
    if json:
        options = orjson.OPT_INDENT_2 | orjson.OPT_APPEND_NEWLINE
        _write(json, orjson.dumps(document(evaluation, scores), option=options))
    if report:
        from streamrul.evaluation.report import render_report

        _write(report, render_report(evaluation, scores).encode())
    _print_scores(evaluation, scores)


def _check_outputs(outputs: list[Path], inputs: list[Path]) -> None:
    """Before the minutes of work, not after."""
    taken = {path.resolve() for path in inputs}
    for path in outputs:
        if path.resolve() in taken:
            raise InputError(
                f"{path}: this command also uses that file for something else; pick another name"
            )
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(f"{path}: name a file in a folder that exists")
        taken.add(path.resolve())


def _write(path: Path, content: bytes) -> None:
    try:
        path.write_bytes(content)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def _print_scores(evaluation: "Evaluation", scores: "Scores") -> None:
    from rich.console import Console

    from streamrul.evaluation import verdict
    from streamrul.evaluation.scores import METRICS, RISK_COLUMNS, figure

    console = Console(markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = 200
    console.print(
        printable(
            f"{evaluation.fleet.name}: {len(evaluation.lives)} lives scored, {evaluation.censored} censored; "
            f"{evaluation.assets} assets in {evaluation.folds} folds; times in {evaluation.fleet.time_unit}"
        )
    )
    if decisions := scores.decisions:
        table = _table(verdict.COST_COLUMNS)
        for number, cells in enumerate(verdict.cost_rows(decisions)):
            table.add_row(*cells, style=None if number else "bold")
        console.print(f"\n{verdict.headline(decisions)}\n", style="bold")
        console.print(table)
        console.print(printable(verdict.terms_text(decisions, evaluation.fleet.time_unit)))
    for first in range(0, len(METRICS), _METRICS_PER_TABLE):
        shown = METRICS[first : first + _METRICS_PER_TABLE]
        table = _table(metric.title for metric in shown)
        for name, row in scores.rows():
            partial = f" ({row['lives']} lives)" if row["lives"] < len(evaluation.lives) else ""
            cells = [figure(row[metric.key], metric.is_share) for metric in shown]
            table.add_row(name + partial, *cells, style="bold" if row is scores.fused else None)
        console.print()
        console.print(table)
    table = _table(RISK_COLUMNS.values())
    for cells in scores.risk_rows():
        table.add_row(*cells)
    console.print("\nUpdates followed by a failure; censored lives count here, and not above")
    console.print(table)


def _table(titles: Iterable[str]) -> "Table":
    from rich import box
    from rich.table import Column, Table

    columns = [Column(title, justify="right", no_wrap=True) for title in titles]
    return Table(
        Column(overflow="fold"), *columns, box=box.SIMPLE_HEAD, show_edge=False, padding=(0, 1, 0, 0)
    )
