"""The columns of a tick: what each one is, and which has a threshold."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from streamrul.errors import CannotLearn, InputError, suggestion


class _HasSettings(Protocol):
    settings: Any


@dataclass(frozen=True)
class Channel:
    """A signal after conditioning, or the health index learned from several."""

    name: str
    is_condition: bool = False
    direction: int = 0  # +1 rises to the threshold, -1 falls to it, 0 has none
    threshold: float = np.nan  # as the sensor would read it
    normal: float = np.nan
    sensor_bias: float = 0.0  # how much higher than the truth it reads
    is_learned: bool = False  # the health index, whose threshold is only where failures tend to come


@dataclass(frozen=True)
class Context:
    channels: tuple[Channel, ...]
    seed: int = 0
    member_signals: tuple[int, ...] = ()  # for fusion: the channel each member follows, or -1

    @property
    def indicator(self) -> int:
        """The first channel with a threshold, or -1."""
        return next((index for index, channel in enumerate(self.channels) if channel.direction), -1)

    def find(self, name: str | None) -> int:
        """The named channel's index; the indicator's where no name is given."""
        if name is None:
            if self.indicator < 0:
                raise CannotLearn("it needs a signal with fails_above or fails_below")
            return self.indicator
        names = [channel.name for channel in self.channels]
        if name not in names:
            raise InputError(f"no signal {name!r}; {suggestion(name, names)}")
        return names.index(name)

    def following(self, members: Iterable[_HasSettings]) -> "Context":
        """The context a fusion method gets."""
        named = [getattr(member.settings, "signal", None) for member in members]
        return replace(
            self, member_signals=tuple(self.find(name) if name else self.indicator for name in named)
        )

    def find_with_threshold(self, name: str | None) -> int:
        index = self.find(name)
        if not self.channels[index].direction:
            raise CannotLearn(f"signal {name!r} needs fails_above or fails_below")
        return index
