"""Holds an asset's readings for `lateness`, so that earlier ones can still go before them."""

from streamrul.arrays import Array, Record
from streamrul.compiled import stage

# A reading travels as one row of floats.
TIME, AGE, EVENT, STAMPED, VALUES = range(5)


@stage
def copy_row(source: Array, index: int, target: Array, at: int) -> int:
    for column in range(source.shape[1]):
        target[at, column] = source[index, column]
    return at + 1


@stage
def queue(
    clock: Record,
    buffers: Array,
    row: int,
    packed: Array,
    index: int,
    lateness: float,
    readings: Array,
    count: int,
) -> int:
    """Hold a reading until the asset's time has moved `lateness` past it, or the buffer is full."""
    buffer, time = buffers[row], packed[index, TIME]
    if clock["waiting"] == len(buffer):
        if len(buffer) == 0 or time < buffer[0, TIME]:
            clock["released"] = time
            return copy_row(packed, index, readings, count)
        count = release(clock, buffers, row, buffer[0, TIME], readings, count)
    at = clock["waiting"]
    while at > 0 and buffer[at - 1, TIME] > time:
        copy_row(buffer, at - 1, buffer, at)
        at -= 1
    copy_row(packed, index, buffer, at)
    clock["waiting"] += 1
    return release(clock, buffers, row, clock["newest"] - lateness, readings, count)


@stage
def release(clock: Record, buffers: Array, row: int, until: float, readings: Array, count: int) -> int:
    buffer, due = buffers[row], 0
    while due < clock["waiting"] and buffer[due, TIME] <= until:
        count = copy_row(buffer, due, readings, count)
        clock["released"] = buffer[due, TIME]
        due += 1
    if due:
        clock["waiting"] -= due
        for at in range(clock["waiting"]):
            copy_row(buffer, at + due, buffer, at)
    return count
