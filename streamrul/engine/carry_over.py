"""Brings state saved under other models or another config into this engine's arrays.

Clocks, life numbers, `seq` and traces are copied, by signal and member name. What depends on the models
is rebuilt by running each trace through the engine again.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from streamrul.arrays import Array, Arrays
from streamrul.conditioning.ordering import AGE, STAMPED, TIME, VALUES, Ordered
from streamrul.engine.trace import WEIGHTS


def by_name(
    saved: Array, saved_names: Sequence[str], names: Sequence[str], fill: float, lead: int = 0
) -> Array:
    """Reorder the last axis, whose entries after the first `lead` are named."""
    result = np.full((*saved.shape[:-1], lead + len(names)), fill, saved.dtype)
    result[..., :lead] = saved[..., :lead]
    for at, name in enumerate(names):
        if name in saved_names:
            result[..., lead + at] = saved[..., lead + saved_names.index(name)]
    return result


def traced_readings(saved: Arrays, facts: dict[str, Any], signals: Sequence[str], rows: Array) -> Ordered:
    """The open lives' traces as readings."""
    head, life = saved["trace/head"], saved["lives/life"]
    points = np.where(life["open"] != 0, head["points"], 0)
    asset, point = np.nonzero(np.arange(saved["trace/age"].shape[1]) < points[:, None])
    readings = np.zeros((len(asset), VALUES + len(signals)))
    readings[:, AGE] = saved["trace/age"][asset, point]
    readings[:, TIME] = life["start"][asset] + readings[:, AGE]
    readings[:, STAMPED] = life["stamped"][asset]
    readings[:, VALUES:] = by_name(saved["trace/values"][asset, point], facts["signals"], signals, np.nan)
    nothing = np.zeros(len(asset))
    return Ordered(readings, rows[asset], nothing.astype(np.int64), nothing, nothing.astype(np.bool_))


def copy_identity(
    saved: Arrays,
    facts: dict[str, Any],
    arrays: Arrays,
    rows: Array,
    signals: Sequence[str],
    members: Sequence[str],
) -> Ordered:
    """Call after the traces were run again. Returns the readings that the reorder buffer has no room for."""
    life, old_life = arrays["lives/life"], saved["lives/life"]
    for name in ("number", "seq", "open", "stamped", "start", "time"):
        life[name][rows] = old_life[name]
    if facts["thresholds_now"]:
        life["failed_at"][rows] = old_life["failed_at"]

    def signal_columns(name: str, fill: float, lead: int = 0) -> Array:
        return by_name(saved[name], facts["signals"], signals, fill, lead)

    arrays["gate/clock"][rows] = saved["gate/clock"]
    arrays["gate/recent"][rows] = saved["gate/recent"]
    arrays["gate/signal_time"][rows] = signal_columns("gate/signal_time", -np.inf)
    arrays["gate/signal_gap"][rows] = signal_columns("gate/signal_gap", 0.0)
    arrays["gate/suspect"][rows] = signal_columns("gate/suspect", np.nan, VALUES)

    head, ages = saved["trace/head"].copy(), saved["trace/age"]
    values, room = signal_columns("trace/values", np.nan), arrays["trace/age"].shape[1]
    for at, row in enumerate(rows):
        stride = -(-int(head["points"][at]) // room) or 1
        kept = np.arange(head["points"][at] - 1, -1, -stride)[::-1]
        arrays["trace/age"][row, : len(kept)] = ages[at, kept]
        arrays["trace/values"][row, : len(kept)] = values[at, kept]
        head["points"][at], head["stride"][at] = len(kept), head["stride"][at] * stride
    arrays["trace/head"][rows] = head
    arrays["trace/counts"][rows] = signal_columns("trace/counts", 0.0)
    arrays["trace/predicted"][rows] = by_name(
        saved["trace/predicted"], facts["members"], members, 0.0, WEIGHTS
    )
    return _copy_waiting(signal_columns("gate/buffer", np.nan, VALUES), arrays, rows)


def _copy_waiting(buffers: Array, arrays: Arrays, rows: Array) -> Ordered:
    clock, room = arrays["gate/clock"], arrays["gate/buffer"].shape[1]
    waiting = clock["waiting"][rows]
    excess = np.maximum(waiting - room, 0)
    for at in np.flatnonzero(waiting):
        arrays["gate/buffer"][rows[at], : waiting[at] - excess[at]] = buffers[at, excess[at] : waiting[at]]
        if excess[at]:
            clock["released"][rows[at]] = buffers[at, excess[at] - 1, TIME]
    clock["waiting"][rows] = waiting - excess
    asset, slot = np.nonzero(np.arange(buffers.shape[1]) < excess[:, None])
    nothing = np.zeros(len(asset))
    return Ordered(
        buffers[asset, slot], rows[asset], nothing.astype(np.int64), nothing, nothing.astype(np.bool_)
    )
