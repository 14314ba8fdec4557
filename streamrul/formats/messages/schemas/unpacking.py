"""From values and keys that a schema describes to documents, as JSON would have given them."""

from collections.abc import Callable, Coroutine, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from streamrul.config.fleet import Fleet
from streamrul.config.load import Config
from streamrul.errors import InputError
from streamrul.formats.cells import BadValue
from streamrul.formats.messages.framing import Frame, Headers, Part, SchemaId, frame_of
from streamrul.formats.messages.payloads import json_behind_prefix, parse_payload, too_large
from streamrul.formats.messages.schemas.base import MOST_VALUES, Reader
from streamrul.formats.messages.schemas.json_schema import JsonReader
from streamrul.formats.messages.schemas.languages import require_extra
from streamrul.formats.messages.schemas.local import load_schema

if TYPE_CHECKING:
    from streamrul.formats.messages.schemas.registry import Registry

_BRACE = ord("{")
_NOT_YET = BadValue("unknown_schema", "the registry has not been asked")


class SchemasNeeded(Exception):
    """Nothing was decoded. Await `fetch`, which may raise `RegistryDown`, and try again."""

    def __init__(self, fetch: Callable[[], Coroutine[Any, Any, None]]) -> None:
        self.fetch = fetch


class Schemas:
    """Those that a fleet can reach: its own files, and the registry's."""

    def __init__(self, fleet: Fleet, registry: "Registry | None" = None) -> None:
        require_extra()
        self.registry, self.most_bytes = registry, fleet.max_message_bytes
        self.by_id: dict[SchemaId, Reader] = {}
        self.unnamed: dict[Part, tuple[Reader, str]] = {}  # with the Protobuf message type
        if (files := fleet.schemas) is None:
            return
        where = f"fleets.{fleet.name}.schemas"
        parts: tuple[Part, Part] = ("value", "key")
        for part, path, kind in zip(
            parts, (files.value, files.key), (files.value_type, files.key_type), strict=True
        ):
            if path:
                self.unnamed[part] = self._load(f"{where}.{part}", path), kind
            try:
                if kind:
                    self.unnamed[part][0].read(b"", kind)
            except BadValue:
                raise InputError(f"{where}.{part}_type: {path} has no message {kind!r}") from None
        for name, path in files.ids.items():
            reader = self._load(f"{where}.ids.{name}", path)
            for kind in ("id", "global id", "GUID"):
                self.by_id[SchemaId(kind, name.lower())] = reader  # type: ignore[arg-type]

    def _load(self, key: str, path: Path) -> Reader:
        reader, fingerprint = load_schema(key, path)
        if fingerprint:
            self.by_id[fingerprint] = reader
        return reader


def schemas_of(config: Config) -> dict[str, Schemas]:
    """For each fleet that has any. They share the registry. Nothing is contacted yet."""
    registry = None
    if config.registry:
        from streamrul.formats.messages.schemas.registry import Registry

        registry = Registry(config.registry)
    return {
        name: Schemas(fleet, registry) for name, fleet in config.fleets.items() if registry or fleet.schemas
    }


class Unpacker:
    """It never waits: a schema that it lacks is noted, and `finish` then says so."""

    def __init__(self, schemas: Schemas) -> None:
        self._needed: set[SchemaId] = set()
        self._schemas = schemas
        self._fetched: dict[SchemaId, Reader | BadValue] = {}  # until used, whatever the registry forgets
        self._values = 0.0

    async def _fetch(self) -> None:
        if self._needed and self._schemas.registry:
            self._fetched |= await self._schemas.registry.learn(self._needed)
        self._needed = set()

    def finish(self) -> None:
        if self._needed:
            raise SchemasNeeded(self._fetch)
        self._fetched = {}

    def unpack_values(self, values: Sequence[Any], headers: Sequence[Headers]) -> list[Any]:
        """As `unpack`, for as many of the first values as may be in memory together."""
        unpacked: list[Any] = []
        self._values = 0.0
        readers: dict[bytes, Reader] = {}  # by Confluent's usual prefix, which is worth a short cut
        for value, own in zip(values, headers, strict=True):
            if value and not own and (reader := readers.get(value[:5])):
                unpacked.append(self._read(reader, value, 5, None))
            elif value and not own and value[0] == _BRACE and not self._schemas.unnamed:
                unpacked.append(value)
            else:
                unpacked.append(self.unpack(value, own, "value", readers))
            if self._values > MOST_VALUES:
                break
        return unpacked

    def unpack(
        self, data: Any, headers: Headers, part: Part, readers: dict[bytes, Reader] | None = None
    ) -> Any:
        """A document; a `BadValue`, which is not raised; or the data itself, if no schema describes it."""
        if type(data) is not bytes:
            return data
        frame, unnamed = frame_of(data, headers, part), self._schemas.unnamed.get(part)
        if unnamed and data and not (frame and (frame.start == 0 or frame.schema in self._schemas.by_id)):
            # Avro may begin with any byte, so only a failure shows that a prefix was one.
            document = self._read_unnamed(*unnamed, data)
            if not frame or type(document) is not BadValue:
                return document
        if frame is None:
            return data
        reader = self._reader(frame)
        if reader is None:
            return self._without_schema(data, frame)
        if isinstance(reader, BadValue):
            return reader
        if readers is not None and frame.start == 5 and not unnamed:
            readers[data[:5]] = reader
        return self._read(reader, data, frame.start, frame.message)

    def _reader(self, frame: Frame) -> Reader | BadValue | None:
        schema, registry = frame.schema, self._schemas.registry
        if own := self._schemas.by_id.get(schema):
            return own
        if registry is None or schema.kind == "fingerprint":
            return None
        if found := self._fetched.get(schema) or registry.known(schema):
            return found
        self._needed.add(schema)
        return _NOT_YET

    def _read_unnamed(self, reader: Reader, kind: str, data: bytes) -> Any:
        """A topic may have JSON as well, such as events that are sent by hand."""
        if (
            data[:1] in (b"{", b"[")
            and not isinstance(reader, JsonReader)
            and len(data) <= self._schemas.most_bytes
        ):
            try:
                parse_payload(data)
            except BadValue:
                pass
            else:
                return data
        return self._read(reader, data, 0, kind)

    def _without_schema(self, data: bytes, frame: Frame) -> Any:
        if json_behind_prefix(data) is not data or (frame.start == 0 and data[:1] in (b"{", b"[", b'"')):
            return data
        if frame.schema.kind == "fingerprint":
            return BadValue("unknown_schema", f"no Avro file in `schemas` has the {frame.schema}")
        return BadValue(
            "unknown_schema",
            f"it names the schema with {frame.schema}; set registry.url, "
            f'or give its file as in schemas.ids = {{ {frame.schema.name} = "reading.avsc" }}',
        )

    def _read(self, reader: Reader, data: bytes, start: int, message: bytes | str | None) -> Any:
        size = len(data)
        if size > self._schemas.most_bytes:
            return too_large(size, self._schemas.most_bytes)
        if (values := reader.most_values(size)) > MOST_VALUES:
            return BadValue(
                "too_large", f"with its schema, {size} bytes could hold over {MOST_VALUES} values"
            )
        self._values += values
        try:
            return reader.read(data[start:], message)
        except BadValue as error:
            return BadValue(error.reason, str(error))  # without the traceback, which holds what was read
