"""Lives drawn directly as ticks, for checking a method against its equations with no conditioning between."""

import numpy as np

from streamrul.channels import Channel, Context
from streamrul.history import History, Life
from streamrul.members.registry import resolve
from streamrul.ticks import Ticks


def life_of(ages, values, onset=0.0, failed=True):
    ages = np.asarray(ages, float)
    values = np.ascontiguousarray(np.asarray(values, float).reshape(len(ages), -1))
    latest = np.maximum.accumulate(np.where(np.isfinite(values), np.arange(len(ages))[:, None], 0))
    ticks = Ticks(
        row=np.zeros(len(ages), np.int64),
        step=np.arange(len(ages)),
        age=ages,
        dt=np.diff(ages, prepend=ages[0]),
        values=values,
        held=np.take_along_axis(values, latest, 0),
        delay=np.zeros(len(ages)),
        since_onset=np.where(ages >= onset, ages - onset, np.nan),
        key=np.arange(len(ages), dtype=np.uint64),
    )
    return Life("asset", ticks, float(ages[-1]), failed)


def rising_to(threshold, normal=np.nan):
    return Context((Channel("wear", direction=1, threshold=threshold, normal=normal),))


def clogging(length, rng=None, onset=10.0, step=0.5):
    """0.2 until the onset, then exponential growth that reaches 2.4 after `length`."""
    ages = np.arange(0.0, onset + length + step / 2, step)
    noise = 0.0 if rng is None else rng.normal(0.0, 0.02, len(ages))
    return life_of(ages, 0.2 * 12.0 ** (np.maximum(ages - onset, 0.0) / length) * np.exp(noise), onset)


def rescaled(life, factor, offset):
    return life_of(
        life.ticks.age,
        factor * life.ticks.values + offset,
        -np.nanmin(life.ticks.since_onset - life.ticks.age),
    )


def fitted(kind, context, lives, **settings):
    member, checked = resolve(kind, settings)
    return member(context, checked, member.learn(context, checked, History(tuple(lives))))


HEATED = Context((Channel("wear", direction=1, threshold=2.0), Channel("heat", is_condition=True)))


def heated(rng, stop=np.inf):
    """Wear from 1 to 2, faster in the heat, read at every whole time unit until the failure or `stop`."""
    heat = rng.uniform(0.7, 1.4)
    length = round(80 / heat)
    ages = np.arange(min(length, stop) + 1.0)
    values = np.column_stack([2 ** (ages / length), np.full(len(ages), heat)])
    return life_of(ages, values + rng.normal(0, 0.02, values.shape), failed=length <= stop)


def nearest_stretches(life, tick, past, slots):
    """Eqs. 1 and 8: each past life's least distance, and the tick where that stretch ends."""
    scale = np.concatenate([other.ticks.values for other in past]).std(0) / [1.0, 0.2]

    def stretch(of, last):
        return of.ticks.values[np.maximum(np.arange(last - slots + 1, last + 1), 0)] / scale

    own = stretch(life, tick)
    distances = [[((own - stretch(other, last)) ** 2).sum() for last in other.ticks.step] for other in past]
    return np.array([min(row) for row in distances]), [int(np.argmin(row)) for row in distances]
