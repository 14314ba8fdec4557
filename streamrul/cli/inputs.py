"""A command's inputs: files as they are named, and topics as `kafka:TOPIC`."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from streamrul.config.fleet import Fleet
    from streamrul.config.load import Config

TOPIC_HELP = "Or kafka:TOPIC, with @FROM..UNTIL for some offsets or times."
HISTORY_HELP = f"Files of past lives. {TOPIC_HELP} kafka: alone is the daemon's finished lives."


def is_topic(argument: str | Path) -> bool:
    return str(argument).startswith("kafka:")


def may_wait(argument: str | Path) -> bool:
    """Whether reading it depends on someone else: a broker, or the writer of any kind of pipe."""
    is_special = os.path.exists(argument) and not (os.path.isfile(argument) or os.path.isdir(argument))
    return str(argument) == "-" or is_topic(argument) or is_special


def open_inputs(
    arguments: Sequence[str | Path], config: "Config", fleet: "Fleet", is_history: bool
) -> list[Any]:
    """`kafka:` alone stands for the daemon's finished lives in a history, and else for the fleet's topics."""
    if not any(map(is_topic, arguments)):
        return list(map(Path, arguments))
    from streamrul.daemon.kafka.connection import kafka_of
    from streamrul.daemon.kafka.topics import Topics
    from streamrul.daemon.topic_feeds import feeds_of
    from streamrul.formats.messages.schemas.unpacking import schemas_of

    kafka, schemas = kafka_of(config), schemas_of(config).get(fleet.name)
    topics = [Topics.of(config).lives] if is_history else fleet.topics
    return [
        opened
        for given in arguments
        for opened in (
            feeds_of(str(given), topics, kafka, schemas, fleet.time_zone)
            if is_topic(given)
            else [Path(given)]
        )
    ]
