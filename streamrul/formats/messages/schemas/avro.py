"""Avro, read by fastavro.

fastavro trusts its input: a list of nulls costs no bytes however long it is, and a recursive type can
overflow the C stack. So it is given another schema for the same bytes, which has no recursion, no values
that cost nothing and no logical types; those are converted afterwards.
"""

import io
import uuid
from typing import Any, NamedTuple

import fastavro
import orjson

from streamrul.formats.messages.logical_types import (
    AVRO_TYPES,
    Converter,
    connect_type,
    decimal,
    decimals,
    of_fields,
    of_items,
    single_precision,
)
from streamrul.formats.messages.payloads import MAX_DEPTH
from streamrul.formats.messages.schemas.base import VALUES_PER_RECORD, Effort, References, bad_schema, misfit

_LEAST_BYTES = {
    "null": 0,
    "boolean": 1,
    "int": 1,
    "long": 1,
    "float": 4,
    "double": 8,
    "bytes": 1,
    "string": 1,
}
_NAMED = ("record", "error", "enum", "fixed")
_DAMAGED = (EOFError, ValueError, IndexError, OverflowError, StopIteration)


class AvroReader:
    def __init__(self, text: str, references: References, effort: Effort) -> None:
        planner = _Planner(effort)
        schema, *others = map(orjson.loads, (text, *references.values()))
        for defining in (schema, *others):
            planner.define(defining, "")
        plan = planner.plan(schema, "", 0)
        self._values_per_byte = 1 + VALUES_PER_RECORD * max(planner.density, plan.density)
        self._schema, self._convert = fastavro.parse_schema(plan.schema), plan.convert

    def most_values(self, size: int) -> float:
        return size * self._values_per_byte

    def read(self, data: bytes, message: bytes | str | None = None) -> Any:
        stream = io.BytesIO(data)
        document = self.read_next(stream)
        if left := len(data) - stream.tell():
            raise misfit(f"{left} of its bytes are left over")
        return document

    def read_next(self, stream: io.BytesIO) -> Any:
        try:
            document = fastavro.schemaless_reader(stream, self._schema, None)
        except IndexError:
            raise misfit(f"it picks a choice that is not there, or nests over {MAX_DEPTH} deep") from None
        except _DAMAGED as error:
            raise misfit(
                "its text is not UTF-8" if isinstance(error, UnicodeError) else "it ends too soon"
            ) from None
        return self._convert(document) if self._convert else document


class _Plan(NamedTuple):
    schema: Any
    convert: Converter | None = None
    least_bytes: int = 1
    records: int = 0  # that those bytes open into

    @property
    def density(self) -> float:
        return self.records / max(self.least_bytes, 1)


_NOTHING = _Plan("null", least_bytes=0)


