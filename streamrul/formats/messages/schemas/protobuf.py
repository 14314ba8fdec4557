"""Protobuf, read by the protobuf package, to documents with the fields' own names and their zeros."""

import datetime
from collections.abc import Iterable, Iterator
from typing import Any

from google.protobuf import message_factory
from google.protobuf.message import DecodeError
from google.protobuf.unknown_fields import UnknownFieldSet

from streamrul.formats.cells import BadValue
from streamrul.formats.messages.framing import varint
from streamrul.formats.messages.logical_types import Converter, scaled_decimal, single_precision, time_of_day
from streamrul.formats.messages.payloads import MAX_DEPTH
from streamrul.formats.messages.schemas.base import VALUES_PER_RECORD, Effort, References, bad_schema, misfit
from streamrul.formats.messages.schemas.proto_files import link
from streamrul.formats.times import Duration, EpochSeconds

_WRAPPED = ("Double", "Float", "Int64", "UInt64", "Int32", "UInt32", "Bool", "String", "Bytes")


def _date(fields: dict[str, int]) -> Any:
    try:
        return datetime.date(fields["year"], fields["month"], fields["day"]).isoformat()
    except ValueError:
        return fields


_WELL_KNOWN: dict[str, Converter] = {
    "google.protobuf.Timestamp": lambda it: EpochSeconds(it["seconds"] + it["nanos"] / 1e9),
    "google.protobuf.Duration": lambda it: Duration(it["seconds"] + it["nanos"] / 1e9),
    "google.protobuf.Struct": lambda it: it.get("fields", {}),
    "google.protobuf.ListValue": lambda it: it.get("values", []),
    "google.protobuf.Value": lambda it: None if "null_value" in it else next(iter(it.values()), None),
    **{f"google.protobuf.{kind}Value": lambda it: it.get("value", "") for kind in _WRAPPED},
    "google.type.Date": _date,
    "google.type.TimeOfDay": lambda it: time_of_day(
        3600 * it["hours"] + 60 * it["minutes"] + it["seconds"] + it["nanos"] / 1e9
    ),
    "google.type.Decimal": lambda it: it.get("value", 0),
    "confluent.type.Decimal": lambda it: scaled_decimal({"value": b""} | it),
}


class ProtobufReader:
    def __init__(self, text: str, references: References, effort: Effort) -> None:
        self._top = list(link(text, references, effort).message_types_by_name.values())
        if not self._top:
            raise bad_schema("it has no message")
        declared = list(_declared(self._top))
        self._by_name = {kind.full_name: kind for kind in declared}
        self._types: dict[Any, _Type] = {}
        waiting, nested = list(declared), set()
        while waiting:
            if (kind := waiting.pop()) not in self._types:
                self._types[kind] = _Type(kind, self._types)
                inner = [field.message_type for field in kind.fields if field.message_type]
                waiting += inner
                nested.update(inner)
        # A nested message takes two bytes or more, and has all its fields whether they were sent or not.
        self._values_per_byte = 1 + max(
            ((len(kind.fields) + VALUES_PER_RECORD) / 2 for kind in nested), default=0
        )
        self._width = max(len(kind.fields) for kind in declared)
        self._first = self._types[self._top[0]]

    def most_values(self, size: int) -> float:
        return self._width + size * self._values_per_byte

    def read(self, data: bytes, message: bytes | str | None = None) -> Any:
        if message is None and data[:1] == b"\0":
            kind, start = self._first, 1
        elif message is None:
            kind, start = self._named_in(data) or self._indexed(data)
        elif isinstance(message, bytes):
            kind, start = self._indexed(message or b"\0")[0], 0
        else:
            kind, start = self.named(message), 0
        try:
            return kind.convert(kind.parse(data[start:]), 1)
        except (DecodeError, UnicodeError, TypeError):  # the last from a map with keys that are not UTF-8
            raise misfit("it is not a Protobuf message of this type") from None

    def named(self, name: str) -> "_Type":
        """By the end of its full name, which is all that a Java class's name has in common with it."""
        if not name:
            return self._first
        last = name.replace("$", ".").rpartition(".")[2]
        kind = self._by_name.get(name) or next((it for it in self._by_name.values() if it.name == last), None)
        if kind is None:
            raise misfit(f"there is no message type {name!r}")
        return self._types[kind]

    def _named_in(self, data: bytes) -> "tuple[_Type, int] | None":
        """Apicurio puts a small message before the data, whose one field is the name of the type."""
        if len(data) > 3 and data[1] == 0x0A and data[0] == data[2] + 2 < 0x80:
            name = data[3 : data[0] + 1].decode(errors="replace")
            if name.isidentifier() or name in self._by_name:
                return self.named(name), data[0] + 1
        return None

    def _indexed(self, data: bytes) -> "tuple[_Type, int]":
        """Confluent puts the path to the type there: a count and as many indexes, as zigzag varints."""
        count, at = varint(data, 0)
        kind, choices = self._top[0], self._top
        for _ in range(count >> 1):
            index, at = varint(data, at)
            if index & 1 or index >> 1 >= len(choices):
                raise misfit("it names a message type that is not there")
            kind = choices[index >> 1]
            choices = kind.nested_types
        if count & 1 or at > len(data):
            raise misfit("it does not say which message type it has")
        return self._types[kind], at


