"""The protocol every RUL method follows."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from streamrul.arrays import Array, Arrays, Layout, allocate
from streamrul.channels import Context
from streamrul.config.table import Table
from streamrul.distributions import LEVELS
from streamrul.history import History, Life, split, stack
from streamrul.ticks import Ticks


class Member(ABC):
    """A RUL method. It keeps nothing about an asset outside `state`, and never changes itself in `step`."""

    class Settings(Table):
        """The keys of its table in the config, besides `kind`."""

    needs_history: ClassVar[bool] = True
    """False where it also runs cold, with nothing learned."""
    may_raise: bool = True
    """Where True, the engine copies the state first, so that an exception costs only the asset at fault."""

    def __init__(self, context: Context, settings: Any, learned: Arrays) -> None:
        self.context = context
        self.settings = settings
        self.learned = learned

    @classmethod
    def learn(cls, context: Context, settings: Any, history: History) -> Arrays:
        """Numeric arrays to store with the models. Deterministic; raises `CannotLearn`."""
        return {}

    def layout(self) -> Layout:
        return {}

    @abstractmethod
    def step(self, state: Arrays, ticks: Ticks, quantiles: Array) -> None:
        """Advance the assets and write each tick's RUL at LEVELS to `quantiles[tick]`.

        A row left as NaN means "nothing to say yet". Use inf for paths that never fail.
        """


class CompiledMember(Member):
    """A member whose `step` is a kernel that cannot raise."""

    may_raise = False


class OneSignal(Member.Settings):
    signal: str | None = None  # default: the fleet's indicator


def predict_lives(member: Member, lives: Sequence[Life]) -> list[Array]:
    """What the member says at every tick of each life: [tick, level]."""
    ticks = stack(lives)
    quantiles = np.full((len(ticks.age), len(LEVELS)), np.nan)
    member.step(allocate(member.layout(), len(lives)), ticks, quantiles)
    return split(lives, quantiles)
