"""What conditioning hands to the members."""

from typing import NamedTuple

import numpy as np

from streamrul.arrays import Array


class Ticks(NamedTuple):
    """Conditioned readings, one entry per update. Assets interleave; each asset's ticks are in order."""

    row: Array  # int64: the asset's row in the state arrays
    step: Array  # int64: ticks before this one in its life. At 0 the row holds leftovers: initialise it
    age: Array
    dt: Array  # time since the life's previous tick: 0 at its first, and possibly 0 later
    values: Array  # [tick, channel]: NaN where not measured since the previous tick
    held: Array  # [tick, channel]: the last measured value; NaN before the first
    delay: Array  # how long before `age` the values were measured: above 0 for a late lab result
    since_onset: Array  # NaN until degradation is detected
    key: Array  # uint64 for `randomness`: differs by seed, asset, life and step

    def take(self, chosen: Array | slice) -> "Ticks":
        return Ticks(*(np.ascontiguousarray(column[chosen]) for column in self))
