"""The percentile filter: monotone profiles from the times at which a noisy signal rises through each level.

Heights here are in levels: a signal is at 0 when normal and at `PROFILE_LEVELS - 1` when it fails.
"""

import numpy as np

from streamrul.arrays import Array, Layout, Record
from streamrul.compiled import stage

PROFILE_LEVELS = 64
KEPT_CROSSINGS = 16
_DIP = 4.0  # a reading below a level undoes this many above it
_TRACK = np.dtype([("settled", "i8"), ("time", "f8"), ("height", "f8"), ("latest", "f8")])
_LEVEL = np.dtype([("crossings", "i4"), ("stride", "i4"), ("evidence", "f4")])


def crossing_times(times: Array, heights: Array, level: float) -> Array:
    """Eq. 2, with each time placed between its two readings."""
    at = np.flatnonzero((heights[:-1] < level) & (heights[1:] >= level))
    return times[at] + (times[at + 1] - times[at]) * (level - heights[at]) / (heights[at + 1] - heights[at])


def profiles(times: Array, heights: Array, percentiles: Array) -> Array:
    """Times [percentile, level] from a whole life; NaN where a level is left out of the profile."""
    found = np.full((len(percentiles), PROFILE_LEVELS), np.nan)
    for level in range(PROFILE_LEVELS):
        crossings = crossing_times(times, heights, level)
        if len(crossings):
            found[:, level] = np.percentile(crossings, percentiles, method="hazen")  # Eqs. 3 and 4
    latest = np.fmax.accumulate(found, axis=1)
    found[:, 1:][found[:, 1:] <= latest[:, :-1]] = np.nan  # it would break the monotony
    return found


def running_layout() -> Layout:
    return {
        "track": ((), _TRACK),
        "levels": ((PROFILE_LEVELS,), _LEVEL),
        "crossings": ((PROFILE_LEVELS, KEPT_CROSSINGS), "f4"),
        "profile": ((PROFILE_LEVELS,), "f8"),
    }


@stage
def restart(track: Record, levels: Array) -> None:
    track["settled"], track["height"] = 0, np.nan
    track["time"] = track["latest"] = -np.inf
    for level in levels:
        level["crossings"], level["stride"], level["evidence"] = 0, 1, 0.0


@stage
def extend_profile(
    track: Record,
    levels: Array,
    crossings: Array,
    profile: Array,
    time: float,
    height: float,
    patience: float,
) -> None:
    """The running median profile: its first `track["settled"]` levels are final, with NaN where left out.

    A level's median is not known while the signal still dips below it, so the level joins the profile only
    after `patience` more readings above it than its dips have undone.
    """
    for at in range(track["settled"], PROFILE_LEVELS):
        level = levels[at]
        level["evidence"] = level["evidence"] + 1.0 if height >= at else max(level["evidence"] - _DIP, 0.0)
        if track["height"] < at <= height:
            share = (at - track["height"]) / (height - track["height"])
            _keep(level, crossings[at], track["time"] + share * (time - track["time"]))
    track["time"], track["height"] = time, height
    while track["settled"] < PROFILE_LEVELS and levels[track["settled"]]["evidence"] >= patience:
        at = track["settled"]
        profile[at] = np.nan
        if levels[at]["crossings"]:
            median = _median(levels[at], crossings[at])
            if median > track["latest"]:
                profile[at] = track["latest"] = median
        track["settled"] += 1


@stage
def _keep(level: Record, kept: Array, time: float) -> None:
    """Keeps every `stride`-th crossing, and doubles the stride when there is no more room."""
    if level["crossings"] == level["stride"] * len(kept):
        for at in range(len(kept) // 2):
            kept[at] = kept[2 * at]
        level["stride"] *= 2
    if level["crossings"] % level["stride"] == 0:
        kept[level["crossings"] // level["stride"]] = time
    level["crossings"] += 1


@stage
def _median(level: Record, kept: Array) -> float:
    last = (level["crossings"] - 1) // level["stride"]
    position = 0.5 * (level["crossings"] - 1) / level["stride"]
    at = int(position)
    return float(kept[at] + (position - at) * (kept[min(at + 1, last)] - kept[at]))
