"""A symptom's level and slope in running time: where its next reading is expected."""

import math

import numpy as np

from streamrul.arrays import Record
from streamrul.compiled import stage

COURSE = np.dtype(
    [
        ("seen", "i8"),
        ("first_age", "f8"),
        ("age", "f8"),  # at its last reading
        ("interval", "f8"),  # the usual, between its readings
        ("level", "f8"),
        ("gain", "f8"),  # the last reading's share in the level
        ("slope", "f8"),
        ("scatter", "f8"),  # the deviation of readings from where they were expected
        # A least-squares line with forgetting: Σ1, the means of age and value, and their centred products.
        ("weight", "f8"),
        ("mean_age", "f8"),
        ("mean_value", "f8"),
        ("age_squares", "f8"),
        ("products", "f8"),
    ]
)
SETTLED = 5  # readings, before which neither a slope nor the noise means much
_MEMORY_SHARE, _MEMORY_READINGS = 0.15, 8.0  # the slope remembers so much of the life, and so many readings
_PRECISION = 0.01  # of the span: noise below this needs no smoothing
_LEAST_GAIN = 0.125
_INTERVAL_GAIN, _LONGEST_INTERVAL = 0.2, 2.0  # one long wait moves the usual interval little
_SCATTER_GAIN, _MEAN_TO_DEVIATION = 0.03, math.sqrt(math.pi / 2.0)
_SPEED_UP = 3.0  # wear may be this many times faster than it has been


@stage
def follow_course(course: Record, age: float, value: float, noise: float, span: float) -> None:
    if course["seen"] == 0:
        course["first_age"] = course["age"] = course["mean_age"] = age
        course["level"] = course["mean_value"] = value
        course["interval"] = course["slope"] = course["weight"] = 0.0
        course["age_squares"] = course["products"] = course["scatter"] = 0.0
    dt = max(age - course["age"], 0.0)
    if dt > 0.0:
        usual = course["interval"] if course["interval"] > 0.0 else dt
        course["interval"] = usual + _INTERVAL_GAIN * (min(dt, _LONGEST_INTERVAL * usual) - usual)
        memory = max(_MEMORY_SHARE * (age - course["first_age"]), _MEMORY_READINGS * course["interval"])
        kept = memory / (memory + dt)
        course["weight"] *= kept
        course["age_squares"] *= kept
        course["products"] *= kept
    course["seen"] += 1
    wanted = _PRECISION * span / noise if noise > 0.0 else 1.0
    course["gain"] = min(max(wanted, _LEAST_GAIN, 1.0 / course["seen"]), 1.0)
    course["level"] += course["slope"] * dt
    miss = abs(value - course["level"]) * _MEAN_TO_DEVIATION
    course["scatter"] += (miss - course["scatter"]) * max(1.0 / course["seen"], _SCATTER_GAIN)
    course["level"] += course["gain"] * (value - course["level"])
    course["age"] += dt
    _refit(course, age, value)


@stage
def _refit(course: Record, age: float, value: float) -> None:
    """Welford's update."""
    course["weight"] += 1.0
    ahead = age - course["mean_age"]
    course["mean_age"] += ahead / course["weight"]
    course["mean_value"] += (value - course["mean_value"]) / course["weight"]
    course["age_squares"] += ahead * (age - course["mean_age"])
    course["products"] += ahead * (value - course["mean_value"])
    if course["seen"] >= SETTLED and course["age_squares"] > 0.0:
        course["slope"] = course["products"] / course["age_squares"]


@stage
def move_course(course: Record, age: float, value: float) -> None:
    """The signal has jumped to this value, and goes on as steeply as before."""
    course["mean_value"] += value - expected_at(course, age)
    course["level"] += value - expected_at(course, age)


@stage
def expected_at(course: Record, age: float) -> float:
    return float(course["level"] + course["slope"] * (age - course["age"]))


@stage
def level_variance(course: Record, noise: float) -> float:
    return float(noise**2 * course["gain"] / (2.0 - course["gain"]))


@stage
def slope_doubt(course: Record, noise: float) -> float:
    return noise / math.sqrt(course["age_squares"]) if course["age_squares"] > 0.0 else np.inf


@stage
def possible_drift(course: Record, age: float, span: float) -> float:
    """How far wear could have taken the signal since its last reading, even from a flat start."""
    waited = max(age - course["age"], 0.0)
    return _SPEED_UP * waited * max(abs(course["slope"]), span / age) if waited > 0.0 else 0.0
