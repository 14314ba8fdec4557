"""The keys of a fleet's table that say how its files and messages are spelled."""

from typing import Annotated, Literal, Self
from zoneinfo import ZoneInfo, available_timezones

from pydantic import Field, field_validator, model_validator

from streamrul.config.table import Table
from streamrul.errors import suggestion

SECONDS_PER_UNIT = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
OWN_FIELDS = ("asset", "time", "event", "age")
_TIME_FORMATS = ("epoch_s", "epoch_ms", "epoch_us", "epoch_ns", "excel", "number")


class LongForm(Table):
    """One value per row or record, with a tag that says which signal it is."""

    tag: str = "tag"
    value: str = "value"
    pattern: str = "{signal}"

    @field_validator("pattern")
    @classmethod
    def _check_pattern(cls, pattern: str) -> str:
        if pattern.count("{signal}") != 1 or pattern.count("{asset}") > 1:
            raise ValueError('it needs {signal} once and may have {asset} once, as in "{asset}.{signal}"')
        return pattern


class InputSettings(Table):
    time_unit: Annotated[str, Field(min_length=1)] = "s"
    time_format: str | None = None
    time_zone: str = "UTC"
    day_first: bool | None = None
    asset_id: Annotated[str, Field(min_length=1)] | None = None
    fields: dict[str, str | list[str]] = Field(default_factory=dict)  # our name -> theirs
    events: dict[str, Literal["failure", "replacement", "none"]] = Field(default_factory=dict)
    missing: tuple[str | float, ...] = ()
    quality: Literal["opc_da", "opc_ua", "none"] | None = None
    long_form: LongForm | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None
    readings_path: str | None = None
    max_message_bytes: Annotated[int, Field(ge=64)] = 1_048_576

    @field_validator("time_format")
    @classmethod
    def _check_time_format(cls, name: str | None) -> str | None:
        if name is not None and name not in _TIME_FORMATS and "%" not in name:
            raise ValueError(
                f'neither a pattern such as "%d.%m.%Y %H:%M" nor a name; {suggestion(name, _TIME_FORMATS)}'
            )
        return name

    @field_validator("time_zone")
    @classmethod
    def _check_time_zone(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            hint = suggestion(name, available_timezones())
            raise ValueError(
                f"no time zone {name!r}; {hint if len(hint) < 80 else 'name one such as Europe/Berlin'}"
            ) from None
        return name

    @field_validator("encoding")
    @classmethod
    def _check_encoding(cls, name: str | None) -> str | None:
        try:
            "a".encode(name or "utf-8")
        except (LookupError, ValueError):
            raise ValueError(f"no text encoding {name!r}; name one such as cp1252, cp1251 or gbk") from None
        return name

    @model_validator(mode="after")
    def _check_inputs(self) -> Self:
        if self.time_format not in (None, "number") and self.time_unit not in SECONDS_PER_UNIT:
            raise ValueError(f"time_format needs a time_unit of s, min, h or d, not {self.time_unit!r}")
        known = [*OWN_FIELDS, *getattr(self, "signals", ())]
        for ours, theirs in self.fields.items():
            if ours not in known:
                raise ValueError(
                    f"fields: {ours!r} is not a signal (our name goes on the left, yours on the right); "
                    f"{suggestion(ours, known)}"
                )
            if not theirs or (isinstance(theirs, list) and ours not in ("asset", "time")):
                raise ValueError(f"fields.{ours}: give one name; only asset and time may list several")
        return self

    def claims(self, theirs: str) -> bool:
        """Whether a column or field is one of ours, and so cannot be anything else."""
        ours = (*OWN_FIELDS, *getattr(self, "signals", ()))
        names = (part for name in ours for parts in self.spellings(name) for part in parts)
        return theirs.casefold() in map(str.casefold, names)

    def spellings(self, name: str) -> list[list[str]]:
        """Where to look for one of our fields, best first. Each entry lists the parts that make it up."""
        theirs = self.fields.get(name)
        mapped = [] if theirs is None else [[theirs] if isinstance(theirs, str) else theirs]
        taken = any(name in ([other] if isinstance(other, str) else other) for other in self.fields.values())
        return mapped if taken else [*mapped, [name]]
