"""What goes wrong between a sensor and its topic. A life's first and last rows are left alone."""

import numpy as np
from numpy.random import Generator

from streamrul.arrays import Array, Arrays
from streamrul_simulators.case import Options

_GAP_READINGS = 10
_LATEST = 10  # readings that may overtake a late one


def with_faults(random: Generator, rows: Arrays, signals: list[str], options: Options) -> Arrays:
    """One life's columns with faults, and the column `arrival`: the time by which to order the rows."""
    time = rows["time"]
    count = len(time)
    if not (options.gaps or options.spikes or options.duplicates or options.late):
        return rows | {"arrival": time}
    inner = np.ones(count, bool)
    inner[[0, -1]] = False

    def struck(share: float) -> Array:
        return inner & (random.random(count) < share)

    lost = inner & np.repeat(random.random(count // _GAP_READINGS + 1) < options.gaps, _GAP_READINGS)[:count]
    copies = np.where(lost, 0, 1 + struck(options.duplicates))
    overtaken_by = np.minimum(np.arange(count) + random.integers(1, _LATEST + 1, count), count - 1)
    arrival = np.where(struck(options.late), np.nextafter(time[overtaken_by], np.inf), time)
    faulty = rows | {"arrival": np.minimum(arrival, time[-1])}
    for name in signals:
        measured = rows[name][np.isfinite(rows[name])]
        reach = np.ptp(measured) if len(measured) else 0.0
        jump = reach * random.uniform(1, 3, count) * random.choice([-1, 1], count)
        faulty[name] = rows[name] + jump * struck(options.spikes)
    return {name: np.repeat(column, copies) for name, column in faulty.items()}
