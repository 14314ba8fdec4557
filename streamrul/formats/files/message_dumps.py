"""Files of messages: JSON Lines, one JSON list, line protocol, or a dump of the finished-lives topic."""

import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import orjson

from streamrul.arrays import Array
from streamrul.config.fleet import Fleet
from streamrul.formats.cells import BadValue
from streamrul.formats.files.catalogue import Catalogue
from streamrul.formats.files.source import Block, Source
from streamrul.formats.messages.decoder import MessageDecoder
from streamrul.formats.messages.finished_lives import LifeDecoder, is_life
from streamrul.formats.messages.line_protocol import starts_with_point
from streamrul.formats.messages.payloads import parse_json

_REMARK = re.compile(r"\s*(#|//|```|$)")
_JSON = re.compile(r'\s*(\{\s*("|\}|$)|\[\s*(\{|\]|$))')
_BATCH = 20_000
_MOST_REMARKS = 100_000  # lines at the top, which wait in memory

Messages = tuple[list[Any], Array]  # bytes, or documents from an Avro file; and their lines


def first_line(blocks: Iterator[Block]) -> tuple[str | None, Iterator[Block]]:
    """The first line that is neither empty nor a remark, and all the blocks again."""
    seen: list[Block] = []
    for block in blocks:
        seen.append(block)
        for line in block.lines:
            if not _REMARK.match(line) or block.first > _MOST_REMARKS:
                return line, itertools.chain(seen, blocks)
    return None, iter(seen)


def holds_messages(line: str) -> bool:
    return bool(_JSON.match(line)) or starts_with_point(line, timed=True)


def split_messages(source: Source, line: str, blocks: Iterator[Block]) -> tuple[str, Iterator[Messages]]:
    """What the numbers count, and the messages in batches."""
    whole = line.strip() in ("{", "[", "[{") or (
        line.lstrip()[0] == "[" and (len(line) > 65_536 or _parsed(line) is None)
    )
    return ("record", _from_document(source, blocks)) if whole else ("line", _from_lines(blocks))


def message_rows(
    source: Source, batches: Iterator[Messages], fleet: Fleet, catalogue: Catalogue, lives: LifeDecoder
) -> Iterator[Array]:
    first = next(batches, None)
    if first is None:
        return
    place, batches = catalogue.places[-1], itertools.chain([first], batches)
    if type(first[0][0]) is bytes and is_life(_parsed(first[0][0])):
        for messages, lines in batches:
            decoded_lives = lives.decode_all(
                zip(messages, (f"{place} {line}" for line in lines), strict=True)
            )
            for life, line in zip(decoded_lives, lines, strict=True):
                if life:
                    yield catalogue.rows(life, np.full(len(life), line))
        return
    decoder, informative = (
        MessageDecoder(fleet),
        catalogue.sources[-1].holds != "readings" or not fleet.sensors,
    )
    for messages, lines in batches:
        decoded = decoder.decode(messages)
        rows = catalogue.rows(decoded.readings, lines[decoded.message])
        if decoded.bad:
            bad = decoded.bad[0]
            raise source.error(f"{place.rpartition(' ')[2]} {lines[bad.index]}: {bad.detail}")
        if source.guessed_encoding:
            for asset, line in zip(decoded.readings.assets, rows["line"], strict=True):
                source.check_id(asset, line)
        informative = informative or bool(rows["event"].any() or not np.isnan(rows["values"]).all())
        if len(rows) and (informative or not source.size or source.position < source.size):
            yield rows
    if not informative:
        raise source.error(
            f"no message has a value for any signal ({', '.join(fleet.signals)}); "
            "map your names in `fields`, or let `streamrul init` guess them"
        )


def _parsed(message: str | bytes) -> Any:
    try:
        return parse_json(message.encode() if isinstance(message, str) else message)
    except BadValue:
        return None


def _from_lines(blocks: Iterator[Block]) -> Iterator[Messages]:
    for first, lines in blocks:
        kept = [at for at, line in enumerate(lines) if line[:1] == "{" or not _REMARK.match(line)]
        if kept:
            yield [lines[at].encode() for at in kept], first + np.array(kept)


def _from_document(source: Source, blocks: Iterator[Block]) -> Iterator[Messages]:
    text = "\n".join("" if _REMARK.match(line) else line for block in blocks for line in block.lines)
    document = _parsed(text)
    if document is None:
        try:
            orjson.loads(text)
        except orjson.JSONDecodeError as error:
            raise source.error(f"not valid JSON: {error.msg}", error.lineno) from None
        raise source.error("the JSON is nested too deeply")
    entries = document if isinstance(document, list) else [document]
    for at in range(0, len(entries), _BATCH):
        messages = list(map(orjson.dumps, entries[at : at + _BATCH]))
        yield messages, 1 + at + np.arange(len(messages))
