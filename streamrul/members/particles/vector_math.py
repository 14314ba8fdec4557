"""Single-precision arithmetic that the compiler can turn into SIMD, which it cannot do with libm's calls."""

import numpy as np

from streamrul.arrays import Array
from streamrul.compiled import stage, vector_stage

f32 = np.float32
"""Wraps every constant in a particle loop: one double would widen the whole expression."""
_MANTISSA_BITS, _EXPONENT_BIAS = 23, 127
_SQRT_HALF_BITS = 0x3F3504F3
_LN2 = 0.6931471805599453


@vector_stage
def fast_exp(x: np.float32) -> np.float32:
    """exp(x) to 5 digits for |x| <= 60. Beyond that it stays put, clear of the slow subnormal numbers."""
    twos = min(max(x, f32(-60.0)), f32(60.0)) * f32(1.0 / _LN2)
    whole = np.floor(twos + f32(0.5))
    r = (twos - whole) * f32(_LN2)
    series = f32(1.0) + r * (
        f32(1.0) + r * (f32(1 / 2) + r * (f32(1 / 6) + r * (f32(1 / 24) + r * f32(1 / 120))))
    )
    return series * np.int32((np.int32(whole) + _EXPONENT_BIAS) << _MANTISSA_BITS).view(np.float32)


@vector_stage
def fast_log(x: np.float32) -> np.float32:
    """ln(x) to 5 decimals for a positive x."""
    bits = f32(x).view(np.int32)
    twos = np.int32(np.int32(bits - _SQRT_HALF_BITS) >> _MANTISSA_BITS)
    mantissa = np.int32(bits - (twos << _MANTISSA_BITS)).view(np.float32)  # between √½ and √2
    s = (mantissa - f32(1.0)) / (mantissa + f32(1.0))  # ln m = 2 artanh s
    return f32(twos) * f32(_LN2) + s * (f32(2.0) + s * s * (f32(2 / 3) + s * s * f32(2 / 5)))


@stage
def largest(values: Array) -> np.float32:
    """The maximum of float32 values without NaN, found among integers that sort as they do."""
    best = np.int32(-(2**31))
    for index in range(len(values)):
        best = max(best, _flip_negative(f32(values[index]).view(np.int32)))
    return np.int32(_flip_negative(best)).view(np.float32)


@stage
def _flip_negative(bits: np.int32) -> np.int32:
    return np.int32(bits ^ ((bits >> 31) & 0x7FFFFFFF))
