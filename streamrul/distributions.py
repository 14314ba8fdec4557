"""How a distribution of RUL is held: as its quantiles at fixed levels."""

import numpy as np

LEVELS = np.array([0.01, 0.05, 0.10, 0.25, 0.50, 0.75, 0.90, 0.95, 0.99])
"""A distribution is its quantiles at these levels."""
NORMAL_SCORES = np.array(
    [
        -2.326347874,
        -1.644853627,
        -1.281551566,
        -0.674489750,
        0.0,
        0.674489750,
        1.281551566,
        1.644853627,
        2.326347874,
    ]
)
LOW, MEDIAN, HIGH = 2, 4, 6  # where p10, p50 and p90 stand in LEVELS
