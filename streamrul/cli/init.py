"""`streamrul init`"""

import sys
from pathlib import Path
from typing import Annotated

import typer


def init(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A sample of your data; - is standard input.")],
) -> None:
    """Print a commented config guessed from a sample of your data."""
    from streamrul.guessing.config import guess_config

    sys.stdout.buffer.write(guess_config(file).encode())  # TOML is UTF-8 in any locale
    sys.stdout.buffer.flush()
