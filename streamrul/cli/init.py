"""`streamrul init`"""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from streamrul.cli.inputs import TOPIC_HELP, is_topic, open_inputs
from streamrul.cli.terminal import printable
from streamrul.errors import InputError

if TYPE_CHECKING:
    from streamrul.guessing.config import Guess


def init(
    files: Annotated[
        list[str],
        typer.Argument(
            metavar="FILE...",
            help=f"Files, folders or patterns of your data; - is standard input. {TOPIC_HELP}",
        ),
    ],
    picture: Annotated[
        Path | None, typer.Option("--picture", metavar="FILE.svg", help="Draw the lives that it finds.")
    ] = None,
    kafka: Annotated[
        str | None, typer.Option("--kafka", metavar="HOST:PORT", help="For a topic: its broker.")
    ] = None,
    registry: Annotated[
        str | None, typer.Option("--registry", metavar="URL", help="For a topic: its schema registry.")
    ] = None,
    schema: Annotated[
        Path | None, typer.Option("--schema", metavar="FILE", help="For a topic: its .avsc or .proto file.")
    ] = None,
) -> None:
    """Print a commented config guessed from your data, and what running it finds."""
    from streamrul.cli.output import refuse_overwriting, written
    from streamrul.guessing.config import guess
    from streamrul.guessing.picture import draw

    refuse_overwriting(picture, files)
    if any(map(is_topic, files)) or kafka or registry or schema:
        guessed = _guess_topics(files, kafka, registry, schema)
    else:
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


def _guess_topics(topics: list[str], kafka: str | None, registry: str | None, schema: Path | None) -> "Guess":
    """There is no config yet, so TLS and passwords come from the environment, and stay there."""
    from streamrul.config.load import apply_environment, parse_config
    from streamrul.guessing.config import guess_from_topics
    from streamrul.guessing.draft import Line

    if not all(map(is_topic, topics)):
        raise InputError("give either files, or topics as kafka:TOPIC with --kafka HOST:PORT")
    flags = {"STREAMRUL_KAFKA__BOOTSTRAP": kafka, "STREAMRUL_REGISTRY__URL": registry}
    environment = {name: text for name, text in os.environ.items() if not name.startswith("STREAMRUL_FLEETS")}
    files = {"schemas": {"value": str(schema)}} if schema else {}
    tables: dict[str, Any] = {"fleets": {"new": {"topics": [], "signals": {"unknown": {}}} | files}}
    apply_environment(tables, environment | {name: text for name, text in flags.items() if text})
    if "bootstrap" not in tables.get("kafka", {}):
        raise InputError("a topic needs --kafka HOST:PORT")
    config = parse_config(tables)
    connections = {"kafka": {"bootstrap": Line(tables["kafka"]["bootstrap"])}}
    if config.registry:
        connections["registry"] = {"url": Line(config.registry.url)}
    feeds = open_inputs(topics, config, config.fleet(), is_history=False)
    return guess_from_topics(feeds, connections, {key: Line(value) for key, value in files.items()})
