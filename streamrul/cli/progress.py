"""Progress on standard error: a bar on a terminal, plain lines elsewhere."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from streamrul.cli.terminal import printable

_SECONDS_BETWEEN_LINES = 5.0


Report = Callable[[str, float], None]
"""Takes what is being done and the share of the work finished."""


def in_bytes(report: Report, doing: str, share: float = 1.0) -> Callable[[int, int], None]:
    """For reading files, which is `share` of the work. A pipe has no total."""
    return lambda done, total: report(doing, share * done / total if total else 0.0)


@contextmanager
def progress_bar(hidden: bool = False) -> Iterator[Report]:
    if hidden:
        yield lambda doing, share: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    if console.is_terminal:
        doing = TextColumn("{task.description}", markup=False)
        columns = (BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), doing)
        with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
            task = bar.add_task("", total=1.0)
            yield lambda what, share: bar.update(task, description=printable(what), completed=share)
        return

    last_line = -_SECONDS_BETWEEN_LINES

    def write_line(what: str, share: float) -> None:
        nonlocal last_line
        if time.monotonic() - last_line >= _SECONDS_BETWEEN_LINES:
            last_line = time.monotonic()
            console.out(f"{share:4.0%} {printable(what)}", highlight=False)

    yield write_line
