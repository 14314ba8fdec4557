"""When a drifting random walk first reaches its threshold, without rolling it forward.

A forecast is a CDF on a grid of times from 0, counted from the newest measurement.
"""

import math
from statistics import NormalDist

import numpy as np

from streamrul.arrays import Array
from streamrul.compiled import stage, vector_stage
from streamrul.distributions import LEVELS
from streamrul.members.particles.vector_math import f32

# The top bits of a float32 are its exponent and leading digits: they number the bins of a logarithmic grid.
_BIN_SHIFT = 19  # 16 bins for each doubling
_FIRST_BIN = int(f32(2.0**-11).view(np.int32)) >> _BIN_SHIFT
LOG_GRID = ((_FIRST_BIN + np.arange(256, dtype=np.int32)) << _BIN_SHIFT).view(np.float32).astype(np.float64)
"""From 0, by way of 2⁻¹¹, to nearly 32."""
LOG_GRID[0] = 0.0
_ALREADY_PAST = 1e-3  # the asset still runs, so a particle beyond the threshold counts for this little
_MOST_OVERDUE = 0.98  # what a forecast says beyond this level rests on too few particles


def lattice_scores(count: int) -> Array:
    """[2, particle]: normal scores and squared normal scores that cover their plane evenly."""
    inverse, golden = NormalDist().inv_cdf, (math.sqrt(5.0) - 1.0) / 2.0
    along = [inverse((rank + 0.5) / count) for rank in range(count)]
    ranks = np.argsort(np.argsort(np.arange(count) * golden % 1.0))
    across = [inverse(0.5 + 0.5 * (rank + 0.5) / count) ** 2 for rank in ranks]
    return np.array([along, across], np.float32)


@vector_stage
def mix_closed_forms(
    distance: Array,
    rate: Array,
    diffusion: Array,
    weights: Array,
    squared_scores: Array,
    bins: Array,
    shares: Array,
    cdf: Array,
) -> None:
    """The CDF on LOG_GRID for particles that each have their own rate and diffusion.

    A particle's time is inverse Gaussian. For a squared normal score y it is μ / g with probability
    g / (g + 1), else μ g, where μ = d / r, k = y σ² / (2 d r) and g = 1 + k + √(k² + 2k) (Michael,
    Schucany and Haas). `bins` (uint32) and `shares` are scratch, both [2, particle].
    """
    first, last = np.int32(len(cdf)), np.int32(0)
    for particle in range(len(weights)):
        left = max(distance[particle], f32(1e-6))
        weight = weights[particle] * (f32(1.0) if distance[particle] > 0 else f32(_ALREADY_PAST))
        mean = left / rate[particle]
        k = min(squared_scores[particle] * diffusion[particle] / (f32(2.0) * left * rate[particle]), f32(1e9))
        g = f32(1.0) + k + np.sqrt(k * (k + f32(2.0)))
        soon, later = _bin(mean / g), _bin(mean * g)
        bins[0, particle], bins[1, particle] = soon, later
        first, last = min(first, soon), max(last, later)
        late = weight / (g + f32(1.0))
        shares[0, particle], shares[1, particle] = weight - late, late
    for point in range(len(cdf)):
        cdf[point] = 0.0
    for particle in range(len(weights)):
        cdf[bins[0, particle]] += shares[0, particle]
        cdf[bins[1, particle]] += shares[1, particle]
    mass = f32(0.0)
    for point in range(np.uint64(first), np.uint64(last)):
        mass += cdf[point]
        cdf[point] = mass
    cdf[last:] = mass + cdf[last]


@stage
def _bin(time: np.float32) -> np.int32:
    """The first point of LOG_GRID past `time`; the last point stands for all later times too."""
    point = np.int32((f32(time).view(np.int32) >> _BIN_SHIFT) - (_FIRST_BIN - 1))
    return min(max(point, np.int32(1)), np.int32(len(LOG_GRID) - 1))


def passage_table(distances: Array, times: Array, rate: float, diffusion: float) -> Array:
    """[distance, time]: P(T <= t) = Φ((r t - d) / σ√t) + exp(2 r d / σ²) Φ(-(r t + d) / σ√t)."""
    table = np.zeros((len(distances), len(times)), np.float32)
    _fill_table(distances, times, rate, diffusion, table)
    return table


@stage
def _fill_table(distances: Array, times: Array, rate: float, diffusion: float, table: Array) -> None:
    for row in range(len(distances)):
        for point in range(1, len(times)):
            width = math.sqrt(2.0 * diffusion * times[point])
            short = (distances[row] - rate * times[point]) / width
            mirrored = (distances[row] + rate * times[point]) / width
            # exp(2 r d / σ²) = exp(mirrored² - short²) overflows by itself; exp(x²) erfc(x) → 1 / (x √π).
            if mirrored < 20.0:
                scaled = math.exp(mirrored**2) * math.erfc(mirrored)
            else:
                scaled = 1.0 / (mirrored * math.sqrt(math.pi))
            probability = 0.5 * (math.erfc(short) + math.exp(-(short**2)) * scaled)
            table[row, point] = probability if probability > 1e-12 else 0.0


@vector_stage
def mix_table_rows(table: Array, mass: Array, cdf: Array) -> None:
    """The CDF for particles that differ in distance alone; `mass` is their weight at each row."""
    for point in range(len(cdf)):
        cdf[point] = 0.0
    for row in range(len(table)):
        share = mass[row]
        if share > 1e-6:
            for point in range(len(cdf)):
                cdf[point] += share * table[row, point]


@stage
def read_quantiles(times: Array, cdf: Array, waited: float, unit: float, quantiles: Array) -> None:
    """The time left at LEVELS, for an asset that has lasted `waited` since the forecast.

    `unit` is the grid's unit of time, in that of `waited` and of the result. The CDF may end short of 1.
    """
    total, spent, start = float(cdf[len(cdf) - 1]), 0.0, waited / unit
    if start > 0.0:
        start = min(start, _time_at(times, cdf, _MOST_OVERDUE * total))
        point = min(max(int(np.searchsorted(times, start)), 1), len(times) - 1)
        part = (start - times[point - 1]) / (times[point] - times[point - 1])
        spent = cdf[point - 1] + part * (cdf[point] - cdf[point - 1])
    for level in range(len(LEVELS)):
        # P(T <= t | T > start) = (F(t) - F(start)) / (1 - F(start))
        quantiles[level] = unit * max(
            _time_at(times, cdf, spent + LEVELS[level] * (total - spent)) - start, 0.0
        )


@stage
def _time_at(times: Array, cdf: Array, mass: float) -> float:
    below, span = np.uint64(0), len(cdf) - 1
    while span > 1:  # a bisection with no branch to mispredict
        probe = below + np.uint64(span >> 1)
        below = probe if cdf[probe] < mass else below
        span -= span >> 1
    above = below + np.uint64(1)
    rise = max(cdf[above] - cdf[below], 1e-30)
    return float(times[below] + min((mass - cdf[below]) / rise, 1.0) * (times[above] - times[below]))
