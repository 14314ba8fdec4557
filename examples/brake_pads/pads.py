"""Two members of your own for brake pads: a state-transition model, and a rule of thumb."""

from collections.abc import Mapping

import numpy as np
from numpy.random import Generator

from streamrul import LEVELS, CannotLearn, Context, History, Member, StateModel, Ticks

Array, Arrays = np.ndarray, dict[str, np.ndarray]
THICKNESS, SOFTNESS = range(2)


class Archard(StateModel):
    """A pad loses thickness in proportion to its load, and to a softness that differs from pad to pad."""

    class Settings(StateModel.Settings):
        new_thickness: float = 12.0  # mm
        gauge_noise: float = 0.1

    needs_history = True

    @classmethod
    def learn(cls, context: Context, settings: Settings, history: History) -> Arrays:
        thickness, load = context.find(settings.signal), context.find("load")
        if not history.failures:
            raise CannotLearn("it needs a pad that wore out")
        worn = settings.new_thickness - context.channels[thickness].threshold
        work = [life.duration * life.measured(load)[1].mean() for life in history.failures]
        softness = np.log(worn / np.array(work))
        return {"log_softness": np.array([softness.mean(), max(softness.std(), 0.1)])}

    def start(self, count: int, random: Generator) -> Array:
        thickness = random.normal(self.settings.new_thickness, 0.1, count)
        return np.column_stack([thickness, random.lognormal(*self.learned["log_softness"], count)])

    def advance(self, states: Array, dt: float, conditions: Mapping[str, float], random: Generator) -> Array:
        load = 1.0 if np.isnan(conditions["load"]) else conditions["load"]
        states[:, THICKNESS] -= states[:, SOFTNESS] * load * dt
        # Noise grows with √dt. A quantity with none would soon be the same in every particle.
        states[:, THICKNESS] += random.normal(0.0, 0.02 * np.sqrt(dt), len(states))
        states[:, SOFTNESS] *= random.lognormal(0.0, 0.005 * np.sqrt(dt), len(states))
        return states

    def measure(self, states: Array) -> tuple[Array, float]:
        return states[:, THICKNESS], self.settings.gauge_noise


class RuleOfThumb(Member):
    """Past pads' days per millimetre, times the millimetres left."""

    @classmethod
    def learn(cls, context: Context, settings: Member.Settings, history: History) -> Arrays:
        channel = context.find(None)
        if not history.failures:
            raise CannotLearn("it needs a pad that wore out")
        paces = [life.duration / np.ptp(life.measured(channel)[1]) for life in history.failures]
        return {"days_per_mm": np.quantile(paces, LEVELS)}

    def step(self, state: Arrays, ticks: Ticks, quantiles: Array) -> None:
        channel = self.context.find(None)
        left = np.maximum(ticks.held[:, channel] - self.context.channels[channel].threshold, 0.0)
        quantiles[:] = left[:, None] * self.learned["days_per_mm"]
