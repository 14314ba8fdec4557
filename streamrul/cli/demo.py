"""`streamrul demo`"""

import sys
from typing import Annotated

import typer

from streamrul.errors import InputError


def demo(
    duration: Annotated[
        float | None,
        typer.Option("--duration", metavar="SECONDS", help="Stream for this long; by default, until Ctrl-C."),
    ] = None,
) -> None:
    """Watch five simulated fleets go through a local broker and the daemon."""
    if duration is not None and not duration > 0:
        raise InputError("--duration must be more than 0 seconds")
    from streamrul.cli.showcase.show import show
    from streamrul.cli.showcase.through_kafka import DaemonStopped

    try:
        show(duration)
    except KeyboardInterrupt:
        print("The demo was stopped before it began.", file=sys.stderr)
    except DaemonStopped as log:
        print(f"error: the daemon stopped. The end of its log:\n{log}", file=sys.stderr)
        raise typer.Exit(1) from None
