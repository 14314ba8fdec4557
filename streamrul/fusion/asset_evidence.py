"""The default fusion: weights that follow the asset's own evidence, as far as that paid on past lives.

    log weight = the member's record + its gains · the asset's place + shared gains · the member's signs

`evidence` says what place and signs are. All gains start from 0, and it takes many failures to move them far.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from streamrul.arrays import Array, Arrays, Layout, allocate, prefixed, section
from streamrul.channels import Context
from streamrul.compiled import stage
from streamrul.config.fleet import Fusion
from streamrul.distributions import MEDIAN
from streamrul.elementwise import exps
from streamrul.fusion.base import Weigher
from streamrul.fusion.evidence import LIKENESSES, PLACES, SIGNS, Outlook, evidence_layout, gather, learn_axes
from streamrul.fusion.samples import sample
from streamrul.fusion.score import Score, losses_of
from streamrul.history import History, stack
from streamrul.ticks import Ticks

_RECORD_POWER = 6.0  # a member whose loss is 12% higher starts with half the weight
_RECORD_PENALTY, _GAIN_PENALTY, _BIAS_PENALTY = 0.2, 0.25, 2.0
_THIN_HISTORY = 20.0  # failures: with this many the gains' penalty is doubled
_CLEAR_BIAS = 3.0  # a bias must lower the log loss by this much over the number of failures


class AssetEvidence(Weigher):
    def __init__(self, context: Context, settings: Fusion, learned: Arrays) -> None:
        super().__init__(context, settings, learned)
        self._outlook = Outlook(**section("outlook", learned))

    @classmethod
    def learn(
        cls, context: Context, settings: Fusion, history: History, predictions: Sequence[Array]
    ) -> Arrays:
        samples = sample(history.lives, predictions)
        score = Score(samples)
        logs, spoke = score.logs(samples.quantiles), np.isfinite(samples.quantiles[:, :, MEDIAN])
        members = logs.shape[1]
        overall = weights_by_record(losses_of(samples))
        lengths = np.log(samples.age + np.exp(logs[:, :, MEDIAN] @ overall))
        outlook = Outlook(
            overall, np.array([lengths.mean(), lengths.std() + 0.01]), *learn_axes(history.lives)
        )
        state = allocate(evidence_layout(members), len(history.lives))
        places, signs = (
            found[samples.tick]
            for found in gather(
                outlook,
                state["likeness"],
                state["revisions"],
                stack(history.lives),
                np.concatenate(predictions),
            )
        )
        bias = np.zeros((members, PLACES))
        for at in range(members if settings.bias else 0):
            if spoke[:, at].any():
                own = Score(samples.take(spoke[:, at]))
                bias[at, :-LIKENESSES] = _learn_bias(
                    own, logs[spoke[:, at], at], places[spoke[:, at], :-LIKENESSES]
                )
        logs -= (places @ bias.T)[:, :, None]
        gains, shared = _learn_gains(score, logs, spoke, overall, places, signs)
        return prefixed("outlook", outlook._asdict()) | {"gains": gains, "shared": shared, "bias": bias}

    def layout(self) -> Layout:
        return evidence_layout(len(self._outlook.overall))

    def step(self, state: Arrays, ticks: Ticks, quantiles: Array, weights: Array, bias: Array) -> None:
        places, signs = gather(self._outlook, state["likeness"], state["revisions"], ticks, quantiles)
        gains = self.learned["gains"], self.learned["shared"], self.learned["bias"]
        _weigh(*gains, places, signs, weights, bias)
        exps(weights)
        np.multiply(quantiles[:, :, MEDIAN], 1.0 - exps(bias), out=bias)


def weights_by_record(losses: Array) -> Array:
    weights = (losses / losses.min()) ** -_RECORD_POWER
    return np.asarray(weights / weights.sum())


def _learn_bias(score: Score, logs: Array, places: Array) -> Array:
    """The gains of a member's log bias; 0 unless it is clear, since a correction adds noise of its own."""
    plain = score.at_best_width(logs)
    basis = plain * places  # in the member's usual errors

    def shifted(steps: Array) -> tuple[Array, Callable[[Array], Array]]:
        return logs - (basis @ steps)[:, None], lambda slope: -slope.sum(1) @ basis

    loss, steps = score.minimise(shifted, np.full(places.shape[1], _BIAS_PENALTY))
    return plain * steps * (math.log(plain / loss) * score.failures > _CLEAR_BIAS)


def _learn_gains(
    score: Score, logs: Array, spoke: Array, overall: Array, places: Array, signs: Array
) -> tuple[Array, Array]:
    """Each member's gains on the place [member, PLACES], its record included, and the gains on the signs."""
    usual = signs.sum(0) / np.maximum(spoke.sum(0), 1)[:, None]
    signs, record = signs - usual, np.log(overall)

    def pooled(steps: Array) -> tuple[Array, Callable[[Array], Array]]:
        odds = record + places @ steps[SIGNS:].reshape(-1, PLACES).T + signs @ steps[:SIGNS] - 1e3 * ~spoke
        weights = np.exp(odds - odds.max(1, keepdims=True))
        weights /= weights.sum(1, keepdims=True)

        def back(slope: Array) -> Array:
            by_weight = (logs @ slope[:, :, None])[:, :, 0]
            by_odds = weights * (by_weight - (weights * by_weight).sum(1, keepdims=True))
            return np.r_[by_odds.ravel() @ signs.reshape(-1, SIGNS), (by_odds.T @ places).ravel()]

        return (weights[:, None] @ logs)[:, 0], back

    penalties = np.full(SIGNS + len(overall) * PLACES, _GAIN_PENALTY * (1.0 + _THIN_HISTORY / score.failures))
    penalties[SIGNS::PLACES] = _RECORD_PENALTY
    steps = score.minimise(pooled, penalties)[1]
    gains, shared = steps[SIGNS:].reshape(-1, PLACES), steps[:SIGNS]
    gains[:, 0] += record - usual @ shared
    return gains, shared


@stage
def _weigh(
    gains: Array, shared: Array, bias_gains: Array, places: Array, signs: Array, odds: Array, kept: Array
) -> None:
    """The logs of each member's weight, and of the share of its median that its bias leaves."""
    for tick in range(odds.shape[0]):
        for member in range(odds.shape[1]):
            total = log_bias = 0.0
            for at in range(PLACES):
                total += gains[member, at] * places[tick, at]
                log_bias += bias_gains[member, at] * places[tick, at]
            for at in range(SIGNS):
                total += shared[at] * signs[tick, member, at]
            odds[tick, member], kept[tick, member] = total, -log_bias
