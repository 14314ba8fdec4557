"""Small neural networks from streaming features to log RUL, each trained without one fold of the lives."""

import math

import numpy as np

from streamrul.arrays import Array, Arrays
from streamrul.compiled import kernel, vector_kernel, vector_stage
from streamrul.members.learned.regression import FOLDS, Examples, LearnedMember

_HIDDEN = 32
_STEPS, _BATCH, _LEARNING_RATE, _DECAY = 1500, 128, 0.01, 2e-3
_HUBER = 0.1  # beyond this error the loss is absolute, so the output is a median
f32 = np.float32


class Network(LearnedMember):
    @staticmethod
    def regress(examples: Examples) -> tuple[Arrays, Array]:
        features, target, fold = examples
        inputs = np.column_stack([features, np.ones(len(target), np.float32)])
        mean = target.mean()
        hidden, output, direct = _train(inputs, (target - mean).astype(np.float32), fold)
        direct[:, -1] += mean
        held_out = np.empty(len(target))
        for net in range(FOLDS):
            rows = inputs[fold == net]
            held_out[fold == net] = (_squash(rows @ hidden[net]) @ output[net] + rows @ direct[net])[:, 0]
        # Their average is one wide network.
        arrays = {
            "hidden": np.hstack(list(hidden)),
            "output": output.ravel() / FOLDS,
            "direct": direct.mean(0)[:, 0],
        }
        return arrays, held_out

    def predict(self, features: Array) -> Array:
        return _predict(features, self.learned["hidden"], self.learned["output"], self.learned["direct"])


def _squash(values: Array) -> Array:
    """Shaped like tanh, at a fraction of the cost."""
    return np.asarray(values / np.sqrt(1 + values * values))


def _train(inputs: Array, target: Array, fold: Array) -> list[Array]:
    """Each layer of all the networks."""
    random, width = np.random.default_rng(0), inputs.shape[1]
    hidden = random.normal(0, 0.5 / np.sqrt(width), (FOLDS, width, _HIDDEN))
    hidden[:, -1] = random.normal(0, 0.5, (FOLDS, _HIDDEN))
    layers = hidden, random.normal(0, 0.1, (FOLDS, _HIDDEN, 1)), np.zeros((FOLDS, width, 1))
    weights = np.hstack([layer.reshape(FOLDS, -1) for layer in layers]).astype(np.float32)
    is_weight = np.arange(width) < width - 1  # biases are free
    decay = (_DECAY * np.r_[np.repeat(is_weight, _HIDDEN), np.ones(_HIDDEN), is_weight]).astype(np.float32)
    for net in range(FOLDS):
        batches = random.choice(np.flatnonzero(fold != net), (_STEPS, _BATCH))
        _descend(inputs, target, batches, decay, weights[net])
    weights[np.abs(weights) < 1e-8] = 0.0  # unused ones decay to denormal numbers, which are slow
    parts = np.split(weights, [width * _HIDDEN, (width + 1) * _HIDDEN], axis=1)
    return [part.reshape(layer.shape) for part, layer in zip(parts, layers, strict=True)]


@kernel
def _descend(inputs: Array, target: Array, batches: Array, decay: Array, weights: Array) -> None:
    """One network, by Adam. `weights` holds the hidden layer, the output's and the direct ones in a row."""
    width, size = inputs.shape[1], inputs.shape[1] * _HIDDEN
    gradient, moments = np.zeros(len(weights), f32), np.zeros((2, len(weights)), f32)
    batch, sums = np.empty((_BATCH, width), f32), np.empty((_BATCH, _HIDDEN), f32)
    for step in range(1, len(batches) + 1):
        rows = batches[step - 1]
        for at in range(_BATCH):
            for feature in range(width):
                batch[at, feature] = inputs[rows[at], feature]
        np.dot(batch, weights[:size].reshape(width, _HIDDEN), sums)
        _pull_back(batch, target, rows, weights[size:], sums, gradient[size:])
        np.dot(batch.T, sums, gradient[:size].reshape(width, _HIDDEN))
        rate = _LEARNING_RATE * min(step / 30, 1.01 - step / _STEPS) * math.sqrt(1 - 0.99 ** float(step))
        _adam(gradient, decay, f32(rate), moments[0], moments[1], weights)


@vector_stage
def _pull_back(batch: Array, target: Array, rows: Array, last: Array, sums: Array, gradient: Array) -> None:
    """The gradient by the `last` weights. The hidden units' `sums` are replaced by the gradient by them."""
    direct, by_direct, units = last[_HIDDEN:], gradient[_HIDDEN:], sums.shape[1]
    gradient[:] = 0.0
    for at in range(len(rows)):
        error = -target[rows[at]]
        for unit in range(units):
            sums[at, unit] /= np.sqrt(f32(1.0) + sums[at, unit] * sums[at, unit])
            error += last[unit] * sums[at, unit]
        for feature in range(len(direct)):
            error += direct[feature] * batch[at, feature]
        pull = min(max(error / f32(_HUBER), f32(-1.0)), f32(1.0)) / f32(_BATCH)
        for feature in range(len(direct)):
            by_direct[feature] += pull * batch[at, feature]
        for unit in range(units):
            active = sums[at, unit]
            # The slope of `_squash` is this to the power 1.5.
            room = max(f32(1.0) - active * active, f32(0.0))
            gradient[unit] += pull * active
            sums[at, unit] = pull * last[unit] * room * np.sqrt(room)


@vector_stage
def _adam(
    gradient: Array, decay: Array, rate: np.float32, mean: Array, square: Array, weights: Array
) -> None:
    for at in range(len(weights)):
        slope = gradient[at] + decay[at] * weights[at]
        slope = slope if abs(slope) > f32(1e-15) else f32(1e-15)  # its square stays a normal number
        mean[at] += f32(0.1) * (slope - mean[at])
        square[at] += f32(0.01) * (slope * slope - square[at])
        weights[at] -= rate * mean[at] / (np.sqrt(square[at]) + f32(1e-6))


@vector_kernel
def _predict(features: Array, hidden: Array, output: Array, direct: Array) -> Array:
    predicted, sums = np.empty(len(features)), np.empty(len(output), np.float32)
    width = features.shape[1]
    for tick in range(len(features)):
        total = direct[width]
        for unit in range(len(sums)):
            sums[unit] = hidden[width, unit]
        for at in range(width):
            value = features[tick, at]
            total += direct[at] * value
            for unit in range(len(sums)):
                sums[unit] += hidden[at, unit] * value
        for unit in range(len(sums)):
            total += output[unit] * sums[unit] / np.sqrt(np.float32(1.0) + sums[unit] * sums[unit])
        predicted[tick] = total
    return predicted
