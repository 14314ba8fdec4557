"""What every particle filter does to its cloud: weigh in log space, resample, draw normal noise.

A cloud is a float32 array [quantity, particle] whose last row holds the log weights.
"""

from functools import cache
from statistics import NormalDist
from typing import Annotated

import numpy as np
from pydantic import Field

from streamrul.arrays import Array
from streamrul.compiled import kernel, stage, vector_stage
from streamrul.members.particles.vector_math import f32, fast_exp, largest
from streamrul.randomness import mix

MOST_PARTICLES = 16384
ParticleCount = Annotated[int, Field(ge=32, le=MOST_PARTICLES)]
RESAMPLE_BELOW = 0.5  # effective share of the particles
SPIKE_DEVIATIONS = 6.0  # a reading this far from every particle is passed over...
LONGEST_SPIKE = 2  # ...this many times in a row; after that the signal has really moved


@cache
def normal_table() -> Array:
    """Evenly spaced normal quantiles in a fixed shuffled order, twice over so that no run of them wraps."""
    inverse = NormalDist().inv_cdf
    scores = np.array([inverse((rank + 0.5) / MOST_PARTICLES) for rank in range(MOST_PARTICLES)], np.float32)
    # Unlike Generator's, RandomState's stream is frozen across NumPy's releases.
    return np.tile(np.random.RandomState(0).permutation(scores), 2)


@stage
def random_place(key: np.uint64, counter: int) -> int:
    """From there on, the table has a standard normal draw for each particle."""
    return int(mix(key, counter) % np.uint64(MOST_PARTICLES))


@vector_stage
def normalise(log_weights: Array, weights: Array) -> float:
    """Write weights that sum to 1, and return the effective share of the particles, 1 / (N Σw²).

    The log weights are shifted so that the greatest is 0: however small they were, none underflows.
    """
    peak = largest(log_weights)
    total = squares = f32(0.0)
    for particle in range(len(weights)):
        shifted = max(log_weights[particle] - peak, f32(-1e30))
        weight = fast_exp(max(shifted, f32(-30.0)))  # keeps its square a normal number
        log_weights[particle], weights[particle] = shifted, weight
        total += weight
        squares += weight * weight
    scale = f32(1.0) / total
    for particle in range(len(weights)):
        weights[particle] *= scale
    return float(total * total / squares) / len(weights)


@kernel
def choose_ancestors(weights: Array, offset: float) -> Array:
    """Systematic resampling: child j descends from the particle that holds the mass at (j + offset) / N."""
    count = len(weights)
    ancestors = np.zeros(count + 1, np.uint32)
    mass = 0.0
    # Each particle marks its first child; one with no children is overwritten by the next.
    for particle in range(1, count):
        mass += weights[particle - 1]
        ancestors[np.uint32(min(int(mass * count + 1.0 - offset), count))] = particle
    latest = np.uint32(0)
    for child in range(count):
        latest = max(latest, ancestors[child])
        ancestors[child] = latest
    return ancestors[:count]


@kernel
def resample(cloud: Array, weights: Array, offset: float) -> None:
    """Replace the cloud by one of equal weights. `offset` is uniform on (0, 1)."""
    ancestors = choose_ancestors(weights, offset)
    count = len(weights)
    parents = np.empty(count, np.float32)
    for quantity in range(len(cloud) - 1):
        for particle in range(count):
            parents[particle] = cloud[quantity, particle]
        for child in range(count):
            cloud[quantity, child] = parents[ancestors[child]]
    for particle in range(count):
        cloud[len(cloud) - 1, particle], weights[particle] = 0.0, 1.0 / count
