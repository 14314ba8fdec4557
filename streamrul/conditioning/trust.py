"""Whether a value can be believed, by itself and by the sensor's own record. Values are as measured."""

import math

import numpy as np

from streamrul.arrays import Record
from streamrul.compiled import stage
from streamrul.records import LARGEST_VALUE, Fault

SENSOR = np.dtype(
    [
        ("fault", "i8"),
        ("offered", "i8"),  # readings that had a value for it
        ("missed", "i8"),  # readings of the running asset since the last of those
        ("most_missed", "i8"),
        ("seen", "i8"),  # plausible values, but for repeats in doubt
        ("repeats", "i8"),  # of those, the ones equal to the one before
        ("run", "i8"),  # repeats in a row, now
        ("run_before", "i8"),
        ("longest_run", "i8"),
        ("reversals", "i8"),  # of the direction of change, which noise brings and counts do not
        ("has_fractions", "i8"),
        ("last", "f8"),
        ("last_change", "f8"),
        ("usual_change", "f8"),
        ("least", "f8"),  # in size
    ]
)
"""It outlasts a life, as the sensor does."""
TRUSTED, MARKED_BAD, OUT_OF_RANGE, IMPLAUSIBLE, FROZEN, STEP, SILENT = map(int, Fault)

# What loggers and PLCs write for "no value", with either sign: nines, and the ends of their integers.
SENTINELS = np.array(
    [
        *(999, 999.25, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999, 9999999, 99999999),
        *(327.67, 327.68, 655.35, 3276.7, 3276.8, 6553.5, 32767, 32768, 65535, 2**31 - 1, 2**31, 2**32 - 1),
    ]
)
_LEAST_SENTINEL = float(SENTINELS.min())
_SAME_ORDER = 2.0  # within this factor of what the sensor reads, a sentinel is a reading like any other
_WIDTHS_OUTSIDE = 10.0  # of the history's range. Nearer values are unfamiliar, and may be true
_WIDTHS_FAILED = 1000.0  # the same past a threshold, where a real failure can go far
_CLEAR_OF_ZERO = 0.1  # of the history's range: a signal that kept this far from 0 has dropped out at 0
_CLEAR_CHANGE = 8.0  # times the usual change between two readings
_CHANGE_GAIN = 0.05
_FEWEST_SEEN = 3
_FLEET_WORTH = 50.0  # readings that the history's share of repeats counts as
_DOUBTFUL, PROVEN = 1e-3, 1e-6  # chances of a run of repeats: it is set aside, and then named
_RUN_MARGIN = 3  # times the longest run so far, since the runs of a deadband are not by chance
_NOISY_REVERSALS = 8
COARSE_SHARE = 0.3  # of repeats
_FEWEST_MISSED, _MISSED_SHARE = 16, 0.05  # a silence is so many readings, and so much of the life's


@stage
def judge_value(rule: Record, sensor: Record, value: float) -> int:
    """The fault that a value shows by itself."""
    if not abs(value) < LARGEST_VALUE:
        return MARKED_BAD
    if not rule["valid_low"] <= value <= rule["valid_high"]:
        return OUT_OF_RANGE
    if _is_sentinel(rule, sensor, value) or _is_far_outside(rule, value):
        return IMPLAUSIBLE
    return IMPLAUSIBLE if value == 0.0 and _has_dropped_out(rule, sensor) else TRUSTED


@stage
def _is_sentinel(rule: Record, sensor: Record, value: float) -> bool:
    is_listed = False
    for at in range(len(SENTINELS) if abs(value) >= _LEAST_SENTINEL else 0):
        is_listed |= abs(value) == SENTINELS[at]
    if not is_listed:
        return False
    if sensor["seen"] > 0:
        if sensor["last"] != 0.0 and 1.0 / _SAME_ORDER < value / sensor["last"] < _SAME_ORDER:
            return bool(sensor["seen"] > _FEWEST_SEEN and is_clear_change(sensor, value, 0.0))
    elif rule["is_raw"] and 1.0 / _SAME_ORDER < value / rule["threshold"] < _SAME_ORDER:
        return False
    return not rule["low"] <= value <= rule["high"]


@stage
def _is_far_outside(rule: Record, value: float) -> bool:
    width = rule["high"] - rule["low"]
    below = _WIDTHS_FAILED if rule["direction"] < 0.0 else _WIDTHS_OUTSIDE
    above = _WIDTHS_FAILED if rule["direction"] > 0.0 else _WIDTHS_OUTSIDE
    return bool(width > 0.0 and not rule["low"] - below * width <= value <= rule["high"] + above * width)


