"""Ridge regression of log RUL on streaming features, with coefficients that change smoothly with wear."""

import numpy as np

from streamrul.arrays import Array, Arrays
from streamrul.compiled import vector_kernel
from streamrul.members.common.knots import hats, knots_of, locate
from streamrul.members.learned.features import STAGE
from streamrul.members.learned.regression import Examples, LearnedMember

_KNOTS = 8
_RIDGES = (0.3, 3.0, 30.0, 300.0)
_SMOOTHINGS = (3.0, 50.0, 1000.0)


class StagedRegression(LearnedMember):
    @staticmethod
    def regress(examples: Examples) -> tuple[Arrays, Array]:
        from scipy.linalg import solveh_banded

        features, target, fold = examples
        knots = knots_of(features[:, STAGE], _KNOTS)
        inputs = np.column_stack([features, np.ones(len(target))])
        width, mean = inputs.shape[1], target.mean()
        design = (hats(features[:, STAGE], knots)[:, :, None] * inputs[:, None, :]).reshape(len(target), -1)
        parts = [(rows, design[rows]) for rows in (fold == number for number in np.unique(fold))]
        grams = [_bands(part.T @ part, 2 * width) for _, part in parts]
        moments = [part.T @ (target[rows] - mean) for rows, part in parts]
        gram, moment = np.sum(grams, 0), np.sum(moments, 0)
        penalised = np.diag(np.r_[np.ones(width - 1), 1e-3])  # intercepts are all but free
        steps = np.diff(np.eye(_KNOTS), axis=0)
        size = _bands(np.kron(np.eye(_KNOTS), penalised), 2 * width)
        roughness = _bands(np.kron(steps.T @ steps, penalised), 2 * width)

        def held_out(penalty: Array) -> Array:
            predicted = np.empty(len(target))
            for (rows, part), own_gram, own_moment in zip(parts, grams, moments, strict=True):
                predicted[rows] = mean + part @ solveh_banded(
                    gram - own_gram + penalty, moment - own_moment, lower=True
                )
            return predicted

        penalties = [ridge * size + smoothing * roughness for ridge in _RIDGES for smoothing in _SMOOTHINGS]
        penalty = min(penalties, key=lambda penalty: np.abs(held_out(penalty) - target).mean())
        coefficients = solveh_banded(gram + penalty, moment, lower=True).reshape(_KNOTS, width)
        coefficients[:, -1] += mean
        return {"knots": knots, "coefficients": coefficients.astype(np.float32)}, held_out(penalty)

    def predict(self, features: Array) -> Array:
        return _predict(features, self.learned["knots"], self.learned["coefficients"])


def _bands(matrix: Array, count: int) -> Array:
    """Only neighbouring knots share examples, so the normal equations are banded."""
    bands = np.zeros((count, len(matrix)))
    for band in range(count):
        bands[band, : len(matrix) - band] = matrix.diagonal(-band)
    return bands


@vector_kernel
def _predict(features: Array, knots: Array, coefficients: Array) -> Array:
    predicted = np.empty(len(features))
    width = features.shape[1]
    for tick in range(len(features)):
        cell, part = locate(knots, features[tick, STAGE])
        below, above = coefficients[cell, width], coefficients[cell + 1, width]
        for at in range(width):
            below += coefficients[cell, at] * features[tick, at]
            above += coefficients[cell + 1, at] * features[tick, at]
        predicted[tick] = below + part * (above - below)
    return predicted
