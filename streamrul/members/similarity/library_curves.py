"""Least-squares curves through one run, over time as a share of the run's length."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from streamrul.arrays import Array

CurveType = Literal["poly2", "poly3", "exp1", "exp2"]
Curve = Callable[[Array], Array]
# With its rates fixed an exponential curve is linear, so a search over rates cannot end in a local minimum.
# An even count leaves out the rate 0.
_RATES = np.sinh(np.linspace(-3.5, 3.5, 400))
_PAIRED_RATES = np.sinh(np.linspace(-3.5, 3.5, 48))


def fit_curve(kind: CurveType, share: Array, values: Array) -> Curve:
    """exp1 is φ + θ exp(βt) and exp2 adds a second such term. Too few points get fewer terms."""
    points = len(np.unique(share))
    if kind in ("poly2", "poly3"):
        return np.polynomial.Polynomial.fit(share, values, min(int(kind[-1]), points - 1))
    rates = _best_pair(share, values) if kind == "exp2" and points > 6 else _best_rate(share, values)

    def terms(at: Array) -> Array:
        return np.column_stack([np.ones(len(at)), np.exp(np.outer(at, rates) - np.maximum(rates, 0.0))])

    coefficients = np.linalg.lstsq(terms(share), values, rcond=None)[0]
    return lambda at: terms(at) @ coefficients


def _unit_terms(share: Array, rates: Array) -> Array:
    terms = np.exp(np.outer(rates, share))
    terms -= terms.mean(1, keepdims=True)
    return terms / np.linalg.norm(terms, axis=1, keepdims=True)


def _best_rate(share: Array, values: Array) -> Array:
    return _RATES[[np.abs(_unit_terms(share, _RATES) @ (values - values.mean())).argmax()]]


def _best_pair(share: Array, values: Array) -> Array:
    terms = _unit_terms(share, _PAIRED_RATES)
    first, second = np.triu_indices(len(terms), 1)
    overlap, along = (terms @ terms.T)[first, second], terms @ (values - values.mean())
    added = (along[second] - overlap * along[first]) ** 2 / np.maximum(1.0 - overlap**2, 1e-9)
    best = (along[first] ** 2 + added).argmax()
    return _PAIRED_RATES[[first[best], second[best]]]
