"""Chooses members from their out-of-fold predictions."""

import numpy as np

from streamrul.arrays import Array
from streamrul.distributions import LOW, MEDIAN
from streamrul.fusion.asset_evidence import weights_by_record
from streamrul.fusion.samples import Samples
from streamrul.fusion.score import Score
from streamrul.history import History

_MOST_MEMBERS = 4  # each costs time at every tick
_LEAST_WEIGHT = 0.07  # with less, it is not worth that time
_HARM = 0.007  # a pool's gain is hard to see in past lives, so a further member may add this share of loss
_FAR_MEDIAN = 2.5  # times p10
CLEAR_GAIN = 0.98
"""What a step must bring the loss down to, as a multiple, where the prediction `rests_on_its_tail`."""
_RESERVE_LOSS = 2.5  # times the best member's: a worse one is no help even when the others are misled
_LEANING = 0.1  # a member that relies less than this on a signal does without it


def rests_on_its_tail(history: History, quantiles: Array) -> bool:
    """Whether the medians of `quantiles` [sample, level] lie far out of sight, as where failures are rare.

    The score then sees little, and a step that blurs the near tail may pass for a small gain.
    """
    far = quantiles[:, MEDIAN] > _FAR_MEDIAN * quantiles[:, LOW]
    return history.is_mostly_censored and bool(far.mean() > 0.5)


def choose_members(samples: Samples, losses: Array, history: History) -> list[int]:
    """Forward selection from the best member, which may stay alone."""
    score = Score(samples)
    logs, spoke = score.logs(samples.quantiles), np.isfinite(samples.quantiles[:, :, 0])

    def pooled(members: list[int]) -> float:
        weights = weights_by_record(losses[members])
        if weights[-1] < _LEAST_WEIGHT:
            return np.inf
        weights = weights * (spoke[:, members] + 1e-9)
        weights /= weights.sum(1, keepdims=True)
        return score.at_best_width((weights[:, None] @ logs[:, members])[:, 0])

    chosen, least = [int(losses.argmin())], float(losses.min())
    is_fragile = rests_on_its_tail(history, samples.quantiles[:, chosen[0]])
    tolerated = CLEAR_GAIN if is_fragile else 1.0 + _HARM
    while len(chosen) < min(_MOST_MEMBERS, len(losses)):
        found, best = min((pooled([*chosen, at]), at) for at in range(len(losses)) if at not in chosen)
        if found > least * tolerated:
            break
        chosen, least = [*chosen, best], min(found, least)
    return chosen


def add_reserve(chosen: list[int], losses: Array, reliance: Array) -> list[int]:
    """See that a member can carry on should the symptoms go wrong. `reliance` is [member, symptom]."""
    free = [at for at in np.argsort(losses).tolist() if (reliance[at] < _LEANING).all()]
    if not free or set(free) & set(chosen) or losses[free[0]] > _RESERVE_LOSS * losses.min():
        return chosen
    return [*chosen[: _MOST_MEMBERS - 1], free[0]]
