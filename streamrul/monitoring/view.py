"""A fleet at one moment, and the ranking that metrics and the page share."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamrul.advice.plan import PERIODS, Plan, make_plan, time_behind
from streamrul.arrays import Array
from streamrul.channels import Channel
from streamrul.config.fleet import Fleet
from streamrul.formats.output.json_lines import horizon_name
from streamrul.monitoring.scorekeeper import Score
from streamrul.records import Fault, Flag, Status

RESTORED, ENDED = len(Status), len(Status) + 1
STATUS_NAMES = (*(status.name.lower() for status in Status), "restored", "ended")
FAULT_NAMES = {int(fault): fault.name.lower() for fault in Fault}
FLAGS = {str(flag.name).lower(): flag for flag in Flag}


@dataclass(frozen=True, eq=False)
class FleetView:
    fleet: Fleet
    model: str | None
    indicator: Channel | None
    members: tuple[str, ...]
    failures_seen: int  # by `fit`
    score: Score
    names: list[str]
    latest: Array  # a row of `Board` for each name
    now: float

    @cached_property
    def life_left(self) -> Array:
        """Each asset's median RUL as a share of the fleet's typical life; NaN with no RUL or no running life.

        It orders a fleet's assets by RUL, and has no unit, so that fleets can be compared.
        """
        median = self.latest["rul"][:, 1]
        lives = self.latest["elapsed"] + median
        known = lives > 0
        # An estimate that reaches the horizon says little about how long lives are.
        sound = known & (self.latest["flags"] & int(Flag.BEYOND_HORIZON) == 0)
        typical = np.median(lives[sound if sound.any() else known]) if known.any() else 1.0
        return np.where(self.latest["ended"], np.nan, median / typical)

    @cached_property
    def rank(self) -> Array:
        """Lowest for the most urgent: those failed or to be replaced. Last come no RUL, then ended lives."""
        left = np.nan_to_num(self.life_left, nan=np.finfo(np.float64).max)
        is_due = self.to_replace | (self.latest["status"] == Status.FAILED)
        return np.where(self.latest["ended"], np.inf, np.where(is_due, -1.0 / (1.0 + left), left))

    @cached_property
    def to_replace(self) -> Array:
        if not self.fleet.maintenance:
            return np.zeros(len(self.names), bool)
        return np.asarray(self.latest["outlook"]["replace"] & ~self.latest["ended"])

    @cached_property
    def in_service(self) -> Array:
        """The rows of the lives that have not ended."""
        return np.flatnonzero(~self.latest["ended"])

    def plan(self, period: float | None = None, periods: int = PERIODS) -> Plan | None:
        """Of the assets in service, by default in periods of `every`. None without `maintenance`."""
        if not self.fleet.maintenance:
            return None
        latest, period = self.latest[self.in_service], period or self.fleet.maintenance.every
        behind = time_behind(latest["time"], latest["stamped"])
        return make_plan(latest["outlook"], behind, period, self.failures_seen, periods)

    @cached_property
    def staleness(self) -> Array:
        return self.now - self.latest["seen"]

    @property
    def horizons(self) -> list[str]:
        return [horizon_name(horizon) for horizon in self.fleet.horizons]

    def flagged(self, flag: Flag) -> Array:
        """Which assets have this flag on their latest update, in a life that goes on."""
        return (self.latest["flags"] & int(flag) != 0) & ~self.latest["ended"]

    def flag_counts(self) -> dict[str, int]:
        flags = self.latest["flags"][~self.latest["ended"]]
        return {name: int(np.count_nonzero(flags & int(flag))) for name, flag in FLAGS.items()}

    def sensor_faults(self, row: int) -> dict[str, str]:
        """Each of an asset's signals that is not trusted, and why."""
        faults = zip(self.fleet.signals, self.latest["faults"][row].tolist(), strict=True)
        return {signal: FAULT_NAMES[fault] for signal, fault in faults if fault}

    def status_counts(self) -> dict[str, int]:
        status = np.where(self.latest["ended"], ENDED, self.latest["status"])
        return dict(zip(STATUS_NAMES, np.bincount(status, minlength=len(STATUS_NAMES)).tolist(), strict=True))


def lowest(key: Array, rows: Array, count: int) -> Array:
    """The `count` of these rows with the lowest key, in order. Ties keep their order, so pages are stable."""
    if 0 < count < len(rows):
        rows = rows[key[rows] <= np.partition(key[rows], count - 1)[count - 1]]
    return rows[np.argsort(key[rows], kind="stable")[:count]]
