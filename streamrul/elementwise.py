"""Logarithms and exponentials of whole arrays, several times faster than one call to libm for each.

They are good to 15 digits. No sum is reordered, so a value's result depends neither on its place in the
array nor on the processor, as NumPy's may.
"""

import math

import numpy as np

from streamrul.arrays import Array
from streamrul.compiled import stage

_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_LN2_HIGH, _LN2_LOW = 0.693147180369123816490, 1.90821492927058770002e-10  # the first has 21 spare bits
_ROUNDER = 1.5 * 2.0**_MANTISSA_BITS  # added to a number, it leaves the nearest whole one in the low bits
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
_SMALLEST, _FARTHEST = 2.0**-1022, 708.0


def logs(values: Array) -> Array:
    """In place, in a contiguous array. Anything below 2e-308 counts as 0."""
    _logs(values.reshape(-1, copy=False))
    return values


def exps(values: Array) -> Array:
    """In place, in a contiguous array. It is 0 below -708, and inf above 708."""
    _exps(values.reshape(-1, copy=False))
    return values


@stage
def _logs(values: Array) -> None:
    for at in range(len(values)):
        x = values[at]
        bits = np.float64(x).view(np.int64)
        twos = (bits - _SQRT_HALF_BITS) >> _MANTISSA_BITS
        mantissa = np.int64(bits - (twos << _MANTISSA_BITS)).view(np.float64)  # between √½ and √2
        s = (mantissa - 1.0) / (mantissa + 1.0)  # ln m = 2 artanh s
        t, u = s * s, s * s * (s * s)
        even = 2 / 3 + u * (2 / 7 + u * (2 / 11 + u * (2 / 15 + u * (2 / 19))))
        odd = 2 / 5 + u * (2 / 9 + u * (2 / 13 + u * (2 / 17)))
        whole = np.int64(twos + _ROUNDER_BITS).view(np.float64) - _ROUNDER
        found = whole * _LN2_HIGH + (s * (2.0 + t * (even + t * odd)) + whole * _LN2_LOW)
        beyond = x if x >= 1.0 else -math.inf if x >= 0.0 else math.nan
        values[at] = found if (x >= _SMALLEST) & (x < math.inf) else beyond


@stage
def _exps(values: Array) -> None:
    for at in range(len(values)):
        x = values[at]
        rounded = x * (1.0 / (_LN2_HIGH + _LN2_LOW)) + _ROUNDER
        whole = rounded - _ROUNDER
        r = x - whole * _LN2_HIGH - whole * _LN2_LOW
        t = r * r
        even = 1 / 2 + t * (
            1 / 24 + t * (1 / 720 + t * (1 / 40320 + t * (1 / 3628800 + t * (1 / 479001600))))
        )
        odd = 1 / 6 + t * (1 / 120 + t * (1 / 5040 + t * (1 / 362880 + t * (1 / 39916800))))
        scale = np.int64((np.float64(rounded).view(np.int64) + _EXPONENT_BIAS) << _MANTISSA_BITS)
        found = (1.0 + (r + t * (even + r * odd))) * scale.view(np.float64)
        values[at] = 0.0 if x < -_FARTHEST else math.inf if x > _FARTHEST else found
