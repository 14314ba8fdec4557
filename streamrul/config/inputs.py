"""The keys of a fleet's table that say how its files and messages are spelled."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo, available_timezones

from pydantic import Field, PositiveFloat, PrivateAttr, field_validator, model_validator

from streamrul.config.schemas import SchemaFiles
from streamrul.config.table import Table
from streamrul.errors import suggestion

SECONDS_PER_UNIT = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
OWN_FIELDS = ("asset", "time", "event", "age")
_TIME_FORMATS = ("epoch_s", "epoch_ms", "epoch_us", "epoch_ns", "excel", "number")
ROW_NUMBER = "{row}"
"""As `fields.time`: each asset's rows are numbered from 1."""
IN_SERVICE = "in_service"
"""The one signal of a fleet with no sensors and no categories. The engine needs one; it is never measured."""

Word = str | int | float | bool
Attributes = dict[str, tuple[float, ...] | None]
"""From a table of assets: each one's value of every signal, or NaN. None where `where` rules it out."""
Meaning = Literal["failure", "replacement", "repair", "recalibration", "none"]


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


class Spelling(Table):
    """The keys that a source may set for itself."""

    time_format: str | None = None
    time_zone: str = "UTC"
    day_first: bool | None = None
    asset_id: Annotated[str, Field(min_length=1)] | None = None
    fields: dict[str, str | list[str]] = Field(default_factory=dict)  # our name -> theirs
    events: dict[str, Meaning] = Field(default_factory=dict)
    where: dict[str, Word | list[Word]] = Field(default_factory=dict)  # their field -> the values to keep
    until: str | None = None  # the column with the end of each row's interval
    missing: tuple[str | float, ...] = ()
    quality: Literal["opc_da", "opc_ua", "none"] | None = None
    long_form: LongForm | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None
    readings_path: str | None = None

    @field_validator("time_format")
    @classmethod
    def _check_time_format(cls, name: str | None) -> str | None:
        if name == "auto":  # lets a source undo its fleet's format
            return None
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


class SourceSettings(Spelling):
    """A `[[fleets.NAME.sources]]` table: what some files or a topic hold, and how they differ."""

    files: str | None = None
    topic: str | None = None
    holds: Literal["readings", "events", "codes", "assets", "lives", "nothing"] = "readings"
    event: Meaning | None = None  # of every row
    exact: bool = False  # an event's time stands as written
    code: str | None = None
    count: str | dict[str, Meaning] | None = None
    every: PositiveFloat | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.files and not self.topic:
            raise ValueError('say which `files` it is for, as in "failures*.csv", or which `topic`')
        if self.topic and self.holds not in ("readings", "events"):
            raise ValueError(f"a topic can hold readings or events, not {self.holds}")
        if self.holds == "codes" and not self.code:
            raise ValueError("name the column that holds the codes in `code`")
        suits = {"event": ("events", "lives"), "code": ("codes",), "count": ("codes", "lives")}
        for key, kinds in suits.items():
            if getattr(self, key) is not None and self.holds not in kinds:
                raise ValueError(f"{key} needs holds = " + " or ".join(f'"{kind}"' for kind in kinds))
        if isinstance(self.count, dict) and self.holds != "lives":
            raise ValueError("count must name one column")
        return self


