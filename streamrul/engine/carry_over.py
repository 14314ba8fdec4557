"""Brings state saved under other models, another config or an earlier release into this engine's arrays.

Clocks, life numbers, `seq`, traces, advice and patterns of use are copied, by field, signal and member name.
What depends on the models is rebuilt by running each trace through the engine again.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from streamrul.arrays import Array, Arrays
from streamrul.conditioning.lives import LONG_AGO
from streamrul.conditioning.ordering import Ordered
from streamrul.conditioning.reordering import TIME, VALUES
from streamrul.engine.trace import WEIGHTS

Facts = dict[str, Any]
_AS_THEY_ARE = (
    "gate/clock",
    "gate/recent",
    "lives/life",
    "lives/gap",
    "lives/repair",
    "usage/use",
    "usage/cycles",
    "usage/sums",
    "predictions/head",
    "advice/standing",
    "advice/outlook",
    "told/replace",
)
_BY_SIGNAL = ("lives/sensor", "lives/idling", "trace/counts", "gate/signal_gap", "told/faults")


def copy_identity(saved: Arrays, facts: Facts, arrays: Arrays, rows: Array, own: Facts) -> Ordered:
    """Returns the readings that the reorder buffer has no room for."""

    def signal_columns(name: str, fill: float = 0.0, lead: int = 0) -> Array:
        return by_name(saved[name], facts["signals"], own["signals"], fill, lead)

    if "predictions/head" not in saved:
        _add_running_time(saved, arrays, rows)
    for name in _AS_THEY_ARE:
        _copy_fields(saved.get(name), arrays[name], rows)
    for name in saved.keys() & _BY_SIGNAL:
        _copy_fields(signal_columns(name), arrays[name], rows)
    arrays["lives/renewal"]["until"][rows], arrays["lives/gap"]["open_for"][rows] = -np.inf, 0
    arrays["lives/life"]["follows_counter"][rows] = 0  # the life before is not carried over
    arrays["countdown/trusted"][rows] = np.nan
    arrays["gate/signal_time"][rows] = signal_columns("gate/signal_time", -np.inf)
    arrays["gate/suspect"][rows] = signal_columns("gate/suspect", np.nan, VALUES)
    predicted = saved["predictions/predicted"]
    arrays["predictions/predicted"][rows] = by_name(predicted, facts["members"], own["members"], 0.0, WEIGHTS)
    _copy_trace(saved, signal_columns("trace/values", np.nan), arrays, rows)
    return _copy_waiting(signal_columns("gate/buffer", np.nan, VALUES), arrays, rows)


def copy_conclusions(saved: Arrays, facts: Facts, arrays: Arrays, rows: Array, own: Facts) -> bool:
    """Call after the traces were run again. True where the members' state could be kept too."""
    life, old = arrays["lives/life"], saved["lives/life"]
    if facts["definition"]["signals"] != own["definition"]["signals"] or facts["signals"] != own["signals"]:
        return False
    life["failed_at"][rows] = old["failed_at"]
    if "lives/jump" in saved:
        # Only a signal with a threshold is sure to be on the same scale under other models.
        has_threshold = [
            bool({"fails_above", "fails_below"} & own["definition"]["signals"][name].keys())
            for name in own["signals"]
        ]
        for name in ("offset", "unexplained"):
            arrays["lives/jump"][name][rows] = saved["lives/jump"][name] * has_threshold
    kept = [name for name in own["layout"] if name.startswith(("member/", "fusion/"))]
    if any(facts[key] != own[key] for key in ("model", "definition")) or any(
        facts["layout"].get(name) != own["layout"][name] for name in kept
    ):
        return False
    for name in (*kept, "lives/hampel", "lives/window", "lives/wear", "lives/channel", "lives/blocks"):
        _copy_fields(saved[name], arrays[name], rows)
    life["step"][rows], life["onset"][rows] = old["step"], old["onset"]
    life["tick_age"][rows] = old["tick_age"] if "lives/jump" in saved else old["tick_time"] - old["start"]
    return True


def _add_running_time(saved: Arrays, arrays: Arrays, rows: Array) -> None:
    """In the first release's state, assets never stopped and predictions shared the trace's head."""
    old, life, clock = saved["lives/life"], arrays["lives/life"], arrays["gate/clock"]
    saved["predictions/head"], saved["predictions/predicted"] = saved["trace/head"], saved["trace/predicted"]
    saved["lives/wear"] = saved["lives/wear"].copy()
    saved["lives/wear"]["crossed_at"] -= old["start"][:, None]
    arrays["predictions/head"]["life"][rows] = old["number"] - (old["open"] == 0)
    life["age"][rows], life["readings"][rows] = old["time"] - old["start"], old["step"]
    life["old_clock"][rows], life["since_start"][rows] = np.nan, LONG_AGO
    clock["first"][rows], clock["count"][rows] = old["start"], saved["gate/clock"]["seen"]
    clock["has_ended"][rows] = (old["open"] == 0) & (old["number"] > 0)
    arrays["lives/gap"]["time"][rows] = np.inf
    arrays["lives/gap"]["usual"][rows] = saved["gate/signal_gap"].max(1)


def _copy_fields(saved: Array | None, array: Array, rows: Array) -> None:
    """Fields that are new since it was saved stay as they are."""
    if saved is None:
        return
    if array.dtype.names is None:
        array[rows] = saved
        return
    for name in set(array.dtype.names) & set(saved.dtype.names or ()):
        array[name][rows] = saved[name]


def _copy_trace(saved: Arrays, values: Array, arrays: Arrays, rows: Array) -> None:
    head, ages, room = saved["trace/head"].copy(), saved["trace/age"], arrays["trace/age"].shape[1]
    for at, row in enumerate(rows):
        stride = -(-int(head["points"][at]) // room) or 1
        kept = np.arange(head["points"][at] - 1, -1, -stride)[::-1]
        arrays["trace/age"][row, : len(kept)] = ages[at, kept]
        arrays["trace/values"][row, : len(kept)] = values[at, kept]
        head["points"][at], head["stride"][at] = len(kept), head["stride"][at] * stride
    _copy_fields(head, arrays["trace/head"], rows)


def by_name(
    saved: Array, saved_names: Sequence[str], names: Sequence[str], fill: float, lead: int = 0
) -> Array:
    """Reorder the last axis, whose entries after the first `lead` are named."""
    result = np.full((*saved.shape[:-1], lead + len(names)), fill).astype(saved.dtype)
    result[..., :lead] = saved[..., :lead]
    for at, name in enumerate(names):
        if name in saved_names:
            result[..., lead + at] = saved[..., lead + saved_names.index(name)]
    return result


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
        buffers[asset, slot], rows[asset], nothing.astype(np.int64), nothing, nothing.astype(np.int8)
    )
