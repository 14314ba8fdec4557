"""The protocol of a fusion method: how much to trust each member here, and how far it tends to be off."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from streamrul.arrays import Array, Arrays, Layout
from streamrul.channels import Context
from streamrul.config.fleet import Fusion
from streamrul.history import History
from streamrul.ticks import Ticks


class Weigher(ABC):
    def __init__(self, context: Context, settings: Fusion, learned: Arrays) -> None:
        self.context = context
        self.settings = settings
        self.learned = learned

    @classmethod
    def learn(
        cls, context: Context, settings: Fusion, history: History, predictions: Sequence[Array]
    ) -> Arrays:
        """`predictions[i]` is [tick, member, level] for `history.lives[i]`, out of fold; NaN where silent."""
        return {}

    def layout(self) -> Layout:
        return {}

    @abstractmethod
    def step(self, state: Arrays, ticks: Ticks, quantiles: Array, weights: Array, bias: Array) -> None:
        """Write `weights` and `bias` (predicted minus true), both [tick, member]; they start as 1 and 0.

        Pooling drops the silent members and scales the other weights to sum to 1.
        """


class Equal(Weigher):
    """For a cold start, and for a history too short to compare members on."""

    def step(self, state: Arrays, ticks: Ticks, quantiles: Array, weights: Array, bias: Array) -> None:
        weights[:] = 1.0