class InputSettings(Spelling):
    time_unit: Annotated[str, Field(min_length=1)] = "s"
    schemas: SchemaFiles | None = None
    max_message_bytes: Annotated[int, Field(ge=64)] = 1_048_576
    categories: dict[str, Annotated[list[Word], Field(min_length=1, max_length=100)]] = Field(
        default_factory=dict
    )
    sources: tuple[SourceSettings, ...] = ()
    _attributes: Attributes = PrivateAttr(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _add_implied_signals(cls, given: Any) -> Any:
        """Each level of a category is a condition of 0 or 1, so that members need not know of categories."""
        if "signals" not in cls.model_fields or not isinstance(given, Mapping):
            return given
        signals, categories = given.get("signals", {}), given.get("categories", {})
        if not isinstance(signals, Mapping) or not isinstance(categories, Mapping):
            return given
        implied = [
            level_name(name, level)
            for name, levels in categories.items()
            for level in (levels if isinstance(levels, list) else ())
        ]
        if not signals and not implied and given.get("sources"):
            implied = [IN_SERVICE]
        return {**given, "signals": {**signals, **{name: {"role": "condition"} for name in implied}}}

    @model_validator(mode="after")
    def _check_inputs(self) -> Self:
        signals = getattr(self, "signals", ())
        for name in self.categories:
            if name in (*OWN_FIELDS, *signals):
                raise ValueError(f"categories: {name!r} is already a signal or a field of every reading")
        known = [*OWN_FIELDS, *self.categories, *(name for name in signals if name not in self.levels)]
        for source in self.sources:
            if source.topic and source.topic not in getattr(self, "topics", ()):
                raise ValueError(f"sources: the topic {source.topic!r} is not among the fleet's topics")
        places = {"": self} | {f"sources.{at}.": source for at, source in enumerate(self.sources)}
        for place, keys in places.items():
            if keys.time_format not in (None, "number") and self.time_unit not in SECONDS_PER_UNIT:
                raise ValueError(
                    f"{place}time_format needs a time_unit of s, min, h or d, not {self.time_unit!r}"
                )
            for ours, theirs in keys.fields.items():
                if ours not in known:
                    raise ValueError(
                        f"{place}fields: {ours!r} is not a signal (our name goes on the left, yours on the "
                        f"right); {suggestion(ours, known)}"
                    )
                if not theirs or (isinstance(theirs, list) and ours not in ("asset", "time")):
                    raise ValueError(
                        f"{place}fields.{ours}: give one name; only asset and time may list several"
                    )
        return self

    @property
    def levels(self) -> dict[str, tuple[str, Word]]:
        """The signals that stand for a category's levels, each with its category and its level."""
        return {
            level_name(name, level): (name, level)
            for name, levels in self.categories.items()
            for level in levels
        }

    @property
    def sensors(self) -> list[str]:
        """The signals that are measured."""
        implied = {*self.levels, IN_SERVICE}
        return [name for name in getattr(self, "signals", ()) if name not in implied]

    @property
    def attributes(self) -> Attributes:
        return self._attributes

    def with_attributes(self, attributes: Attributes) -> Self:
        copy = self.model_copy()
        copy._attributes = attributes
        return copy

    def source_of(self, topic: str | None) -> SourceSettings:
        described = (source for source in self.sources if topic and source.topic == topic)
        return next(described, SourceSettings.model_construct())

    def spelled_by(self, source: SourceSettings) -> Self:
        """These settings with a source's own laid over them."""
        own = {key: getattr(source, key) for key in source.model_fields_set & Spelling.model_fields.keys()}
        merged = {key: getattr(self, key) | own[key] for key in own.keys() & {"fields", "events", "where"}}
        return self.model_copy(update=own | merged)

    def claims(self, theirs: str) -> bool:
        """Whether a column or field is one of ours, and so cannot be anything else."""
        ours = (*OWN_FIELDS, *getattr(self, "signals", ()))
        names = (part for name in ours for parts in self.spellings(name) for part in parts)
        return theirs.casefold() in map(str.casefold, names)

    def spellings(self, name: str) -> list[list[str]]:
        """Where to look for one of our fields, best first. Each entry lists the parts that make it up."""
        if "=" in name and name in self.levels:
            name = self.levels[name][0]
        theirs = self.fields.get(name)
        mapped = [] if theirs is None else [[theirs] if isinstance(theirs, str) else theirs]
        taken = any(name in ([other] if isinstance(other, str) else other) for other in self.fields.values())
        return mapped if taken else [*mapped, [name]]


def level_name(category: str, level: Word) -> str:
    return f"{category}={level}"
