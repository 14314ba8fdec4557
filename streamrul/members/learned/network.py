"""Small neural networks from streaming features to log RUL, each trained without one fold of the lives."""

import numpy as np

from streamrul.arrays import Array, Arrays
from streamrul.compiled import vector_kernel
from streamrul.members.learned.regression import FOLDS, Examples, LearnedMember

_HIDDEN = 32
_STEPS, _BATCH, _LEARNING_RATE, _DECAY = 1500, 128, 0.01, 2e-3
_HUBER = 0.1  # beyond this error the loss is absolute, so the output is a median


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
    """All the networks at once, by Adam."""
    random, width = np.random.default_rng(0), inputs.shape[1]
    hidden = random.normal(0, 0.5 / np.sqrt(width), (FOLDS, width, _HIDDEN))
    hidden[:, -1] = random.normal(0, 0.5, (FOLDS, _HIDDEN))
    layers = [
        layer.astype(np.float32)
        for layer in (hidden, random.normal(0, 0.1, (FOLDS, _HIDDEN, 1)), np.zeros((FOLDS, width, 1)))
    ]
    decay = np.float32(_DECAY) * (np.arange(width) < width - 1)[:, None]  # biases are free
    means, squares = ([np.zeros_like(layer) for layer in layers] for _ in range(2))
    batches = np.stack(
        [random.choice(np.flatnonzero(fold != net), (_STEPS, _BATCH)) for net in range(FOLDS)], axis=1
    )
    for step, rows in enumerate(batches, 1):
        batch = inputs[rows]
        sums = batch @ layers[0]
        shrink = 1 / np.sqrt(1 + sums * sums)
        active = sums * shrink
        error = active @ layers[1] + batch @ layers[2] - target[rows][..., None]
        pull = np.clip(error / _HUBER, -1, 1) / _BATCH
        across = batch.swapaxes(1, 2)
        gradients = (
            across @ (pull * layers[1].swapaxes(1, 2) * shrink * shrink * shrink) + decay * layers[0],
            active.swapaxes(1, 2) @ pull + _DECAY * layers[1],
            across @ pull + decay * layers[2],
        )
        rate = _LEARNING_RATE * min(step / 30, 1.01 - step / _STEPS) * (1 - 0.99**step) ** 0.5
        for layer, mean, square, gradient in zip(layers, means, squares, gradients, strict=True):
            mean += 0.1 * (gradient - mean)
            square += 0.01 * (gradient * gradient - square)
            layer -= rate * mean / (np.sqrt(square) + 1e-6)
    # Unused weights decay to denormal numbers, on which arithmetic is slow.
    return [np.where(np.abs(layer) < 1e-8, np.float32(0), layer) for layer in layers]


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
