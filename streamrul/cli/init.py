"""`streamrul init`"""

import sys
from pathlib import Path
from typing import Annotated

import typer

from streamrul.cli.terminal import printable


def init(
    files: Annotated[
        list[str],
        typer.Argument(
            metavar="FILE...", help="Files, folders or patterns of your data; - is standard input."
        ),
    ],
    picture: Annotated[
        Path | None, typer.Option("--picture", metavar="FILE.svg", help="Draw the lives that it finds.")
    ] = None,
) -> None:
    """Print a commented config guessed from your data, and what running it finds."""
    from streamrul.cli.output import refuse_overwriting, written
    from streamrul.guessing.config import guess
    from streamrul.guessing.picture import draw

    refuse_overwriting(picture, files)
    guessed = guess(files)
    sys.stdout.buffer.write(guessed.text.encode())  # TOML is UTF-8 in any locale
    sys.stdout.buffer.flush()
    for line in guessed.findings:
        print(printable(line), file=sys.stderr)
    if picture is None:
        print("to see these lives, add --picture lives.svg", file=sys.stderr)
    else:
        with written(picture) as file:
            file.write(draw(guessed.trials).encode())
