"""The base of every config table, and its error messages."""

from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from streamrul.errors import InputError, suggestion


class Table(BaseModel):
    """A TOML table in which an unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        if isinstance(given, Mapping):
            for key in given:
                if key not in cls.model_fields:
                    raise ValueError(f"unknown key {key!r}; {suggestion(str(key), cls.model_fields)}")
        return given


AnyTable = TypeVar("AnyTable", bound=Table)


def parse_table(schema: type[AnyTable], given: Mapping[str, Any], where: str = "") -> AnyTable:
    """Validate, or raise one message that names the key. Values are left out: they may be secrets."""
    try:
        return schema.model_validate(given)
    except ValidationError as error:
        first = error.errors()[0]
        path = ".".join(str(part) for part in (where, *first["loc"]) if part != "")
        cause = "this key is required" if first["type"] == "missing" else first["msg"]
        cause = cause.removeprefix("Value error, ")
        raise InputError(f"{path}: {cause}" if path else cause) from None