class _Type:
    def __init__(self, kind: Any, types: dict[Any, "_Type"]) -> None:
        self._kind, self._types = kind, types
        made = message_factory.GetMessageClass(kind)
        self.parse, self._sent = made.FromString, made.ListFields
        self._finish = _WELL_KNOWN.get(kind.full_name)
        self._fields = {field: (field.name, _scalar(field), _is_simple(field)) for field in kind.fields}
        # proto3 does not send a zero, unless the field is optional, in a oneof or in a wrapper.
        self._unsent = {
            field.name: zero
            for field, (_, convert, is_simple) in self._fields.items()
            if is_simple and not field.has_presence
            if (zero := convert(field.default_value) if convert else field.default_value)
            not in ("", b"", None)
        }

    def convert(self, message: Any, depth: int) -> Any:
        record, sent = self._unsent.copy(), self._sent(message)
        for field, value in sent:
            name, convert, is_simple = self._fields[field]
            if not is_simple:
                value = self._compound(field, value, convert, depth + 1)
            elif convert:
                value = convert(value)
            record[name] = value
        if unknown := UnknownFieldSet(message):
            self._check(unknown, bool(sent) or depth > 1)
        try:
            return self._finish(record) if self._finish else record
        except (KeyError, TypeError, OverflowError):  # a schema's own type under a well-known name
            return record

    def _compound(self, field: Any, value: Any, convert: Converter | None, depth: int) -> Any:
        if depth > MAX_DEPTH:
            raise BadValue("too_deep", f"the message is nested more than {MAX_DEPTH} levels deep")
        if field.message_type is None:
            return list(map(convert, value) if convert else value)
        kind = self._types[field.message_type]
        if not field.is_repeated:
            return kind.convert(value, depth)
        if not hasattr(value, "items"):
            return [kind.convert(item, depth) for item in value]
        held = field.message_type.fields_by_number[2]
        if held.message_type:
            return {
                str(key): self._types[held.message_type].convert(value[key], depth) for key in sorted(value)
            }
        convert = kind._fields[held][1]
        return {str(key): convert(value[key]) if convert else value[key] for key in sorted(value)}

    def _check(self, unknown: Iterable[Any], has_more: bool) -> None:
        """Protobuf sets aside what does not fit, which would leave a zero where a reading was."""
        for stray in unknown:
            field = self._kind.fields_by_number.get(stray.field_number)
            if field and not field.enum_type:
                raise misfit(f"{field.name} was written with another type")
        if not has_more:
            raise misfit(f"it has none of the fields of {self._kind.name}")


def _declared(kinds: Iterable[Any]) -> Iterator[Any]:
    for kind in kinds:
        yield kind
        yield from _declared(kind.nested_types)


def _is_simple(field: Any) -> bool:
    return not field.is_repeated and field.message_type is None


def _scalar(field: Any) -> Converter | None:
    if field.type == field.TYPE_FLOAT:
        return single_precision
    if field.enum_type is None:
        return None
    choices = field.enum_type.values_by_number

    def name_of(number: int) -> Any:
        name = choices[number].name if number in choices else number
        return None if number == 0 and str(name).endswith("UNSPECIFIED") else name

    return name_of
