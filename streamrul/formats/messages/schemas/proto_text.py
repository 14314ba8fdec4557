"""From the text of a .proto file to its descriptor, with only what reading needs.

Registries keep schemas as text, and the protobuf package cannot parse that. Options, services and extensions
are skipped, so the files that define them need not be at hand. Type names are left as they are written.
"""

import re
from typing import Any

from google.protobuf import descriptor_pb2

from streamrul.formats.messages.payloads import MAX_DEPTH
from streamrul.formats.messages.schemas.base import Effort, bad_schema

_Field: Any = descriptor_pb2.FieldDescriptorProto
_TOKEN = re.compile(
    r"""\s++|//[^\n]*+|/\*.*?(?:\*/|\Z)|([\w.]++|"(?:[^"\\\n]|\\.)*+"?|'(?:[^'\\\n]|\\.)*+'?|.)""", re.DOTALL
)
_SCALARS = {
    name.removeprefix("TYPE_").lower(): number
    for name, number in _Field.Type.items()
    if name not in ("TYPE_GROUP", "TYPE_MESSAGE", "TYPE_ENUM")
}
_SKIPPED = ("service", "extend", "extensions", "reserved")
_FEATURES = ("field_presence", "message_encoding", "enum_type")  # of editions: those that change the reading
_CLOSERS = {"{": "}", "[": "]", "(": ")"}


def parse_proto(text: str, effort: Effort) -> Any:
    """A FileDescriptorProto."""
    return _Parser(text, effort).file()


class _Parser:
    def __init__(self, text: str, effort: Effort) -> None:
        self._tokens = list(filter(None, _TOKEN.findall(text.removeprefix("\ufeff"))))[::-1]
        self._effort = effort
        self._file: Any = descriptor_pb2.FileDescriptorProto()

    def file(self) -> Any:
        file = self._file
        while self._tokens:
            word = self._next()
            if word in ("syntax", "edition"):
                self._expect("=")
                file.syntax = self._next().strip("\"'")
                if word == "edition":
                    file.edition, file.syntax = f"EDITION_{file.syntax}", "editions"
            elif word == "package":
                file.package = self._next()
            elif word == "import":
                if not self._take("option"):
                    self._take("public", "weak")
                    file.dependency.append(self._next().strip("\"'"))
                self._skip_statement()
            elif not self._declaration(word, file, file.message_type, 0):
                raise bad_schema(f"{word!r} is out of place")
        return file

    def _declaration(self, word: str, parent: Any, messages: Any, depth: int) -> bool:
        """Whatever may stand both in a file and in a message."""
        self._effort.spend()
        if word in ("export", "local") and self._tokens[-1:] in (["message"], ["enum"]):
            word = self._next()
        if word == "message":
            self._message(messages.add(name=self._next()), depth + 1)
        elif word == "enum":
            self._enum(parent.enum_type.add(name=self._next()))
        elif word == "option":
            self._option(parent, ";")
        elif word in _SKIPPED:
            self._skip_statement()
        else:
            return word == ";"
        return True

    def _message(self, message: Any, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise bad_schema(f"its messages are nested more than {MAX_DEPTH} deep")
        entries: list[Any] = []
        self._expect("{")
        while (word := self._next()) != "}":
            if word == "oneof":
                self._oneof(message, depth)
            elif word == "map" and self._take("<"):
                entries.append(self._map(message))
            elif not self._declaration(word, message, message.nested_type, depth):
                self._field(word, message, depth)
        # Last, because message indexes count the declared messages only.
        message.nested_type.extend(entries)
        for field in message.field:
            if field.proto3_optional:
                field.oneof_index = len(message.oneof_decl)
                message.oneof_decl.add(name=f"_optional_{field.number}")

    def _oneof(self, message: Any, depth: int) -> None:
        message.oneof_decl.add(name=self._next())
        self._expect("{")
        while (word := self._next()) != "}":
            if word == "option":
                self._skip_statement()
            elif word != ";":
                self._field(word, message, depth).oneof_index = len(message.oneof_decl) - 1

    def _field(self, word: str, message: Any, depth: int) -> Any:
        field = message.field.add(label="LABEL_REPEATED" if word == "repeated" else "LABEL_OPTIONAL")
        if word == "optional" and self._file.syntax == "proto3":
            field.proto3_optional = True
        kind = self._next() if word in ("optional", "required", "repeated") else word
        self._name_and_number(field)
        if kind == "group" and self._tokens[-1:] == ["{"]:
            field.type, field.type_name, field.name = _Field.TYPE_GROUP, field.name, field.name.lower()
            self._message(message.nested_type.add(name=field.type_name), depth + 1)
        else:
            _set_type(field, kind)
            self._expect(";")
        return field

    def _map(self, message: Any) -> Any:
        entry: Any = descriptor_pb2.DescriptorProto(options={"map_entry": True})
        for number, (name, after) in enumerate((("key", ","), ("value", ">")), 1):
            _set_type(entry.field.add(name=name, number=number, label="LABEL_OPTIONAL"), self._next())
            self._expect(after)
        field = message.field.add(label="LABEL_REPEATED")
        self._name_and_number(field)
        entry.name = field.type_name = f"Entry_{field.number}"
        return entry

    def _enum(self, enum: Any) -> None:
        self._expect("{")
        while (word := self._next()) != "}":
            if word == "option":
                self._option(enum, ";")
            elif word == "reserved":
                self._skip_statement()
            elif word != ";":
                self._tokens.append(word)
                self._name_and_number(enum.value.add())

    def _name_and_number(self, field: Any) -> None:
        self._effort.spend()
        field.name = self._next()
        self._expect("=")
        sign, digits = -1 if self._take("-") else 1, self._next()
        field.number = sign * int(digits, 8 if digits.isdigit() and digits[0] == "0" else 0)
        if self._take("["):
            while self._option(field, ",", "]") == ",":
                pass

    def _option(self, target: Any, *ends: str) -> str:
        """Returns the token that ended it."""
        words = []
        while (word := self._next()) not in ends:
            words.append(word)
            if word in _CLOSERS:
                self._skip_to(_CLOSERS[word])
        if words == ["map_entry", "=", "true"]:
            target.options.map_entry = True
        elif len(words) == 3 and (feature := words[0].removeprefix("features.")) in _FEATURES:
            setattr(target.options.features, feature, words[2])
        return word

    def _skip_statement(self) -> None:
        while (word := self._next()) != ";":
            if word in _CLOSERS:
                self._skip_to(_CLOSERS[word])
                if word == "{":
                    return

    def _skip_to(self, closer: str) -> None:
        waiting = [closer]
        while waiting:
            if (word := self._next()) == waiting[-1]:
                waiting.pop()
            elif word in _CLOSERS:
                waiting.append(_CLOSERS[word])

    def _next(self) -> str:
        if not self._tokens:
            raise bad_schema("its text ends too soon")
        return str(self._tokens.pop())

    def _take(self, *words: str) -> bool:
        return bool(self._tokens and self._tokens[-1] in words and self._tokens.pop())

    def _expect(self, word: str) -> None:
        if (found := self._next()) != word:
            raise bad_schema(f"it has {found!r} where {word!r} belongs")


def _set_type(field: Any, kind: str) -> None:
    if kind in _SCALARS:
        field.type = _SCALARS[kind]
    else:
        field.type_name = kind
