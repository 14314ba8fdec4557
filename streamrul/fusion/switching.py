"""One member early in life and a later one after, switching at a fixed age (Al-Dahidi, Appendix A)."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from streamrul.arrays import Array, Arrays
from streamrul.channels import Context
from streamrul.config.fleet import Fusion
from streamrul.distributions import MEDIAN
from streamrul.errors import CannotLearn
from streamrul.fusion.base import Weigher
from streamrul.history import History
from streamrul.ticks import Ticks


class Switching(Weigher):
    @classmethod
    def learn(
        cls, context: Context, settings: Fusion, history: History, predictions: Sequence[Array]
    ) -> Arrays:
        """The pair of members, in the config's order, and the age with the least accuracy index (Eq. 18)."""
        age_parts, shares = [], []
        for life, predicted in zip(history.lives, predictions, strict=True):
            before = life.rul > 0
            if life.failed and before.any():
                truth = life.rul[before, None]
                errors = np.nan_to_num(np.abs(predicted[before, :, MEDIAN] - truth) / truth, nan=1.0)
                age_parts.append(life.ticks.age[before])
                shares.append(errors / len(errors))
        if not shares:
            raise CannotLearn("fusion.method: switching needs a life that ended in failure")
        ages, position = np.unique(np.concatenate(age_parts), return_inverse=True)
        # spent[member, i]: its part of the index before ages[i].
        spent = np.array(
            [np.r_[0.0, np.bincount(position, part).cumsum()] for part in np.concatenate(shares).T]
        )
        pairs = list(combinations(range(len(spent)), 2)) or [(0, 0)]
        index = np.array([spent[early] + spent[late, -1] - spent[late] for early, late in pairs])
        pair, moment = np.unravel_index(index.argmin(), index.shape)
        return {"members": np.array(pairs[pair]), "age": np.r_[ages, np.inf][[moment]]}

    def step(self, state: Arrays, ticks: Ticks, quantiles: Array, weights: Array, bias: Array) -> None:
        early, late = self.learned["members"]
        weights[:] = np.where(ticks.age < self.learned["age"], early, late)[:, None] == np.arange(
            weights.shape[1]
        )
