"""A user's own state-transition model, and the particle filter that runs it."""

import math
from abc import abstractmethod
from collections.abc import Mapping

import numpy as np
from numpy.random import Generator, Philox
from pydantic import PositiveFloat, PositiveInt

from streamrul.arrays import Array, Arrays, Layout
from streamrul.channels import Context
from streamrul.distributions import LEVELS
from streamrul.errors import InputError
from streamrul.members.base import Member, OneSignal
from streamrul.members.particles.cloud import (
    LONGEST_SPIKE,
    RESAMPLE_BELOW,
    SPIKE_DEVIATIONS,
    ParticleCount,
    choose_ancestors,
    normalise,
)
from streamrul.ticks import Ticks

_RECORD = np.dtype([("clock", "f8"), ("spikes", "i8")])  # the age that the particles are at
_STILL_RUNNING = 1e-3  # the weight left to a particle that has failed, as the asset has not


class StateModel(Member):
    """Subclass it with `start`, `advance` and `measure`; name the subclass as a member's `kind`.

    States are an array [particle, quantity]. Draw every random number from the `random` given: it is keyed
    by the seed, asset, life and step, so results do not depend on batching or restarts.
    """

    class Settings(OneSignal):
        particles: ParticleCount = 500
        time_step: PositiveFloat = 1.0  # the longest `dt` that `advance` is given
        max_steps: PositiveInt = 1000  # of a forecast: a particle that lasts longer never fails

    needs_history = False

    @abstractmethod
    def start(self, count: int, random: Generator) -> Array:
        """The states of `count` new assets."""

    @abstractmethod
    def advance(self, states: Array, dt: float, conditions: Mapping[str, float], random: Generator) -> Array:
        """The states `dt` later. `conditions` has each condition's last value, NaN before its first."""

    @abstractmethod
    def measure(self, states: Array) -> tuple[Array, Array | float]:
        """The reading that each state would give, and the standard deviation of its noise."""

    def has_failed(self, states: Array) -> Array:
        """By default, whether the state's reading would be past the signal's threshold."""
        channel = self.context.channels[self._channel]
        return channel.direction * (self.measure(states)[0] - channel.threshold) >= 0

    def __init__(self, context: Context, settings: Settings, learned: Arrays) -> None:
        super().__init__(context, settings, learned)
        own_failure = type(self).has_failed is not StateModel.has_failed
        self._channel = (context.find if own_failure else context.find_with_threshold)(settings.signal)
        self._conditions = {one.name: at for at, one in enumerate(context.channels) if one.is_condition}

    def layout(self) -> Layout:
        return {
            "record": ((), _RECORD),
            "states": (self._try_out().shape, "f8"),
            "log_weights": ((self.settings.particles,), "f4"),
            "failure_ages": ((self.settings.particles,), "f8"),
        }

    def _try_out(self) -> Array:
        """Run each method once, so that a mistake shows at start-up and not as a flag on every update."""
        name, count, random = type(self).__name__, self.settings.particles, Generator(Philox(key=0))
        states = np.asarray(self.start(count, random), np.float64)
        if states.ndim != 2 or len(states) != count:
            raise InputError(f"{name}.start must return [particle, quantity], not the shape {states.shape}")
        conditions = dict.fromkeys(self._conditions, math.nan)
        moved = np.shape(self.advance(states.copy(), self.settings.time_step, conditions, random))
        if moved != states.shape:
            raise InputError(f"{name}.advance must return the shape it is given, {states.shape}, not {moved}")
        measured = self.measure(states)
        if (
            len(measured) != 2
            or np.shape(measured[0]) != (count,)
            or np.shape(measured[1]) not in ((), (count,))
        ):
            raise InputError(f"{name}.measure must return a reading for each particle, and its deviation")
        if np.shape(self.has_failed(states)) != (count,):
            raise InputError(f"{name}.has_failed must return one answer for each particle")
        return states

    def step(self, state: Arrays, ticks: Ticks, quantiles: Array) -> None:
        weights = np.empty(self.settings.particles, np.float32)
        for tick, row in enumerate(ticks.row):
            record, states, log_weights = (
                state["record"][row],
                state["states"][row],
                state["log_weights"][row],
            )
            random = Generator(Philox(key=int(ticks.key[tick])))
            conditions = {name: float(ticks.held[tick, at]) for name, at in self._conditions.items()}
            reading, measured_at = ticks.values[tick, self._channel], ticks.age[tick] - ticks.delay[tick]
            is_first = ticks.step[tick] == 0
            if is_first:
                states[:], log_weights[:] = self.start(len(states), random), 0.0
                record["clock"], record["spikes"] = 0.0, 0
            # A model cannot be run backwards, so a reading older than the particles is passed over.
            is_measured = math.isfinite(reading) and measured_at >= record["clock"]
            if is_measured or is_first:
                states[:] = self._advance_by(states, measured_at - record["clock"], conditions, random)
                record["clock"] = measured_at
                if is_measured:
                    self._weigh(record, states, log_weights, reading)
                if normalise(log_weights, weights) < RESAMPLE_BELOW:
                    states[:], log_weights[:] = states[choose_ancestors(weights, random.random())], 0.0
                state["failure_ages"][row] = measured_at + self._roll_out(states, conditions, random)
            quantiles[tick] = _weighted_quantiles(state["failure_ages"][row] - ticks.age[tick], log_weights)

    def _advance_by(
        self, states: Array, span: float, conditions: Mapping[str, float], random: Generator
    ) -> Array:
        # A very long gap is crossed in longer steps, so that one reading cannot stall the fleet.
        steps = min(math.ceil(span / self.settings.time_step - 1e-9), 10 * self.settings.max_steps)
        for _ in range(steps):
            states = self.advance(states, span / steps, conditions, random)
        return states

    def _weigh(self, record: Array, states: Array, log_weights: Array, reading: float) -> None:
        expected, deviation = self.measure(states)
        with np.errstate(all="ignore"):
            squared = np.nan_to_num(((reading - expected) / deviation) ** 2, nan=np.inf)
            likelihood = np.nan_to_num(-0.5 * squared - np.log(deviation), nan=-np.inf)
        if squared.min() > SPIKE_DEVIATIONS**2 and record["spikes"] < LONGEST_SPIKE:
            record["spikes"] += 1
            return
        if squared.min() <= SPIKE_DEVIATIONS**2:
            record["spikes"] = 0
        if np.isfinite(likelihood.max()):
            log_weights += np.maximum(likelihood - likelihood.max(), -1e20)

    def _roll_out(self, states: Array, conditions: Mapping[str, float], random: Generator) -> Array:
        """Each particle's time to failure, at the present conditions: the middle of the step it fails in."""
        failed, step = np.asarray(self.has_failed(states), bool), self.settings.time_step
        times = np.where(failed, 0.0, np.inf)
        running, states = np.flatnonzero(~failed), states[~failed]
        for steps in range(self.settings.max_steps):
            if not len(running):
                break
            states = self.advance(states, step, conditions, random)
            failed = np.asarray(self.has_failed(states), bool)
            if failed.any():
                times[running[failed]] = (steps + 0.5) * step
                running, states = running[~failed], states[~failed]
        return times


def _weighted_quantiles(times: Array, log_weights: Array) -> Array:
    order = np.argsort(times, kind="stable")
    mass = np.cumsum(
        (np.exp(log_weights.astype(np.float64)) * np.where(times > 0, 1.0, _STILL_RUNNING))[order]
    )
    return np.maximum(times[order[np.searchsorted(mass, LEVELS * mass[-1])]], 0.0)
