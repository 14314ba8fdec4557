"""A file or pipe as lines of text, whatever its compression, encoding and line ends."""

import codecs
import gzip
import io
import itertools
import logging
import os
import re
import stat
import sys
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

from streamrul.errors import InputError

notes = logging.getLogger("streamrul.files")
"""What a user should know about a file that was read all the same."""

_BLOCK = 1 << 20
_LONGEST_LINE = 100_000_000  # characters: room for one JSON list of a million readings
_LARGEST_WHOLE = 500_000_000  # bytes of a packed or piped Parquet file or workbook, which are held in memory
_MOST_BLANK_LINES = 2_000_000  # in a row
# Readings pack to a twentieth at best, and mere repetition to a thousandth.
MOST_EXPANSION, ANY_EXPANSION_UP_TO = 300, 20_000_000
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNREAD_ARCHIVES = {b"\x28\xb5\x2f\xfd": "zstd", b"BZh9": "bzip2", b"\xfd7zX": "xz", b"7z\xbc\xaf": "7z"}
_NOT_UTF8 = re.compile("[\udc80-\udcff]")
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{2}")
# In East Asian code pages, a letter's second byte may look like a backslash.
_MAY_BE_MISREAD = re.compile(r"[^\x00-\x7f]|not valid JSON|no message has")


class Block(NamedTuple):
    first: int  # the number of its first line
    lines: list[str]


def size_of(path: str | Path) -> int:
    """0 where it is not known, as for a pipe."""
    try:
        facts = os.fstat(sys.stdin.fileno()) if str(path) == "-" else os.stat(path)
    except (OSError, ValueError):
        return 0
    return facts.st_size if stat.S_ISREG(facts.st_mode) else 0


def file_stem(name: str) -> str:
    return Path(re.sub(r"(?i)\.gz$", "", name)).stem


class _Counted:
    """Counts the bytes that are read through it."""

    def __init__(self, stream: Any) -> None:
        self._stream, self.count = stream, 0

    def read(self, size: int) -> bytes:
        data = bytes(self._stream.read(size))
        self.count += len(data)
        return data


