"""Finds the updates at which an asset's advice or the trust in its sensors changes."""

import numpy as np

from streamrul.arrays import Array, Arrays, Layout
from streamrul.compiled import stage


def told_layout(signals: int) -> Layout:
    """What the asset's last update said. It outlasts a life."""
    return {"replace": ((), "?"), "faults": ((signals,), "i1")}


def find_changes(told: Arrays, rows: Array, replace: Array, faults: Array) -> tuple[Array, Array, Array]:
    """Those updates' positions, and the advice and faults before each."""
    found, was_replace, were_faults = (
        np.empty(len(rows), np.int64),
        np.empty_like(replace),
        np.empty_like(faults),
    )
    count = _find(told["replace"], told["faults"], rows, replace, faults, found, was_replace, were_faults)
    return found[:count], was_replace[:count], were_faults[:count]


@stage
def _find(
    told_replace: Array,
    told_faults: Array,
    rows: Array,
    replace: Array,
    faults: Array,
    found: Array,
    was_replace: Array,
    were_faults: Array,
) -> int:
    count = 0
    for update in range(len(rows)):
        row = rows[update]
        differs = told_replace[row] != replace[update]
        for signal in range(faults.shape[1]):
            differs |= told_faults[row, signal] != faults[update, signal]
        if differs:
            found[count], was_replace[count], told_replace[row] = update, told_replace[row], replace[update]
            for signal in range(faults.shape[1]):
                were_faults[count, signal], told_faults[row, signal] = (
                    told_faults[row, signal],
                    faults[update, signal],
                )
            count += 1
    return count
