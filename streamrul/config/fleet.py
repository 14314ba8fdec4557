"""A `[fleets.NAME]` table."""

import math
import re
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PositiveFloat, field_validator, model_validator

from streamrul.config.inputs import InputSettings
from streamrul.config.maintenance import Maintenance
from streamrul.config.table import Table, parse_table
from streamrul.errors import suggestion

RESERVED_NAMES = ("asset", "time", "event", "age")
_TOPIC_NAME = re.compile(r"[A-Za-z0-9._-]{1,200}")


class Signal(Table):
    role: Literal["symptom", "condition"] = "symptom"
    fails_above: float | None = None
    fails_below: float | None = None
    normal_below: float | None = None
    normal_above: float | None = None
    sensor_bias: float = 0.0
    relative: bool = False
    compensate: str | None = None
    valid: tuple[float, float] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.fails_above is not None and self.fails_below is not None:
            raise ValueError("give fails_above or fails_below, not both")
        if self.role == "condition" and (self.direction or self.relative or self.compensate):
            raise ValueError("an operating condition has no threshold, and is not relative or compensated")
        if self.normal_below is not None and (
            self.fails_above is None or self.normal_below >= self.fails_above
        ):
            raise ValueError("normal_below needs a greater fails_above")
        if self.normal_above is not None and (
            self.fails_below is None or self.normal_above <= self.fails_below
        ):
            raise ValueError("normal_above needs a smaller fails_below")
        if self.valid and self.valid[0] >= self.valid[1]:
            raise ValueError("valid is [lowest, highest]")
        limit = self.fails_above if self.direction > 0 else self.fails_below
        if (
            self.valid
            and limit is not None
            and not self.relative
            and not self.valid[0] <= limit <= self.valid[1]
        ):
            raise ValueError("the threshold lies outside valid, so that it could never be crossed")
        if self.compensate and not self.relative:
            raise ValueError("compensate needs relative = true: the result is a multiple of the new value")
        return self

    @property
    def direction(self) -> int:
        """+1 where the signal rises to its threshold, -1 where it falls, 0 where it has none."""
        return 1 if self.fails_above is not None else -1 if self.fails_below is not None else 0


class Running(Table):
    """Which values of a signal mean that the asset runs."""

    signal: str
    above: float | None = None
    below: float | None = None
    equals: Annotated[tuple[float, ...], Field(min_length=1)] | None = None

    @field_validator("equals", mode="before")
    @classmethod
    def _allow_one(cls, given: Any) -> Any:
        return (given,) if isinstance(given, int | float) else given

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.equals is None) == (self.above is None and self.below is None):
            raise ValueError("give above, below or both, or else equals")
        if self.above is not None and self.below is not None and self.above >= self.below:
            raise ValueError("no value is above `above` and below `below`")
        return self

    @property
    def ranges(self) -> list[tuple[float, float]]:
        """Each includes its ends."""
        if self.equals:
            return [(value, value) for value in self.equals]
        low = -math.inf if self.above is None else math.nextafter(self.above, math.inf)
        return [(low, math.inf if self.below is None else math.nextafter(self.below, -math.inf))]


class Hampel(Table):
    window: Annotated[int, Field(ge=0, le=101)] = 7  # past readings; 0 turns the filter off
    deviations: PositiveFloat = 4.5


class Fusion(Table):
    method: str = "auto"
    pool: Literal["auto", "linear", "average", "geometric"] = "auto"
    rule: Literal["auto", "inverse_error", "log_inverse_error", "borda", "stacking"] = "auto"
    bias: bool = True
    calibrate: bool = True
    neighbours: Annotated[int, Field(ge=1)] | None = None
    window: PositiveFloat | None = None


class Fleet(InputSettings):
    name: str
    preset: str | None = None
    recipe: Literal["default", "paper"] = "default"
    topics: tuple[str, ...] = ()
    tick: Annotated[float, Field(ge=0)] = 0.0
    horizons: tuple[PositiveFloat, ...] = ()
    signals: dict[str, Signal] = Field(default_factory=dict)
    running: Running | Literal[False] | None = None  # False: assets never stop
    maintenance: Maintenance | None = None
    members: dict[str, dict[str, Any]] = Field(default_factory=dict)
    select: bool = False
    fusion: Fusion = Field(default_factory=Fusion)
    hampel: Hampel = Field(default_factory=Hampel)
    onset_window: PositiveFloat | None = None
    detect_replacement: bool = True
    max_rul: PositiveFloat | None = None
    lateness: Annotated[float, Field(ge=0)] = 0.0
    reorder_buffer: Annotated[int, Field(ge=1, le=4096)] = 64
    max_gap: PositiveFloat | None = None
    max_assets: Annotated[int, Field(ge=1)] = 1_000_000
    trace_points: Annotated[int, Field(ge=16, le=4096, multiple_of=2)] = 256
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.signals:
            raise ValueError("name a preset, or at least one signal in a signals table")
        for topic in self.topics:
            if not _TOPIC_NAME.fullmatch(topic):
                raise ValueError(
                    f"{topic!r} cannot name a topic: use letters, digits, '.', '_' and '-', or set topics"
                )
        if len(set(self.topics)) < len(self.topics) or len(set(self.horizons)) < len(self.horizons):
            raise ValueError("topics and horizons may list each entry once")
        for name, signal in self.signals.items():
            if name in RESERVED_NAMES:
                raise ValueError(f"a signal cannot be called {name!r}: readings use that field")
            if signal.compensate and signal.compensate not in self.conditions:
                raise ValueError(
                    f'signals.{name}.compensate must name a signal with role = "condition"; '
                    f"{suggestion(signal.compensate, self.conditions)}"
                )
        if self.running and self.running.signal not in self.signals:
            hint = suggestion(self.running.signal, self.signals)
            raise ValueError(f"running.signal must name one of the fleet's signals; {hint}")
        for name in self.members:
            if not re.fullmatch(r"[\w.-]+", name):
                raise ValueError(f"members: {name!r} may hold only letters, digits, '.', '_' and '-'")
        return self

    @field_validator("running", mode="before")
    @classmethod
    def _check_running(cls, given: Any) -> Any:
        """Here, so that an error does not speak of both kinds of value."""
        if given is None or isinstance(given, Running):
            return given
        if given is False or given == "false":
            return False
        if not isinstance(given, dict):
            raise ValueError('write a table such as { signal = "rpm", above = 100 }, or false')
        return parse_table(Running, given)

    @property
    def conditions(self) -> list[str]:
        return [name for name, signal in self.signals.items() if signal.role == "condition"]
