"""The `streamrul` command."""

import importlib
import os
import sys

import typer

from streamrul.cli.process import suit_batches
from streamrul.cli.terminal import printable
from streamrul.errors import InputError

# Each is a function of the same name in a module of the same name.
_COMMANDS = ("run", "check", "replay", "fit", "evaluate", "simulate", "init", "demo", "compile")


def build_app() -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

    @app.callback()
    def describe() -> None:
        """Remaining useful life of every machine in a fleet, from Kafka or from files."""

    for name in _COMMANDS:
        app.command(name)(getattr(importlib.import_module(f"streamrul.cli.{name}"), name))
    return app


def main() -> None:
    suit_batches()
    try:
        build_app()(prog_name="streamrul")
    except InputError as error:
        print(f"error: {printable(str(error))}", file=sys.stderr)
        sys.exit(2)
    except BrokenPipeError:
        # The reader left, as `head` does; keep the interpreter from complaining at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
