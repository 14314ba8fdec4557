"""A sensor's mean and variance at each true state, learned from pairs by bagged networks (Baraldi et al.)."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streamrul.arrays import Array
from streamrul.errors import CannotLearn

NETWORKS, UNITS, SUB_ENSEMBLES, RESAMPLES = 200, 5, 20, 1000
FEWEST_PAIRS = 20
_TABLE_POINTS = 128
_GROUPS = 96  # neighbouring pairs are trained on as one, by their means and number
_MOST_ITERATIONS = 400
_SETTLED = 1e-4  # a network is trained once a step gains less than this, in squared units of the noise
_STUCK = 1e9  # or once this much damping finds no better weights
_DECAY = 0.1  # on the squared weights, against squared errors in units of the noise


class MeasurementModel(NamedTuple):
    """A look-up table: P(z | x) = N(mean, model_variance + noise_variance)."""

    state: Array
    mean: Array
    model_variance: Array
    noise_variance: Array


def learn_measurement(pairs: Array, seed: int) -> MeasurementModel:
    """From [pair, (true state, measurement)]. Every fold of a fit asks for the same, so it is remembered."""
    pairs = np.asarray(pairs, np.float64)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise CannotLearn("the pairs need two columns: the true state and its measurement")
    pairs = pairs[np.isfinite(pairs).all(axis=1)]
    if len(pairs) < FEWEST_PAIRS:
        raise CannotLearn(f"it needs {FEWEST_PAIRS} pairs of state and measurement, and has {len(pairs)}")
    if not np.ptp(pairs, axis=0).all():
        raise CannotLearn("the pairs need more than one true state, and more than one measurement")
    return _learn(pairs.tobytes(), seed)


@lru_cache(maxsize=2)
def _learn(packed: bytes, seed: int) -> MeasurementModel:
    states, readings = np.frombuffer(packed).reshape(-1, 2).T
    random, count = np.random.default_rng(seed), len(states)
    grid = np.linspace(states.min(), states.max(), _TABLE_POINTS)
    outputs = train_networks(states, readings, draw_bags(count, random), grid, random)
    mean = outputs.mean(axis=0)  # Eq. 4
    committees = outputs.reshape(SUB_ENSEMBLES, -1, len(grid)).mean(axis=1)  # Eq. 6
    resampled = committees[random.integers(SUB_ENSEMBLES, size=(RESAMPLES, SUB_ENSEMBLES))]  # Eq. 7
    model_variance = resampled.var(axis=1, ddof=1).mean(axis=0)  # Eq. 8
    misses = (readings - np.interp(states, grid, mean)) ** 2
    noise = np.maximum(misses - np.interp(states, grid, model_variance), 0.0)  # Eq. 12
    noise_variance = train_networks(states, noise, [np.ones(count)], grid, random)[0]
    # A linear output can dip below 0 where pairs are few.
    return MeasurementModel(grid, mean, model_variance, np.maximum(noise_variance, 0.05 * misses.mean()))


def draw_bags(count: int, random: np.random.Generator) -> list[Array]:
    """For each network, how often each of the pairs is drawn, with replacement."""
    return [np.bincount(random.integers(count, size=count), minlength=count) for _ in range(NETWORKS)]


def train_networks(
    inputs: Array,
    targets: Array,
    bags: list[Array],
    grid: Array,
    random: np.random.Generator,
    decay: float = _DECAY,
) -> Array:
    """[network, grid point]: the output of a network for each bag.

    All are trained at once, by Levenberg-Marquardt on the squared error with a little weight decay.
    """
    centre, reach = 0.5 * (inputs.max() + inputs.min()), 0.5 * np.ptp(inputs)
    level, spread = targets.mean(), targets.std() or 1.0
    x, y = (inputs - centre) / reach, (targets - level) / spread
    group = np.minimum(((x + 1.0) * 0.5 * _GROUPS).astype(int), _GROUPS - 1)
    counts, x_sums, y_sums = (
        np.array([np.bincount(group, bag * column, _GROUPS) for bag in bags]) for column in (1.0, x, y)
    )
    noise = max(0.5 * np.mean(np.diff(y[np.argsort(x, kind="stable")]) ** 2), 1e-6)
    x, y = x_sums / np.maximum(counts, 1.0), y_sums / np.maximum(counts, 1.0)
    trust = np.sqrt(counts / noise)

    weights = _initial_weights(len(bags), random)
    costs, damping = _cost(weights, x, y, trust, decay), np.full(len(bags), 100.0)
    going = np.arange(len(bags))
    for _ in range(_MOST_ITERATIONS):
        own = x[going], y[going], trust[going], decay
        tried = weights[going] + _step(weights[going], damping[going], *own)
        gain = costs[going] - _cost(tried, *own)
        better = gain > 0.0
        weights[going[better]] = tried[better]
        costs[going[better]] -= gain[better]
        damping[going] *= np.where(better, 0.3, 5.0)
        going = going[np.where(better, gain > _SETTLED, damping[going] < _STUCK)]
        if not len(going):
            break
    return level + spread * _forward(weights, np.tile((grid - centre) / reach, (len(bags), 1)))[0]


def _cost(weights: Array, x: Array, y: Array, trust: Array, decay: float) -> Array:
    return np.asarray(((trust * (y - _forward(weights, x)[0])) ** 2).sum(1) + decay * (weights**2).sum(1))


def _step(weights: Array, damping: Array, x: Array, y: Array, trust: Array, decay: float) -> Array:
    output, hidden = _forward(weights, x)
    slope = (1.0 - hidden**2) * weights[:, 2 * UNITS : -1, None]
    jacobian = np.concatenate([slope * x[:, None], slope, hidden, np.ones_like(x)[:, None]], axis=1)
    jacobian *= trust[:, None]
    ridge = (decay + damping)[:, None, None] * np.eye(weights.shape[1])
    descent = jacobian @ (trust * (y - output))[:, :, None] - decay * weights[:, :, None]
    return np.asarray(np.linalg.solve(jacobian @ jacobian.transpose(0, 2, 1) + ridge, descent)[:, :, 0])


def _initial_weights(networks: int, random: np.random.Generator) -> Array:
    """[network, (input weights, hidden biases, output weights, output bias)], the units spread out."""
    steepness = random.uniform(1.0, 0.7 * UNITS, (networks, UNITS))
    middles = np.linspace(-1, 1, UNITS) + random.uniform(-0.2, 0.2, (networks, UNITS))
    return np.hstack([steepness, -steepness * middles, random.normal(0, 0.1, (networks, UNITS + 1))])


def _forward(weights: Array, x: Array) -> tuple[Array, Array]:
    hidden = np.tanh(weights[:, :UNITS, None] * x[:, None] + weights[:, UNITS : 2 * UNITS, None])
    return (weights[:, None, 2 * UNITS : -1] @ hidden)[:, 0] + weights[:, -1:], hidden
