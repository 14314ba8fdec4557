"""Whether an asset stood still during a gap in its readings, by how far its symptoms moved across it.

    it stood:  change ~ N(0, s²)                                      s: the noise of the two levels
    it ran:    change ~ N(slope · gap, s² + doubt²), or any faster

The verdict is open to revision while the next readings come. Its odds carry over to the asset's next gap, so
gaps that are too short to judge one by one, such as nights, are judged together.
"""

import math

import numpy as np

from streamrul.arrays import Array, Record
from streamrul.compiled import stage
from streamrul.conditioning.course import SETTLED, level_variance, slope_doubt

GAP = np.dtype(
    [
        ("usual", "f8"),  # the longest recent interval between readings
        ("was_long", "i8"),
        ("odds", "f8"),  # log odds of a standstill, less the fleet's; they outlast a life
        ("open_for", "i8"),  # readings
        ("bias", "f8"),  # and what this gap's length adds to them
        ("evidence", "f8"),
        ("length", "f8"),
        ("stood", "f8"),  # how much of it, by the verdict so far
        # The life as the gap began.
        ("time", "f8"),
        ("age", "f8"),
        ("idle", "f8"),
        ("start", "f8"),
    ]
)
ACROSS = np.dtype(
    [
        ("count", "i8"),
        *(
            (name, "f8")
            for name in ("level", "slope", "rise", "doubt", "clarity", "steady", "noise", "change")
        ),
    ]
)
"""A symptom's course as the gap began, and its mean change since. `count` is -1 where it cannot tell."""
LONG = 4.0  # times the usual interval
MOST_ODDS = 3.0  # so that clear evidence on one gap outweighs any habit
_FADING = 0.95  # per reading
_OPEN_READINGS = 32
_RATE_DOUBT = 0.5  # of the rise: rates change
_FASTEST = 3.0  # times the rate that spans the signal's range in a typical life
_CLEAR = 2.0  # standard errors, at which a slope counts for half
_WANDER = 0.01  # of the span
_LEAST_GAIN = 0.15  # the mean change forgets a run-up
_SHORT, _SUSPICION = 0.1, 1.5  # of a typical life; log odds for each factor e by which a gap exceeds the age
_FIRMLY = 1.0  # log odds by which a verdict must be wrong to be revised


@stage
def is_gap(gap: Record, dt: float, interval: float) -> bool:
    """`interval` is the usual one of the asset's most frequent symptom. Two long waits are a new pace."""
    usual = max(gap["usual"], interval)
    is_long = dt > LONG * usual > 0.0
    if dt > 0.0:
        if not is_long or gap["was_long"]:
            gap["usual"] = max(dt, _FADING * gap["usual"])
        is_long, gap["was_long"] = is_long and not gap["was_long"], is_long
    return bool(is_long)


@stage
def mark_gap(gap: Record, life: Record) -> None:
    gap["time"], gap["age"], gap["idle"], gap["start"] = (
        life["time"],
        life["age"],
        life["idle"],
        life["start"],
    )


@stage
def open_gap(gap: Record, length: float, fleet_odds: float, typical_life: float) -> None:
    # A gap longer than all the life before it is suspect, unless it is nothing against a whole life.
    matters = length / (_SHORT * typical_life) if length < _SHORT * typical_life else 1.0
    gap["bias"] = matters * min(
        max(_SUSPICION * math.log(length / (gap["age"] + 1e-300)), 0.0), 2.0 * MOST_ODDS
    )
    gap["odds"] = min(max(fleet_odds + gap["odds"] + gap["evidence"], -MOST_ODDS), MOST_ODDS) - fleet_odds
    gap["open_for"], gap["evidence"], gap["length"], gap["stood"] = _OPEN_READINGS, 0.0, length, 0.0


@stage
def open_across(
    across: Record, course: Record, gap: Record, noise: float, span: float, typical_life: float
) -> None:
    across["count"], across["change"] = 0 if course["seen"] >= SETTLED and noise + span > 0.0 else -1, 0.0
    waited = gap["age"] - course["age"]
    across["level"], across["slope"] = course["level"] + course["slope"] * waited, course["slope"]
    across["rise"], across["noise"] = course["slope"] * gap["length"], noise
    doubt = math.hypot(_RATE_DOUBT * across["rise"], slope_doubt(course, noise) * gap["length"])
    across["clarity"] = course["slope"] ** 2 / (
        course["slope"] ** 2 + (_CLEAR * slope_doubt(course, noise)) ** 2 + 1e-300
    )
    fastest = _FASTEST * span * gap["length"] / typical_life
    across["doubt"] = fastest if fastest < doubt else doubt
    if fastest < abs(across["rise"]):
        across["rise"] = math.copysign(fastest, across["rise"])
    steady = level_variance(course, noise) + (_WANDER * span) ** 2
    across["steady"] = steady + (_RATE_DOUBT * course["slope"] * waited) ** 2


@stage
def add_change(across: Record, value: float, ran_since: float) -> None:
    if across["count"] >= 0:
        across["count"] += 1
        change = value - across["level"] - across["slope"] * ran_since
        across["change"] += (change - across["change"]) * max(1.0 / across["count"], _LEAST_GAIN)


@stage
def weigh_gap(gap: Record, symptoms: Array, ran_since: float) -> None:
    """The log likelihood ratio. Symptoms wear together, so n of them count as √n."""
    evidence, count = 0.0, 0
    for at in range(len(symptoms)):
        across = symptoms[at]
        if across["count"] > 0:
            stood = across["steady"] + across["noise"] ** 2 * max(1.0 / across["count"], _LEAST_GAIN)
            stood += (_RATE_DOUBT * across["slope"] * ran_since) ** 2 + 1e-300
            ran, rise = stood + across["doubt"] ** 2, abs(across["rise"])
            change = across["change"] * math.copysign(1.0, across["rise"])
            if rise**2 > across["doubt"] ** 2:  # a clear trend: a change against it is no sign of running
                change = max(change, 0.0)
            ratio = 0.5 * (math.log(ran / stood) + (change - rise) ** 2 / ran - change**2 / stood)
            evidence += min(ratio, across["clarity"] * ratio)  # a flat signal stays flat either way
            count += 1
    gap["evidence"] = evidence / math.sqrt(count) if count and math.isfinite(evidence) else 0.0


@stage
def stood_for(gap: Record, fleet_odds: float, is_first: bool) -> float:
    """How long the asset stood, by the evidence so far."""
    odds, margin = fleet_odds + gap["odds"] + gap["bias"] + gap["evidence"], 0.0 if is_first else _FIRMLY
    stood = odds > -margin if gap["stood"] > 0.0 else odds > margin
    return gap["length"] if stood else 0.0
