"""Links a Protobuf schema and its imports into a descriptor."""

import base64
import re
from collections.abc import Iterator
from typing import Any

from google.protobuf import (
    any_pb2,
    descriptor_pb2,
    descriptor_pool,
    duration_pb2,
    struct_pb2,
    timestamp_pb2,
    wrappers_pb2,
)

from streamrul.formats.messages.schemas.base import Effort, References, bad_schema
from streamrul.formats.messages.schemas.proto_text import parse_proto

_Field: Any = descriptor_pb2.FieldDescriptorProto
_LONGEST_NAME = 1000  # each field keeps a copy of it
_BASE64 = re.compile(r"[A-Za-z0-9+/]++={0,2}")
# Registries know the files of these packages, and list no reference for them. Those that can hold a reading
# are here; a field of any other of their types is left as its bytes or its number.
_BUILT_IN_PACKAGES = ("google.", "confluent.")
_BUILT_IN_ENUMS = (".DayOfWeek", ".Month", ".CalendarPeriod", ".NullValue", ".Code")
_DECIMAL = "confluent.type; message Decimal { bytes value = 1; uint32 precision = 2; int32 scale = 3; }"
_BUILT_IN = {
    module.DESCRIPTOR.name: base64.b64encode(module.DESCRIPTOR.serialized_pb).decode()
    for module in (any_pb2, duration_pb2, struct_pb2, timestamp_pb2, wrappers_pb2)
} | {
    name: f'syntax = "proto3"; package {text}'
    for name, text in {
        "confluent/type/decimal.proto": _DECIMAL,
        "confluent/types/decimal.proto": 'confluent.types; import "confluent/type/decimal.proto";',
        "google/type/decimal.proto": "google.type; message Decimal { string value = 1; }",
        "google/type/date.proto": "google.type; message Date "
        "{ int32 year = 1; int32 month = 2; int32 day = 3; }",
        "google/type/timeofday.proto": "google.type; message TimeOfDay "
        "{ int32 hours = 1; int32 minutes = 2; int32 seconds = 3; int32 nanos = 4; }",
    }.items()
}


def link(text: str, references: References, effort: Effort) -> Any:
    """The FileDescriptor, in a pool of its own, since two versions of a schema share their names."""
    return _Linker({**references, **_BUILT_IN}, effort).add("<schema>", text)


def _parse(text: str, effort: Effort) -> Any:
    if _BASE64.fullmatch(text):  # as most clients register it, and some registries return it
        return descriptor_pb2.FileDescriptorProto.FromString(base64.b64decode(text))
    return parse_proto(text, effort)


class _Linker:
    def __init__(self, texts: References, effort: Effort) -> None:
        self._waiting = dict(texts)
        self._added: set[str] = set()
        self._types: dict[str, int] = {}  # by full name: message or enum
        self._pool: Any = descriptor_pool.DescriptorPool()
        self._effort = effort

    def add(self, name: str, text: str) -> Any:
        file = _parse(text, self._effort)
        for imported in file.dependency:
            if imported in self._waiting:
                self.add(imported, self._waiting.pop(imported))
        file.name, file.dependency[:] = name, sorted(self._added)
        for unread in ("public_dependency", "weak_dependency", "option_dependency", "service", "extension"):
            file.ClearField(unread)
        scope = f".{file.package}" if file.package else ""
        if len(scope) > _LONGEST_NAME:
            raise bad_schema(f"the name of its package has more than {_LONGEST_NAME} characters")
        messages = list(self._declare(scope, file.message_type, file.enum_type))
        for full_name, message in messages:
            message.ClearField("extension")
            parts = [(field.number, field.label == _Field.LABEL_REPEATED) for field in message.field]
            if message.options.map_entry and parts != [(1, False), (2, False)]:
                raise bad_schema(f"{message.name} is not a map's entry, with a key and a value")
            for field in message.field:
                self._resolve(field, full_name)
        self._added.add(name)
        return self._pool.AddSerializedFile(file.SerializeToString())

    def _declare(self, scope: str, messages: Any, enums: Any) -> Iterator[tuple[str, Any]]:
        self._types |= {f"{scope}.{enum.name}": _Field.TYPE_ENUM for enum in enums}
        for message in messages:
            if len(full_name := f"{scope}.{message.name}") > _LONGEST_NAME:
                raise bad_schema(f"the name of a type has more than {_LONGEST_NAME} characters")
            self._types[full_name] = _Field.TYPE_MESSAGE
            yield full_name, message
            yield from self._declare(full_name, message.nested_type, message.enum_type)

    def _resolve(self, field: Any, scope: str) -> None:
        """Looks for the field's type from the innermost scope outwards."""
        self._effort.spend()
        field.json_name = field.name  # or `a_b` would clash with `aB`
        name = field.type_name
        if not name:
            return
        while (full_name := name if name[0] == "." else f"{scope}.{name}") not in self._types:
            self._effort.spend()
            if not scope and name.lstrip(".").startswith(_BUILT_IN_PACKAGES):
                field.ClearField("type_name")
                field.type = _Field.TYPE_INT32 if name.endswith(_BUILT_IN_ENUMS) else _Field.TYPE_BYTES
                return
            if not scope:
                raise bad_schema(f"the type {name!r} is not defined")
            scope = scope.rpartition(".")[0]
        field.type_name = full_name
        if field.type != _Field.TYPE_GROUP:
            field.type = self._types[full_name]
