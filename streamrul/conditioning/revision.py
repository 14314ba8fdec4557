"""A conclusion taken back, as an edit of a life's past. The trace and `fit`'s history get the same edit."""

from typing import NamedTuple

import numpy as np

from streamrul.arrays import Array
from streamrul.conditioning.state import ALL_SIGNALS


class Revision(NamedTuple):
    row: int
    life: int
    before: int  # the first tick that comes after it
    signal: int  # the one whose values go; ALL_SIGNALS drops whole points
    since: float  # values go at ages above this,
    until: float  # up to and with this
    shift: float  # added to later ages
    reopens: bool  # the life after this one never was

    def apply(self, ages: Array, *tables: Array) -> Array:
        """Edit the ages and the tables [point, signal] in place. Returns which points are left."""
        goes, moves = (ages > self.since) & (ages <= self.until), ages > self.until
        ages[moves] += self.shift
        if self.signal == ALL_SIGNALS:
            return ~goes & ~(moves & (ages < self.until))
        for table in tables:
            table[goes, self.signal] = np.nan
        return np.ones(len(ages), np.bool_)
