"""Merges a fleet's topics by event time, each asset on its own, since assets' clocks need not agree.

A reading goes ahead once no topic can still bring an earlier one for its asset. So, with a backlog, each
asset's order follows from the topics' contents and not from when they were fetched. At the end of the log
nobody knows what is to come. There the first topic never waits, and a reading from another waits a little
for the first topic to reach its time: going in late costs it nothing, going in early moves the asset's clock.
"""

from collections.abc import Callable

import numpy as np

from streamrul.arrays import Array
from streamrul.compiled import kernel
from streamrul.daemon.input.buffer import Buffer

_LONGEST_WAIT = 60  # times `wait`


def merge(
    buffer: Buffer, drained: Array, forced: Array, clock_of: Callable[[str], float], now: float, wait: float
) -> Array:
    """The rows that may go now, in order. `drained` is by topic; `forced` rows wait for nothing."""
    first = buffer.topic == 0
    if first.all() and drained[1:].all():
        return np.arange(buffer.size)
    assets = buffer.asset.tolist()
    names = list(dict.fromkeys(assets))
    code = np.fromiter(map({name: at for at, name in enumerate(names)}.__getitem__, assets), np.int64)
    lane = code * len(drained) + buffer.topic
    counts = np.bincount(lane, minlength=len(names) * len(drained)).reshape(-1, len(drained))

    clocks = np.full(len(names), -np.inf)
    contested = np.flatnonzero(counts[:, 1:].any(axis=1))
    clocks[contested] = [clock_of(names[at]) for at in contested.tolist()]
    # The first topic may yet come to an asset that it is busy with, or that it has not begun.
    buffer.stirred[((counts[:, 0] > 0) | (np.isinf(clocks) & first.any()))[code]] = now
    if not drained[0]:
        buffer.since[:] = buffer.stirred[:] = now
    overdue = (now >= buffer.stirred + wait) | (now >= buffer.since + _LONGEST_WAIT * wait)

    order = np.argsort(lane, kind="stable")
    ends = np.cumsum(counts).reshape(counts.shape)
    return order[
        _merge(buffer.time[order], overdue[order], forced[order], ends - counts, ends, clocks, drained)
    ]


@kernel
def _merge(
    time: Array, overdue: Array, forced: Array, heads: Array, ends: Array, clocks: Array, drained: Array
) -> Array:
    merged, count = np.empty(len(time), np.int64), 0
    for asset in range(len(clocks)):
        clock = clocks[asset]
        while True:
            best, earliest, present = -1, np.inf, 0
            unread = unchecked = must = False
            for topic in range(len(drained)):
                head = heads[asset, topic]
                left = ends[asset, topic] - head
                if left == 0:
                    unread |= not drained[topic]
                    continue
                present += 1
                must |= forced[head]
                unchecked |= left == 1 and not drained[topic]
                # A time that the next reading takes back must not pull other topics' readings forward.
                counted = time[head + 1] if left > 1 and clock <= time[head + 1] < time[head] else time[head]
                if counted < earliest:
                    best, earliest = topic, counted
            if best < 0:
                break
            ahead = heads[asset, 0] == ends[asset, 0] and earliest > clock and not overdue[heads[asset, best]]
            if not must and (unread or (unchecked and present > 1) or ahead):
                break
            merged[count] = heads[asset, best]
            count += 1
            heads[asset, best] += 1
            clock = max(clock, earliest)
    return merged[:count]
