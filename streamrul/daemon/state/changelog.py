"""The records of a fleet's state topic.

Format 1: b"SRUS", version (u16), CRC-32 (u32) of the next two parts, the writer's token (u64), a body.
All little-endian. By key, the body is:

- `owner`: empty. It opens a writer's turn; later records from earlier writers are stale.
- `asset/ID`: number, step, next seq (i64 each) and when last heard from (f64, Unix time). The engine's
  snapshot follows, outside this checksum since it has its own. A new asset has none yet.
- `step/N`: the step (i64), then a zstd frame: the length (u32) of a JSON header, the header, and the
  i64 arrays that it names, each as differences. N is the step modulo `RING`, so compaction drops old ones.
- `published`: the last step (i64) whose output is known to be written. Only without transactions.
"""

import struct
import zlib
from dataclasses import dataclass, field
from typing import NamedTuple

import cramjam
import numpy as np
import orjson

from streamrul.arrays import Array
from streamrul.errors import InputError

VERSION = 1
RING = 4096
OWNER, PUBLISHED, ASSET, STEP = b"owner", b"published", b"asset/", b"step/"
_MAGIC = b"SRUS"
_PREFIX = struct.Struct("<4sHI")
_TOKEN = struct.Struct("<Q")
_ASSET = struct.Struct("<qqqd")
_STEP = struct.Struct("<q")
_LENGTH = struct.Struct("<I")
_BODY = _PREFIX.size + _TOKEN.size


class CorruptRecord(ValueError):
    """These bytes are not an intact state record."""


class SavedAsset(NamedTuple):
    number: int  # stands for the asset in the journal
    step: int  # the last step that the snapshot includes
    next_seq: int
    heard_at: float
    snapshot: bytes


class Tickets(NamedTuple):
    """Names readings: the index of each one's topic, and `offset << PLACE_BITS | place in the message`."""

    topic: Array
    ticket: Array


PLACE_BITS = 20


@dataclass(frozen=True)
class Entry:
    """One step in the journal: enough to do it again from the input topics."""

    step: int
    oldest: int  # the first step that some asset's snapshot lacks
    time: float
    write_ahead: bool  # written before its output, not in a transaction with it
    topics: list[str]
    start: list[int]  # by topic: the offsets read in this step are `start` up to `position`
    position: list[int]
    used: Tickets  # in the order that the engine got them
    held: Tickets  # read, but waiting for their turn
    numbers: Array  # the assets that had a reading
    next_seq: Array  # theirs, after the step
    topic_ids: dict[str, str] = field(default_factory=dict)  # by name, the state topic's too; absent at first


def _seal(token: int, body: bytes) -> bytes:
    checked = _TOKEN.pack(token) + body
    return _PREFIX.pack(_MAGIC, VERSION, zlib.crc32(checked)) + checked


def token_of(key: bytes, record: bytes) -> int:
    """Checks the record. Call it before any `decode_*`."""
    if len(record) < _BODY or not record.startswith(_MAGIC):
        raise CorruptRecord("it is not a streamrul state record")
    _, version, checksum = _PREFIX.unpack_from(record)
    if version > VERSION:
        raise InputError(
            f"the state has format {version}, and this release reads up to {VERSION}; upgrade streamrul"
        )
    end = _BODY + _ASSET.size if key.startswith(ASSET) else len(record)
    if zlib.crc32(memoryview(record)[_PREFIX.size : end]) != checksum:
        raise CorruptRecord("its checksum does not match")
    return int(_TOKEN.unpack_from(record, _PREFIX.size)[0])


def encode_owner(token: int) -> bytes:
    return _seal(token, b"")


def encode_published(token: int, step: int) -> bytes:
    return _seal(token, _STEP.pack(step))


def step_of(record: bytes) -> int:
    """Of a `published` or `step/` record."""
    return int(_STEP.unpack_from(record, _BODY)[0])


def encode_asset(token: int, saved: SavedAsset) -> bytes:
    return _seal(token, _ASSET.pack(*saved[:-1])) + saved.snapshot


def decode_asset(record: bytes) -> SavedAsset:
    number, step, next_seq, heard_at = _ASSET.unpack_from(record, _BODY)
    return SavedAsset(number, step, next_seq, heard_at, record[_BODY + _ASSET.size :])


def entry_key(step: int) -> bytes:
    return STEP + b"%d" % (step % RING)


def encode_entry(token: int, entry: Entry) -> bytes:
    arrays = {
        "used_topic": entry.used.topic,
        "used_ticket": entry.used.ticket,
        "held_topic": entry.held.topic,
        "held_ticket": entry.held.ticket,
        "numbers": entry.numbers,
        "next_seq": entry.next_seq,
    }
    facts = {
        name: getattr(entry, name)
        for name in ("oldest", "time", "write_ahead", "topics", "start", "position", "topic_ids")
    }
    header = orjson.dumps(facts | {"arrays": {name: len(array) for name, array in arrays.items()}})
    joined = np.concatenate([[0], *arrays.values()]).astype("<i8", copy=False)
    content = _LENGTH.pack(len(header)) + header + np.diff(joined).tobytes()
    return _seal(token, _STEP.pack(entry.step) + bytes(cramjam.zstd.compress(content, level=1)))


def decode_entry(record: bytes) -> Entry:
    content = bytes(cramjam.zstd.decompress(record[_BODY + _STEP.size :]))
    end = _LENGTH.size + _LENGTH.unpack_from(content)[0]
    facts = orjson.loads(content[_LENGTH.size : end])
    joined, sizes = np.cumsum(np.frombuffer(content[end:], "<i8")), facts["arrays"]
    arrays = dict(zip(sizes, np.split(joined, np.cumsum(list(sizes.values()))), strict=False))
    return Entry(
        step=step_of(record),
        oldest=facts["oldest"],
        time=facts["time"],
        write_ahead=facts["write_ahead"],
        topics=facts["topics"],
        start=facts["start"],
        position=facts["position"],
        used=Tickets(arrays["used_topic"], arrays["used_ticket"]),
        held=Tickets(arrays["held_topic"], arrays["held_ticket"]),
        numbers=arrays["numbers"],
        next_seq=arrays["next_seq"],
        topic_ids=facts.get("topic_ids", {}),
    )