class _Planner:
    def __init__(self, effort: Effort) -> None:
        self.density = 0.0  # the most records per byte in any list, map or union
        self._definitions: dict[str, dict[str, Any]] = {}
        self._planned: dict[tuple[str, int], _Plan] = {}
        self._names = 0
        self._effort = effort

    def define(self, schema: Any, namespace: str) -> None:
        """Two references may bring one type, so the first definition of a name stands."""
        self._effort.spend()
        if type(schema) is list:
            for branch in schema:
                self.define(branch, namespace)
        elif type(schema) is dict:
            if schema["type"] in _NAMED:
                name = _full_name(schema, namespace)
                self._definitions.setdefault(name, schema)
                namespace = name.rpartition(".")[0]
            fields = schema["fields"] if schema["type"] in ("record", "error") else []
            inner = [schema.get(key) for key in ("type", "items", "values")]
            for part in (*inner, *(field["type"] for field in fields)):
                if type(part) in (list, dict):
                    self.define(part, namespace)

    def plan(self, schema: Any, namespace: str, depth: int) -> _Plan:
        self._effort.spend()
        if type(schema) is list:
            return self._union(schema, namespace, depth)
        if type(schema) is str:
            schema = {"type": schema}
        kind = schema["type"]
        if type(kind) is not str:
            return self.plan(kind, namespace, depth)
        if kind in _LEAST_BYTES:
            return _Plan(kind, _logical(schema), _LEAST_BYTES[kind])
        if kind in ("array", "map"):
            return self._collection(schema, namespace, depth)
        if kind in _NAMED:
            return self._named(_full_name(schema, namespace), depth)
        inherited = _full_name({"name": kind}, namespace)
        return self._named(inherited if inherited in self._definitions else kind, depth)

    def _named(self, name: str, depth: int) -> _Plan:
        """A type becomes one type for each depth at which it occurs, which ends any recursion."""
        if name not in self._definitions:
            raise bad_schema(f"the type {name!r} is not defined")
        if (name, depth) in self._planned:
            return self._planned[name, depth]
        schema = self._definitions[name]
        if schema["type"] == "enum":
            self._effort.spend(len(schema["symbols"]))
            symbols = {f"s{at}": str(symbol) for at, symbol in enumerate(schema["symbols"])}
            plan = _Plan(self._new("enum", symbols=list(symbols)), symbols.get)
        elif schema["type"] == "fixed":
            if not 0 <= (size := int(schema["size"])) < 2**31:
                raise bad_schema(f"{name} has a size of {size}")
            plan = _Plan(self._new("fixed", size=size), _logical(schema), size) if size else _NOTHING
        else:
            plan = self._record(schema, name, depth) if depth < MAX_DEPTH else self._unreadable()
        self._planned[name, depth] = plan._replace(schema=plan.schema["name"]) if plan.least_bytes else plan
        return plan

    def _record(self, schema: dict[str, Any], name: str, depth: int) -> _Plan:
        fields, namespace = {}, name.rpartition(".")[0]
        for field in schema["fields"]:
            if type(field["name"]) is not str or field["name"] in fields:
                raise bad_schema(f"the fields of {name} need a name each")
            fields[field["name"]] = self.plan(field["type"], namespace, depth + 1)
        plan = self._of_fields({name: field for name, field in fields.items() if field.least_bytes})
        return plan._replace(convert=connect_type(schema.get("connect.name", name), None) or plan.convert)

    def _of_fields(self, fields: dict[str, _Plan]) -> _Plan:
        if not fields:
            return _NOTHING
        return _Plan(
            self._new("record", fields=[{"name": name, "type": own.schema} for name, own in fields.items()]),
            of_fields({name: field.convert for name, field in fields.items()}),
            sum(field.least_bytes for field in fields.values()),
            1 + sum(field.records for field in fields.values()),
        )

    def _collection(self, schema: dict[str, Any], namespace: str, depth: int) -> _Plan:
        if depth >= MAX_DEPTH:
            return self._unreadable()
        key = "items" if schema["type"] == "array" else "values"
        item = self.plan(schema[key], namespace, depth + 1)
        if not item.least_bytes and key == "items":
            item = self._unreadable()
        self.density = max(self.density, item.density)
        return _Plan({"type": schema["type"], key: item.schema}, of_items(item.convert))

    def _union(self, schemas: list[Any], namespace: str, depth: int) -> _Plan:
        if any(
            type(schema) is list or (type(schema) is dict and type(schema["type"]) is not str)
            for schema in schemas
        ):
            raise bad_schema("a union holds a union")
        branches = [self.plan(schema, namespace, depth) for schema in schemas]
        real = [branch for branch in branches if branch.least_bytes]
        convert = next(filter(None, (branch.convert for branch in real)), None)
        if convert and len(real) > 1:
            # A value does not say which branch it took, but a record of one field around it does, for free.
            converters = {str(at): branch.convert for at, branch in enumerate(branches)}
            branches = [
                self._of_fields({str(at): branch}) if branch.least_bytes else branch
                for at, branch in enumerate(branches)
            ]

            def convert(value: Any) -> Any:
                if value is None:
                    return None
                at, inner = value.popitem()
                return own(inner) if (own := converters[at]) else inner

        self.density = max([self.density, *(branch.density for branch in branches)])
        return _Plan([branch.schema for branch in branches], convert)

    def _unreadable(self) -> _Plan:
        return _Plan(self._new("enum", symbols=[]))

    def _new(self, kind: str, **parts: Any) -> dict[str, Any]:
        self._names += 1
        return {"type": kind, "name": f"t{self._names}", **parts}


def _full_name(schema: dict[str, Any], namespace: str) -> str:
    name, own = schema["name"], schema.get("namespace")
    namespace = namespace if own is None else own
    return str(name) if "." in name or not namespace else f"{namespace}.{name}"


def _logical(schema: dict[str, Any]) -> Converter | None:
    """Connect's name comes first: it knows which timestamps have no zone."""
    if convert := connect_type(schema.get("connect.name"), schema.get("connect.parameters")):
        return convert
    logical = str(schema.get("logicalType"))
    if logical == "decimal":
        return decimals(schema.get("scale", 0))
    if logical == "big-decimal" and schema["type"] == "bytes":
        return _big_decimal
    if logical == "uuid" and schema["type"] == "fixed" and schema["size"] == 16:
        return lambda value: value and str(uuid.UUID(bytes=value))
    return AVRO_TYPES.get(logical) or (single_precision if schema["type"] == "float" else None)


def _big_decimal(value: bytes | None) -> Any:
    stream = io.BytesIO(value or b"")
    try:
        parts: list[Any] = [fastavro.schemaless_reader(stream, kind, None) for kind in ("bytes", "int")]
        return decimal(*parts)
    except _DAMAGED:
        return value
