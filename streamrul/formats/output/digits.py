"""Kernels that write numbers and dates as ASCII. Each takes a buffer and a position, and returns the next."""

import math

import numpy as np

from streamrul.arrays import Array
from streamrul.compiled import stage
from streamrul.formats.times import FIRST_SECOND, LAST_SECOND

_SMALLEST, _LARGEST = -30, 300  # exponents; anything smaller is written as 0
_POWERS = np.array([float(f"1e{exponent}") for exponent in range(_SMALLEST, _LARGEST + 2)])
_SCALES = np.array([float(f"1e{5 - exponent}") for exponent in range(_SMALLEST, _LARGEST + 2)])
_ZERO, _POINT, _MINUS, _COLON = b"0.-:"
_TEN = np.uint64(10)


@stage
def write_digits(out: Array, at: int, number: int, width: int) -> int:
    """Exactly `width` digits of a number that is not negative."""
    rest = np.uint64(number)
    for place in range(width):
        out[np.uint64(at + width - 1 - place)] = np.uint64(_ZERO) + rest % _TEN
        rest //= _TEN
    return at + width


@stage
def write_whole(out: Array, at: int, number: int) -> int:
    width, limit = 1, 10
    while width < 18 and number >= limit:
        width, limit = width + 1, limit * 10
    return write_digits(out, at, number, width)


@stage
def write_figure(out: Array, at: int, figure: float) -> int:
    """Six significant digits, in at most 16 bytes; null for NaN. Rounding never swaps two figures."""
    size = abs(figure)
    if not size < _POWERS[-1]:
        out[at], out[at + 1], out[at + 2], out[at + 3] = 110, 117, 108, 108
        return at + 4
    if size < _POWERS[0]:
        out[at], out[at + 1], out[at + 2] = _ZERO, _POINT, _ZERO
        return at + 3
    if figure < 0.0:
        out[at], at = _MINUS, at + 1
    slot = -_SMALLEST
    while size >= _POWERS[slot + 1]:
        slot += 1
    while size < _POWERS[slot]:
        slot -= 1
    digits, exponent = np.uint64(size * _SCALES[slot] + 0.5), slot + _SMALLEST
    if digits >= np.uint64(1_000_000):
        digits, exponent = np.uint64(100_000), exponent + 1
    before = exponent + 1 if -5 < exponent < 12 else 1  # digits ahead of the point
    if before <= 0:
        out[at], out[at + 1] = _ZERO, _POINT
        at += 2
        for _ in range(-before):
            out[at], at = _ZERO, at + 1
    split = before if 0 < before < 6 else 6
    for place in range(5, -1, -1):
        out[np.uint64(at + place + (place >= split))] = np.uint64(_ZERO) + digits % _TEN
        digits //= _TEN
    if before >= 6:
        for place in range(6, before + 2):
            out[at + place] = _ZERO
        out[at + before] = _POINT
        return at + before + 2
    if before > 0:
        out[at + before], at = _POINT, at + 1
    at += 6
    while out[at - 1] == _ZERO and out[at - 2] != _POINT:
        at -= 1
    if not -5 < exponent < 12:
        out[at], out[at + 1] = 101, _MINUS
        at = write_whole(out, at + 1 + (exponent < 0), abs(exponent))
    return at


@stage
def write_instant(out: Array, at: int, seconds: float) -> int:
    """ISO 8601 in UTC, in at most 24 bytes, with milliseconds where there are any."""
    milliseconds = math.floor(min(max(seconds, FIRST_SECOND), LAST_SECOND) * 1000.0 + 0.5)
    days, of_day = divmod(milliseconds, 86_400_000)
    # Counted in 400-year eras from 1 March of the year 0, a leap day is always its year's last.
    era, day = divmod(days + 719_468, 146_097)
    year = (day - day // 1460 + day // 36_524 - day // 146_096) // 365
    day -= 365 * year + year // 4 - year // 100
    month = (5 * day + 2) // 153
    write_digits(out, at, 400 * era + year + (month >= 10), 4)
    write_digits(out, at + 5, (month + 2) % 12 + 1, 2)
    write_digits(out, at + 8, day - (153 * month + 2) // 5 + 1, 2)
    write_digits(out, at + 11, of_day // 3_600_000, 2)
    write_digits(out, at + 14, of_day // 60_000 % 60, 2)
    write_digits(out, at + 17, of_day // 1000 % 60, 2)
    out[at + 4], out[at + 7], out[at + 10], out[at + 13], out[at + 16] = _MINUS, _MINUS, 84, _COLON, _COLON
    at += 19
    if of_day % 1000:
        out[at] = _POINT
        at = write_digits(out, at + 1, of_day % 1000, 3)
    out[at] = 90
    return at + 1