class Source:
    """The format is told by the content, never by the name."""

    def __init__(self, path: str | Path, encoding: str | None = None) -> None:
        self._is_stdin = str(path) == "-"
        self.name = "standard input" if self._is_stdin else os.fsencode(path).decode(errors="replace")
        self.size = size_of(path)
        self.guessed_encoding = self._has_warned = False
        self._encoding = encoding
        try:
            self._raw: Any = sys.stdin.buffer if self._is_stdin else open(path, "rb")  # noqa: SIM115
        except OSError as error:
            raise self.error(str(error.strerror)) from None
        self._stream: Any = self._raw
        self._head = b""
        self._packed, self._unpacked = _Counted(self._raw), 0
        if hasattr(self._raw, "peek") and self._raw.peek(2)[:2] == b"\x1f\x8b":
            self._stream = gzip.GzipFile(fileobj=self._packed, mode="rb")  # type: ignore[call-overload]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if not self._is_stdin:
            self._raw.close()
        if isinstance(error, InputError) and self.guessed_encoding and not self._encoding:
            cause = str(error).removeprefix(self.name)
            if _MAY_BE_MISREAD.search(cause) and "encoding" not in cause:
                raise InputError(
                    f"{self.name}: it is not UTF-8, so name its code page if that is not Windows-1252, as in "
                    f'encoding = "cp1251" or "shift_jis". Read as Windows-1252{cause}'
                ) from None

    @property
    def position(self) -> int:
        return int(self._raw.tell()) if self.size else 0

    def error(self, cause: str, line: int | None = None) -> InputError:
        return InputError(f"{self.name}: {cause}" if line is None else f"{self.name}: line {line}: {cause}")

    def kind(self) -> Literal["parquet", "avro", "workbook", "text"]:
        self._head = self._head or self._read()
        start = self._head[:4]
        if start in _UNREAD_ARCHIVES:
            raise self.error(f"this is {_UNREAD_ARCHIVES[start]} data; unpack it, or use gzip")
        if start == b"Obj\x01":
            return "avro"
        if start == b"PAR1":
            return "parquet"
        return "workbook" if start in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0") else "text"

    def whole(self) -> Any:
        """For formats that are read out of order: the open file where it can seek, or else a copy."""
        if self.size and self._stream is self._raw:
            self._raw.seek(0)
            return self._raw
        copy = io.BytesIO()
        for data in itertools.chain([self._head], iter(self._read, b"")):
            if copy.write(data) and copy.tell() > _LARGEST_WHOLE:
                raise self.error(f"it is over {_LARGEST_WHOLE:,} bytes; save it as a plain file first")
        copy.seek(0)
        return copy

    def blocks(self) -> Iterator[Block]:
        """Whole lines, as soon as they arrive."""
        newlines = io.IncrementalNewlineDecoder(None, translate=True)
        data, self._head = self._head or self._read(), b""
        decoder = _marked_decoder(data)
        number, blank = 1, 0
        unfinished: list[str] = []
        while True:
            if decoder is None and not data.isascii():
                decoder = self._decoder_for(data)
            try:
                text = data.decode() if decoder is None else decoder.decode(data, final=not data)
            except UnicodeError as error:
                line = number + data.count(b"\n", 0, getattr(error, "start", 0))
                raise self.error(
                    f"this is not {getattr(error, 'encoding', 'valid')} text; see `encoding`", line
                ) from None
            if not text.isascii() and _NOT_UTF8.search(text):
                text, self.guessed_encoding = text.translate(_WESTERN), True
            # Fixed-width exports pad with NUL, and files joined by `cat` keep their byte-order marks.
            text = newlines.decode(text.replace("\0", "").replace("\ufeff", ""), final=not data)
            *lines, rest = text.split("\n")
            if lines:
                lines[0], unfinished = "".join([*unfinished, lines[0]]), []
            unfinished.append(rest)
            if len(unfinished) * _BLOCK > _LONGEST_LINE and sum(map(len, unfinished)) > _LONGEST_LINE:
                raise self.error(f"the line is longer than the limit of {_LONGEST_LINE:,} characters", number)
            blank = blank + len(lines) if not text.strip() else 0
            if blank > _MOST_BLANK_LINES:
                raise self.error(f"more than {_MOST_BLANK_LINES:,} empty lines in a row", number)
            if not data and any(unfinished):
                lines.append("".join(unfinished))
            if lines:
                yield Block(number, lines)
                number += len(lines)
            if not data:
                return
            data = self._read()

    def check_id(self, asset: str, line: int) -> None:
        """Where the encoding was a guess, a wrong one must not rename an asset unnoticed."""
        if not self.guessed_encoding or self._encoding or asset.isascii():
            return
        if _NOT_WESTERN.search(asset):
            raise self.error(
                f"the file is not UTF-8, and as Windows-1252 the asset would be {asset!r}; "
                'name its code page, as in encoding = "cp1252", "cp1251" or "gbk"',
                line,
            )
        if not self._has_warned:
            self._has_warned = True
            message = "%r is not UTF-8; read as Windows-1252, it has the asset %r (see `encoding`)"
            notes.warning(message, self.name, asset)

    def _decoder_for(self, data: bytes) -> codecs.IncrementalDecoder:
        """UTF-8 where the first text beyond ASCII is valid as such, so that one config reads both kinds."""
        try:
            codecs.getincrementaldecoder("utf-8")().decode(data)
        except UnicodeDecodeError:
            # The default keeps what is valid UTF-8, as in a file that was edited on two systems.
            if self._encoding and codecs.lookup(self._encoding).name != "cp1252":
                return codecs.getincrementaldecoder(self._encoding)()
        return codecs.getincrementaldecoder("utf-8")("surrogateescape")

    def _read(self) -> bytes:
        try:
            data = bytes(self._stream.read(_BLOCK) if self.size else self._stream.read1(_BLOCK))
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise self.error("the gzip data is damaged or cut short") from None
        except OSError as error:
            raise self.error(str(error.strerror)) from None
        self._unpacked += len(data)
        if self._packed.count and self._unpacked > max(
            ANY_EXPANSION_UP_TO, MOST_EXPANSION * self._packed.count
        ):
            raise self.error(
                f"it unpacks to over {MOST_EXPANSION} times its size, which is the limit; "
                "if it really holds readings, unpack it first"
            )
        return data


def _marked_decoder(start: bytes) -> codecs.IncrementalDecoder | None:
    encoding = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    if encoding is None and len(start) >= 8:
        for name, high, low in (
            ("utf-16-le", start[1:8:2], start[:8:2]),
            ("utf-16-be", start[:8:2], start[1:8:2]),
        ):
            if not any(high) and all(low):
                encoding = name
    if encoding == "utf-8-sig":
        return codecs.getincrementaldecoder(encoding)("surrogateescape")
    return None if encoding is None else codecs.getincrementaldecoder(encoding)()
