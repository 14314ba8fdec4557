"""JSON under a JSON Schema. Nothing is validated: the schema only says which fields have Connect's types."""

from collections.abc import Iterator
from typing import Any

import orjson

from streamrul.formats.messages.logical_types import (
    CONNECT_DECIMAL,
    CONNECT_TYPES,
    Converter,
    connect_type,
    of_fields,
    of_items,
)
from streamrul.formats.messages.payloads import MAX_DEPTH, parse_json
from streamrul.formats.messages.schemas.base import Effort, References

_Node = tuple[dict[str, Any], str]  # and the name of the schema that it is part of


class JsonReader:
    def __init__(self, text: str, references: References, effort: Effort) -> None:
        texts = {**references, "": text}
        self._schemas = {name: orjson.loads(own) for name, own in texts.items()}
        self._effort = effort
        has_types = any(name in own for own in texts.values() for name in (CONNECT_DECIMAL, *CONNECT_TYPES))
        self._convert = self._converter(self._schemas[""], "", ()) if has_types else None

    def most_values(self, size: int) -> float:
        return size

    def read(self, data: bytes, message: bytes | str | None = None) -> Any:
        document = parse_json(data)
        return self._convert(document) if self._convert else document

    def _converter(self, schema: Any, within: str, above: tuple[int, ...]) -> Converter | None:
        if id(schema) in above or len(above) > MAX_DEPTH:
            return None
        above = (*above, id(schema))
        fields: dict[str, Converter | None] = {}
        for node, name in self._alternatives(schema, within):
            if convert := connect_type(node.get("title"), node.get("connect.parameters")):
                return convert
            if convert := of_items(self._converter(node.get("items"), name, above)):
                return convert
            for field, own in node.get("properties", {}).items():
                fields[field] = fields.get(field) or self._converter(own, name, above)
        return of_fields(fields)

    def _alternatives(self, schema: Any, within: str) -> Iterator[_Node]:
        """The schema and all that it stands for."""
        waiting, seen = [(schema, within)], set()
        while waiting:
            self._effort.spend()
            node, name = waiting.pop()
            if type(node) is dict and id(node) not in seen:
                seen.add(id(node))
                yield node, name
                waiting += [(part, name) for key in ("oneOf", "anyOf", "allOf") for part in node.get(key, ())]
                if "$ref" in node:
                    waiting.append(self._target(node["$ref"], name))

    def _target(self, reference: str, within: str) -> tuple[Any, str]:
        """Only among the schemas at hand: an address is never fetched."""
        name, _, pointer = reference.partition("#")
        node = self._schemas.get(name or within)
        for step in pointer.split("/")[1:]:
            node = node.get(step.replace("~1", "/").replace("~0", "~")) if type(node) is dict else None
        return node, name or within
