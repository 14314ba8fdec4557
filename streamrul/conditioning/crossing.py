"""Whether a signal has really passed its threshold. Values are margins, as in `wear`."""

import math

import numpy as np

from streamrul.arrays import Record
from streamrul.compiled import stage

# In noise deviations: a crossing takes three readings or more, and twelve at the threshold itself.
_LEAST_PER_READING, _MOST_PER_READING, _PROOF = 0.5, 2.5, 6.0
_STEADY_READINGS, _STEADY_CLIMB = 4, 2.0  # a trend is clear once it rises by two deviations a reading
_LONGEST_STRIDE = 3.0  # times the usual climb: a greater step may be a spike
_CLEAR_SHARE = 0.1  # of the span: how far back from the threshold readings must be to undo a crossing


@stage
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


@stage
def has_recovered(wear: Record, margin: float, noise: float, span: float) -> bool:
    """Whether the readings show that a crossing was false. Hovering about the threshold does not."""
    clear = -margin - _CLEAR_SHARE * span
    score = clear / noise if noise > 0.0 else math.copysign(np.inf, clear)
    wear["recovery"] = max(wear["recovery"] + min(max(score, -_MOST_PER_READING), _MOST_PER_READING), 0.0)
    if wear["recovery"] < _PROOF:
        return False
    wear["recovery"] = wear["evidence"] = 0.0
    return True
