"""Which of an asset's times to believe: the majority of its readings outvotes stray stamps."""

import math

import numpy as np

from streamrul.arrays import Array, Record
from streamrul.compiled import stage
from streamrul.conditioning.reordering import STAMPED, TIME, VALUES

CLOCK = np.dtype(
    [
        ("seen", "i8"),
        ("released", "f8"),  # the time of the last reading passed on
        ("newest", "f8"),
        ("life_end", "f8"),
        ("has_ended", "i8"),  # the newest reading ended a life
        ("waiting", "i8"),
        ("suspect", "i8"),  # a reading is held: AHEAD or AT_ZERO
        ("first", "f8"),  # the first time on this clock, which has had `count` readings
        ("count", "i8"),
        ("second", "u8"),  # the digest of the second, by which a history sent again is known
        ("is_resent", "i8"),
        ("before_jump", "f8"),
        ("since_jump", "i8"),
        ("stray", "f8"),  # the time of the last of `strays` late readings in a row
        ("strays", "i8"),
    ]
)
AHEAD, AT_ZERO = 1, 2
_JUMP = 30.0  # times a signal's usual gap: a reading so far ahead waits for a second
_FAR = 10.0  # times the usual gap: strays are so far from the clock, and a little disorder is not
_CONFIRMING_SHARE = 0.5  # of a jump, that the next reading must also make
_UNPROVEN_READINGS = 3  # so few after a jump are outvoted by two
_UNSEEN_SIGNAL = 10.0  # a signal's first gap may be so many times the others' usual
_GAP_FADING = 0.95  # per reading: the usual gap is the longest recent one
_NEAR_ZERO = 0.1  # of a counter's last value
_PROVEN_READINGS = 16  # on a counter, before its restart is likelier than its having been wrong


@stage
def usual_gap(signal_gap: Array, packed: Array) -> float:
    """For the signals that this reading has; 0 while it is not known."""
    own = any_signal = 0.0
    for signal in range(len(signal_gap)):
        any_signal = max(any_signal, signal_gap[signal])
        if not math.isnan(packed[VALUES + signal]):
            own = max(own, signal_gap[signal])
    return own if own > 0.0 else _UNSEEN_SIGNAL * any_signal


@stage
def is_jump(clock: Record, time: float, usual: float, max_gap: float) -> bool:
    limit = max_gap if max_gap > 0.0 else _JUMP * usual
    return bool(clock["newest"] > -np.inf and time - clock["newest"] > limit > 0.0)


@stage
def confirms_jump(clock: Record, suspect: float, time: float) -> bool:
    return bool(time - clock["newest"] >= _CONFIRMING_SHARE * (suspect - clock["newest"]))


@stage
def note_times(clock: Record, signal_time: Array, signal_gap: Array, packed: Array) -> None:
    time, usual = packed[TIME], usual_gap(signal_gap, packed)
    # Strays may jump again, and the right clock is still the one before them all.
    may_be_stray = clock["since_jump"] <= _PROVEN_READINGS and _is_wild(clock, clock["before_jump"])
    if time - clock["newest"] > _FAR * usual > 0.0 and not may_be_stray:
        clock["before_jump"], clock["since_jump"] = clock["newest"], 0
    clock["first"], clock["newest"] = min(clock["first"], time), max(clock["newest"], time)
    clock["count"] += 1
    clock["since_jump"] += 1
    for signal in range(len(signal_time)):
        gap = time - signal_time[signal]
        if gap > 0.0 and not math.isnan(packed[VALUES + signal]):
            if gap < np.inf:
                signal_gap[signal] = max(gap, _GAP_FADING * signal_gap[signal])
            signal_time[signal] = time


@stage
def outvotes_clock(clock: Record, time: float) -> bool:
    """Count a late reading's vote. Votes are readings in a row that agree on a time far behind the clock."""
    gap = time - clock["stray"]
    if gap == 0.0 or clock["is_resent"]:
        return False
    agrees = clock["strays"] > 0 and gap > 0.0 and clock["newest"] - time > _FAR * gap
    clock["stray"], clock["strays"] = time, clock["strays"] + 1 if agrees else 1
    if time > clock["before_jump"] > -np.inf:
        against = 0 if _is_wild(clock, time) else clock["since_jump"]
    else:
        against = clock["count"] if time > clock["life_end"] else 2**62
    return bool(agrees and (against <= _UNPROVEN_READINGS or clock["strays"] > against))


@stage
def _is_wild(clock: Record, time: float) -> bool:
    """Whether the clock is further from `time` than many times all that came before its last jump."""
    return bool(clock["newest"] - time > _FAR * (clock["before_jump"] - clock["first"]) > 0.0)


@stage
def is_near_zero(clock: Record, packed: Array) -> bool:
    """Whether a counter, such as an hour meter, may have restarted."""
    return bool(packed[STAMPED] == 0 and 0.0 <= packed[TIME] <= _NEAR_ZERO * clock["newest"])


@stage
def may_restart_unannounced(clock: Record, packed: Array) -> bool:
    is_proven = clock["count"] > _PROVEN_READINGS and not clock["is_resent"]
    return bool(
        is_proven and is_near_zero(clock, packed) and not packed[TIME] > clock["before_jump"] > -np.inf
    )
