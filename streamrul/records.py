"""What goes into the engine and what comes out, as columns: one entry per reading or update."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from enum import IntEnum, IntFlag
from typing import Any, NamedTuple

import numpy as np

from streamrul.arrays import Array, Arrays, Record
from streamrul.distributions import LEVELS

QUANTILE_NAMES = ("p05", "p10", "p25", "p50", "p75", "p90", "p95")
P10, P50, P90 = 1, 3, 5
LARGEST_VALUE = 1e30  # squares and single precision stay finite; historians write such numbers for "bad"
MARKED_BAD = -np.inf
"""In `Readings.values`: a value that its source marks as bad. It is not used, and its sensor is named."""
ACTIONS = ("run", "replace")
OUTLOOK = np.dtype(
    [
        ("replace", "?"),
        ("due", "f8"),  # the time until the advice turns to `replace`; NaN where there is no RUL
        ("mean", "f8"),
        ("watched", "f8"),  # the p05 that the advice goes by
        ("distribution", "f8", (len(LEVELS),)),  # not cut at the horizon
    ]
)
"""An update's advice, with what a plan or a back-test of the advice needs."""


class Event(IntEnum):
    NONE = 0
    FAILURE = 1
    REPLACEMENT = 2
    REPAIR = 3
    RECALIBRATION = 4


class Fault(IntEnum):
    """Why a signal is not trusted. Published in lower case."""

    NONE = 0
    MARKED_BAD = 1
    OUT_OF_RANGE = 2
    IMPLAUSIBLE = 3
    FROZEN = 4
    STEP = 5
    SILENT = 6


class Status(IntEnum):
    """Published in lower case."""

    WARMING_UP = 0
    HEALTHY = 1
    DEGRADING = 2
    FAILED = 3


class Flag(IntFlag):
    """Published in lower case, in this order."""

    BEYOND_HORIZON = 1
    OUTLIER = 2
    LATE_READING = 4
    MEMBER_FAILED = 8
    UNFAMILIAR = 16
    COLD_START = 32
    REPLACED = 64
    FEW_FAILURES = 128
    STOPPED = 256
    SENSOR_FAULT = 512


@dataclass
class Readings:
    """One fleet's readings in arrival order."""

    assets: list[str]
    time: Array  # float64, finite, in the fleet's unit; a timestamp counts from the Unix epoch
    values: Array  # float64 [reading, signal] in the config's order; NaN where not measured
    event: Array  # int8, an `Event`
    age: Array  # float64; NaN where not given
    stamped: Array  # bool: the time came from a timestamp
    origin: Callable[[int], bytes] | None = None
    """Where reading i came from, in any form. It comes back in a `Rejection`, possibly batches later."""

    def __len__(self) -> int:
        return len(self.assets)

    @classmethod
    def of(
        cls,
        assets: Sequence[str],
        time: Sequence[float] | Array,
        values: Sequence[Sequence[float]] | Array,
        event: Sequence[int] | Array | None = None,
        age: Sequence[float] | Array | None = None,
        stamped: bool = False,
    ) -> "Readings":
        count = len(assets)
        return cls(
            list(assets),
            np.asarray(time, np.float64),
            np.asarray(values, np.float64),
            np.zeros(count, np.int8) if event is None else np.asarray(event, np.int8),
            np.full(count, np.nan) if age is None else np.asarray(age, np.float64),
            np.full(count, stamped),
        )

    def take(self, chosen: Array | slice) -> "Readings":
        """The readings at the given positions, mask or slice."""
        index = np.arange(len(self))[chosen]
        origin = self.origin
        return Readings(
            [self.assets[position] for position in index.tolist()],
            self.time[index],
            self.values[index],
            self.event[index],
            self.age[index],
            self.stamped[index],
            None if origin is None else lambda position: origin(int(index[position])),
        )


@dataclass(frozen=True)
class Rejection:
    """A reading the engine could not use."""

    asset: str
    reason: str  # late, time_jump or too_many_assets
    detail: str
    origin: bytes
    source: int  # the position in this batch of the reading that brought the verdict


@dataclass(frozen=True)
class Trace:
    """A life so far, thinned to a bounded number of points. Ages and RUL are in running time."""

    start: float  # the time at which its age was 0
    stamped: bool
    age: Array
    values: Array  # [point, signal], as measured
    prediction_age: Array
    rul: Array  # [prediction, (p10, p50, p90)]; NaN where none was given
    indicator: Array  # [prediction]: the conditioned signal that the threshold applies to
    weights: Array  # [prediction, member]
    ended: bool = True
    outlook: Record | None = None  # the last, in a fleet with `maintenance`
    reasons: dict[str, Any] | None = None  # where they were asked for


@dataclass(frozen=True)
class FinishedLife:
    asset: str
    life: int
    failed: bool  # otherwise censored
    duration: float  # its age at the failure, or when it was last seen
    trace: Trace


class Changes(NamedTuple):
    """The updates at which an asset's advice or the trust in its sensors changed."""

    update: Array  # their positions
    was_replace: Array
    were_faults: Array  # [change, signal]
    sketches: Arrays  # a row for each turn to `replace`: the life as it then stood


@dataclass
class Updates:
    """One fleet's updates in the order they arose, and what else happened in the batch."""

    fleet: str
    unit: str
    model: str
    member_names: tuple[str, ...]
    horizons: tuple[float, ...]
    assets: list[str]
    source: Array  # the position in the batch of the reading that set the update off
    life: Array
    seq: Array
    time: Array
    stamped: Array
    age: Array  # running time, less any that a repair has undone
    status: Array
    flags: Array
    indicator: Array  # the last conditioned value of the fleet's main signal
    mean: Array  # NaN where `rul` is null
    quantiles: Array  # [update, QUANTILE_NAMES]
    p_fail: Array  # [update, horizon]
    member_quantiles: Array  # [update, member, LEVELS]; NaN where the member gave nothing
    member_rul: Array  # [update, member]: the median
    weights: Array  # [update, member]; 0 where the member gave nothing
    bias: Array
    elapsed: Array  # the time since the life's start, stops included
    signal_names: tuple[str, ...]
    faults: Array  # [update, signal]: a `Fault`
    running: Array | None = None  # [update, mean and QUANTILE_NAMES] in running time, where stops are known
    outlook: Array | None = None  # an `OUTLOOK` each, in a fleet with `maintenance`
    changes: Changes | None = None
    rejections: list[Rejection] = field(default_factory=list)
    duplicates: int = 0
    finished: list[FinishedLife] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.assets)

    def take(self, positions: Array) -> "Updates":
        """Only the columns are cut down."""
        columns = {each.name: getattr(self, each.name) for each in fields(self)}
        taken: dict[str, Any] = {
            name: column[positions] for name, column in columns.items() if isinstance(column, np.ndarray)
        }
        return replace(self, assets=[self.assets[at] for at in positions.tolist()], **taken)
