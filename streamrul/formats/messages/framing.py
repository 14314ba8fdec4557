"""How a message names its schema: in a prefix to its bytes, or in a record header."""

import uuid
from collections.abc import Sequence
from typing import Literal, NamedTuple

Headers = Sequence[tuple[str, bytes | None]]
Part = Literal["value", "key"]

_SINGLE_OBJECT = b"\xc3\x01"


class SchemaId(NamedTuple):
    kind: Literal["id", "GUID", "global id", "fingerprint"]  # the third is Apicurio's, the last is Avro's
    name: str

    def __str__(self) -> str:
        return f"{self.kind} {self.name}"


class Frame(NamedTuple):
    schema: SchemaId
    start: int  # of the data; 0 where a header names the schema
    message: bytes | str | None = None  # Protobuf's message type, as indexes or by name, if a header has it


def frame_of(data: bytes, headers: Headers, part: Part) -> Frame | None:
    return (_in_headers(headers, part) if headers else None) or prefix_of(data)


def prefix_of(data: bytes) -> Frame | None:
    if data[:1] == b"\0" and len(data) >= 5:
        # No registry gives out the id 0, so four zeros begin Apicurio's eight bytes.
        if number := int.from_bytes(data[1:5]):
            return Frame(SchemaId("id", str(number)), 5)
        return Frame(SchemaId("global id", str(int.from_bytes(data[1:9]))), 9) if len(data) >= 9 else None
    if data[:1] == b"\1" and len(data) >= 17:
        return Frame(SchemaId("GUID", str(uuid.UUID(bytes=data[1:17]))), 17)
    if data[:2] == _SINGLE_OBJECT and len(data) >= 10:
        return Frame(SchemaId("fingerprint", data[2:10].hex()), 10)
    return None


def _in_headers(headers: Headers, part: Part) -> Frame | None:
    last = dict(headers)
    if (named := last.get(f"__{part}_schema_id")) and (frame := prefix_of(named)):
        return Frame(frame.schema, 0, named[frame.start :])
    for header, kind in (("globalId", "global id"), ("contentId", "id")):
        if (number := last.get(f"apicurio.{part}.{header}")) and len(number) <= 8:
            message = (last.get(f"apicurio.{part}.msgType") or b"").decode(errors="replace")
            if message == "com.google.protobuf.DynamicMessage":  # which Apicurio reads as the first type
                message = ""
            return Frame(SchemaId(kind, str(int.from_bytes(number))), 0, message)  # type: ignore[arg-type]
    return None


def varint(data: bytes, at: int) -> tuple[int, int]:
    """The number and where it ends, which is past the end of the data if there is none."""
    number = 0
    for place, byte in enumerate(data[at : at + 10]):
        number |= (byte & 0x7F) << 7 * place
        if byte < 0x80:
            return number, at + place + 1
    return 0, len(data) + 1
