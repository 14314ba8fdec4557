"""The noise in a recorded signal, for learning. `conditioning.spikes` keeps the running form."""

from collections.abc import Iterable

import numpy as np

from streamrul.arrays import Array


def noise_of(records: Iterable[Array]) -> float:
    """The deviation of white noise, from second differences, which see no trend. 0 with too few values."""
    bends = np.concatenate([np.diff(values, 2) for values in records])
    return float(np.abs(bends).mean() / np.sqrt(12 / np.pi)) if len(bends) else 0.0
