"""Whether a signal has really passed its threshold. Values are margins, as in `wear`."""

import numpy as np

from streamrul.arrays import Record
from streamrul.compiled import kernel

# In noise deviations: a crossing takes three readings or more, and twelve at the threshold itself.
_LEAST_PER_READING, _MOST_PER_READING, _PROOF = 0.5, 2.5, 6.0
_STEADY_READINGS, _STEADY_CLIMB = 4, 2.0  # a trend is clear once it rises by two deviations a reading
_LONGEST_STRIDE = 3.0  # times the usual climb: a greater step may be a spike
_CLEAR_NOISE, _CLEAR_SHARE, _CLEAR_READINGS = 3.0, 0.1, 3  # how far back, and for how long, undoes a crossing


@kernel
def has_crossed(wear: Record, margin: float, noise: float, age: float) -> bool:
    """A CUSUM test on the unfiltered margin. Call it before `follow`."""
    score = margin / noise if noise > 0.0 else (np.inf if margin >= 0.0 else -np.inf)
    if margin >= 0.0:
        score = max(score, _LEAST_PER_READING)
        if wear["evidence"] == 0.0:
            wear["crossed_at"] = age
    wear["evidence"] = max(wear["evidence"] + min(max(score, -_MOST_PER_READING), _MOST_PER_READING), 0.0)
    # Where the trend dwarfs the noise, as between lab results, a reading that continues it needs no second.
    steady = (
        not wear["has_jumped"] and wear["seen"] >= _STEADY_READINGS and wear["climb"] > _STEADY_CLIMB * noise
    )
    continues = (
        steady and margin >= 0.0 and margin - wear["previous"] < _LONGEST_STRIDE * (wear["climb"] + noise)
    )
    return bool(continues or wear["evidence"] >= _PROOF)


@kernel
def has_recovered(wear: Record, margin: float, noise: float, span: float) -> bool:
    """Whether the readings show that a crossing was false. Hovering about the threshold does not."""
    is_clear = -margin > max(_CLEAR_NOISE * noise, _CLEAR_SHARE * span)
    wear["clear_run"] = wear["clear_run"] + 1 if is_clear else 0
    if wear["clear_run"] < _CLEAR_READINGS:
        return False
    wear["clear_run"], wear["evidence"] = 0, 0.0
    return True