@stage
def _has_dropped_out(rule: Record, sensor: Record) -> bool:
    """Whether exactly 0 is far from all that this signal reads."""
    if rule["says_running"]:
        return False
    if not math.isnan(rule["low"]):
        clear = _CLEAR_OF_ZERO * (rule["high"] - rule["low"])
        # Noise that straddles 0 and never repeats does not hit it, least of all in one leap.
        is_fine = rule["low"] < 0.0 < rule["high"] and rule["repeat_share"] == 0.0
        has_leapt = is_fine and not rule["is_condition"] and sensor["seen"] and abs(sensor["last"]) > clear
        return bool(has_leapt or max(rule["low"], -rule["high"]) > clear)
    if rule["is_condition"]:
        return False
    if rule["is_raw"] and rule["direction"] * rule["threshold"] < 0.0 and sensor["seen"] < _FEWEST_SEEN:
        return True  # 0 lies past the threshold
    is_known = sensor["seen"] >= _FEWEST_SEEN and not is_count(sensor)
    return bool(is_known and sensor["least"] > _CLEAR_CHANGE * sensor["usual_change"])


@stage
def is_clear_change(sensor: Record, value: float, least_share: float) -> bool:
    change = abs(value - sensor["last"])
    return bool(change > max(_CLEAR_CHANGE * sensor["usual_change"], least_share * abs(sensor["last"])))


@stage
def note_value(rule: Record, sensor: Record, value: float) -> float:
    """Add a plausible value to the record. Returns the chance that a sound sensor repeats it so often."""
    if sensor["seen"] > 0 and value == sensor["last"]:
        sensor["run"] += 1
        chance = _chance_of_run(rule, sensor)
        if chance >= _DOUBTFUL:
            sensor["seen"], sensor["repeats"] = sensor["seen"] + 1, sensor["repeats"] + 1
        return chance
    change = value - sensor["last"]
    if sensor["seen"] > 0:
        # One frozen spell teaches nothing, but a deadband rests again straight after each change.
        rested = (
            min(sensor["run"], sensor["run_before"])
            if sensor["fault"] in (FROZEN, IMPLAUSIBLE)
            else sensor["run"]
        )
        sensor["longest_run"], sensor["run_before"] = max(sensor["longest_run"], rested), sensor["run"]
        sensor["reversals"] += change * sensor["last_change"] < 0.0
        changes = sensor["seen"] - sensor["repeats"]
        size = (
            min(abs(change), _CLEAR_CHANGE * sensor["usual_change"])
            if changes > _FEWEST_SEEN
            else abs(change)
        )
        sensor["usual_change"] += (size - sensor["usual_change"]) * max(1.0 / changes, _CHANGE_GAIN)
        sensor["last_change"] = change
    sensor["least"] = min(sensor["least"], abs(value)) if sensor["seen"] > 0 else abs(value)
    sensor["has_fractions"] |= value != np.floor(value)
    sensor["last"], sensor["run"], sensor["seen"] = value, 0, sensor["seen"] + 1
    return 1.0


@stage
def _chance_of_run(rule: Record, sensor: Record) -> float:
    """share ** run, by Laplace's rule. 1 for signals that may rest: counts, set points and deadbands."""
    longest = max(
        sensor["longest_run"], 0.0 if math.isnan(rule["longest_repeat"]) else rule["longest_repeat"]
    )
    if sensor["run"] <= _RUN_MARGIN * longest or (rule["is_condition"] and sensor["last"] == 0.0):
        return 1.0
    if is_count(sensor) and not rule["repeat_share"] < COARSE_SHARE:
        return 1.0
    repeats, seen = sensor["repeats"] + 1.0, sensor["seen"] + 1.0
    if not math.isnan(rule["repeat_share"]):
        repeats, seen = repeats + _FLEET_WORTH * rule["repeat_share"], seen + _FLEET_WORTH
    return float((repeats / seen) ** sensor["run"])


@stage
def judge_repeats(chance: float) -> tuple[int, bool]:
    """The fault, and whether the value may be used."""
    return FROZEN if chance < PROVEN else TRUSTED, chance >= _DOUBTFUL


@stage
def note_offer(sensor: Record) -> None:
    sensor["most_missed"] = max(sensor["most_missed"], sensor["missed"])
    sensor["offered"], sensor["missed"] = sensor["offered"] + 1, 0


@stage
def is_silent(rule: Record, sensor: Record, readings: int) -> bool:
    """Only a signal with a threshold is sure to be missed. Others may be sent when there is news."""
    longest = max(_FEWEST_MISSED, _RUN_MARGIN * sensor["most_missed"], _MISSED_SHARE * readings)
    return bool(rule["direction"] != 0.0 and sensor["offered"] > _FEWEST_SEEN and sensor["missed"] > longest)


@stage
def is_count(sensor: Record) -> bool:
    """Whole numbers that rest or only rise, rather than a sensor's noise without decimals."""
    return not sensor["has_fractions"] and (sensor["reversals"] < _NOISY_REVERSALS or is_coarse(sensor))


@stage
def is_coarse(sensor: Record) -> bool:
    """It rests between changes, so that its jumps are neither spikes nor steps."""
    return bool(sensor["repeats"] > COARSE_SHARE * sensor["seen"])


@stage
def rests(rule: Record, sensor: Record) -> bool:
    """Counts, rare warnings and coarse readings. With no threshold, the fleet's record tells too."""
    if rule["direction"] != 0.0:
        return is_coarse(sensor)
    return is_coarse(sensor) or is_count(sensor) or rule["repeat_share"] >= COARSE_SHARE
