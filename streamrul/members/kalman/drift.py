"""The `kalman_drift` member: the filter, with its log RUL spread into quantiles."""

import numpy as np

from streamrul.arrays import Array, Arrays, Layout
from streamrul.channels import Context
from streamrul.compiled import stage
from streamrul.elementwise import exps
from streamrul.history import History
from streamrul.members.base import CompiledMember, OneSignal
from streamrul.members.kalman.filter import Model, run, state_layout
from streamrul.members.kalman.learning import learn_model
from streamrul.ticks import Ticks

# Student's t at LEVELS, with the degrees of freedom that `learning` scores it by.
_SCORES = np.array([-2.896, -1.860, -1.397, -0.706, 0.0, 0.706, 1.397, 1.860, 2.896])


class KalmanDrift(CompiledMember):
    Settings = OneSignal

    def __init__(self, context: Context, settings: OneSignal, learned: Arrays) -> None:
        super().__init__(context, settings, learned)
        self._model = Model(**learned)

    @classmethod
    def learn(cls, context: Context, settings: OneSignal, history: History) -> Arrays:
        return learn_model(context, context.find_with_threshold(settings.signal), history.lives)._asdict()

    def layout(self) -> Layout:
        return state_layout(len(self._model.channels))

    def step(self, state: Arrays, ticks: Ticks, quantiles: Array) -> None:
        everywhere = np.ones(len(quantiles), np.bool_)
        forecast = run(self._model, state["mean"], state["covariance"], state["load"], ticks, everywhere)
        _spread_out(forecast, quantiles)
        exps(quantiles)


@stage
def _spread_out(forecast: Array, quantiles: Array) -> None:
    for tick in range(len(forecast)):
        for level in range(len(_SCORES)):
            quantiles[tick, level] = forecast[tick, 0] + forecast[tick, 1] * _SCORES[level]
