"""What a fleet will need in the coming periods, from each asset's newest distribution and advice."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamrul.arrays import Array
from streamrul.distributions import MEDIAN, probabilities_within

PERIODS = 6
COUNTS = ("replacements", "failures", "spares")  # the fields of `Period` that are a `Count`
_COVERAGE, _LEAST_COVERAGE = 0.8, 0.72
_LOG_ODDS_PER_DEVIATION = 1.7  # a logistic that is closest to the normal
_PRESENT = 0.9  # the quantile of the assets' newest times
_COLD_FAILURES = 5  # a model with no history is doubted like one that has seen so many


class Count(NamedTuple):
    expected: float
    low: int  # with `high`, the 80% interval
    high: int


class Period(NamedTuple):
    start: float  # from now, as is the end
    end: float
    due: int  # assets whose advice is expected to turn in it; the first has those that already say `replace`
    replacements: Count
    failures: Count  # if nothing is replaced
    spares: Count  # replacements from now to its end


@dataclass(frozen=True)
class Plan:
    periods: list[Period]
    due_in: Array  # [asset], from now; NaN where unknown
    period_of: Array  # [asset]: from 1; 0 where it is not due in any

    def rows(self) -> list[dict[str, float]]:
        """The periods as a flat table."""
        return [
            {"period": number, "start": period.start, "end": period.end, "due": period.due}
            | {
                f"{name}_{part}": value
                for name in COUNTS
                for part, value in getattr(period, name)._asdict().items()
            }
            for number, period in enumerate(self.periods, 1)
        ]


def time_behind(time: Array, stamped: Array) -> Array:
    """How old each asset's newest update is. Only timestamps show that; other clocks are each asset's own.

    The present is taken from the bulk of the fleet, so that one clock set far ahead does not age the rest.
    """
    if not stamped.any():
        return np.zeros(len(time))
    return np.where(
        stamped, np.maximum(np.quantile(time[stamped], _PRESENT, method="lower") - time, 0.0), 0.0
    )


def make_plan(
    outlook: Array, behind: Array, period: float, failures_seen: int, periods: int = PERIODS
) -> Plan:
    """`outlook` has an `OUTLOOK` for each asset in service, which is `behind` older than now."""
    # A median over twice the mean lies past the model's horizon, where `due` is only a lower bound.
    is_out_of_sight = (outlook["distribution"][:, MEDIAN] > 2.0 * outlook["mean"]) & ~outlook["replace"]
    due_in = np.where(is_out_of_sight, np.nan, np.maximum(outlook["due"] - behind, 0.0))
    period_of = np.where(due_in < periods * period, due_in // period + 1, 0).astype(np.int64)
    due = np.bincount(period_of, minlength=periods + 1).tolist()

    running, at_once = outlook["mean"] > 0, int(outlook["replace"].sum())
    quantiles = np.ascontiguousarray(outlook["distribution"][running], np.float64)
    # The advice turns about `lead` before the failure. It has not yet, so more than that is left.
    lead, waiting = (outlook["mean"] - outlook["due"])[running].clip(0), ~outlook["replace"][running]
    too_late = probabilities_within(quantiles, lead)
    doubt = _LOG_ODDS_PER_DEVIATION / np.sqrt(max(failures_seen, _COLD_FAILURES))

    found, failed_before, turned_before = [], np.zeros(len(lead)), np.zeros(waiting.sum())
    for number in range(periods):
        end = (number + 1) * period + behind[running]
        failed = probabilities_within(quantiles, end)
        turned = ((probabilities_within(quantiles, end + lead) - too_late) / (1.0 - too_late))[waiting]
        found.append(
            Period(
                number * period,
                (number + 1) * period,
                due[number + 1],
                _count(turned_before, turned, doubt, 0 if number else at_once),
                _count(failed_before, failed, doubt),
                _count(0.0 * turned, turned, doubt, at_once),
            )
        )
        failed_before, turned_before = failed, turned
    return Plan(found, due_in, period_of)


def _count(before: Array, after: Array, doubt: float, certain: int = 0) -> Count:
    """Of events with these probabilities by a period's start and by its end.

    Assets are independent, but share the model's error: a shift of all log odds with the deviation `doubt`.
    """
    chance = np.maximum(after - before, 0.0)
    shared = doubt * (after @ (1.0 - after) - before @ (1.0 - before))
    mean = float(chance.sum())
    low, high = _interval(mean, chance @ (1.0 - chance) + shared**2, len(chance))
    return Count(certain + mean, certain + low, certain + high)


def _interval(mean: float, variance: float, most: int) -> tuple[int, int]:
    """The likeliest counts that together come nearest to 80%: the 10% and 90% points would hold far more.

    The distribution is the binomial, Poisson or negative binomial with these moments, by Panjer's recursion.
    """
    if mean <= 0.0 or variance <= 0.0:
        return round(mean), round(mean)
    counts = np.arange(1, min(most, int(mean + 8.0 * np.sqrt(variance)) + 2) + 1)
    slope = 1.0 - mean / variance
    steps = slope + (mean**2 / variance - slope) / counts
    logs = np.r_[0.0, np.cumsum(np.log(steps[steps > 0]))]
    chance = np.exp(logs - logs.max())
    order = np.argsort(-chance, kind="stable")
    held = np.cumsum(chance[order]) / chance.sum()
    chosen = order[: np.argmin(np.abs(held - _COVERAGE) + (held < _LEAST_COVERAGE)) + 1]
    return int(chosen.min()), int(chosen.max())
