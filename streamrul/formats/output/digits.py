"""Kernels that write numbers and dates as ASCII. Each takes a buffer and a position, and returns the next."""

import math

import numpy as np

from streamrul.arrays import Array
from streamrul.compiled import stage
from streamrul.compiled.text import put_word
from streamrul.formats.times import FIRST_SECOND, LAST_SECOND

_SMALLEST, _LARGEST = -30, 300  # exponents; anything smaller is written as 0
_POWERS = np.array([float(f"1e{exponent}") for exponent in range(_SMALLEST, _LARGEST + 2)])
_SCALES = np.array([float(f"1e{5 - exponent}") for exponent in range(_SMALLEST, _LARGEST + 2)])
_ZERO, _POINT, _MINUS, _COLON, _E = b"0.-:e"
_TEN, _THOUSAND = np.uint64(10), np.uint64(1000)
_NULL, _NOUGHT, _ZEROS = np.array([b"null", b"0.000000", b"00000000"], "S8").view("<u8")
_TRIPLES = np.array([b"%03d" % number for number in range(1000)], "S8").view("<u8")
_SIGNIFICANT = np.array([len((b"%03d" % number).rstrip(b"0")) for number in range(1000)], np.int8)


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
    """Six significant digits, in at most 16 bytes; null for NaN. Rounding never swaps two figures.

    It may write eight bytes past its end.
    """
    size = abs(figure)
    if not _POWERS[0] <= size < _POWERS[-1]:
        put_word(out, at, _NOUGHT if size < _POWERS[0] else _NULL)
        return at + (3 if size < _POWERS[0] else 4)
    out[np.uint64(at)] = _MINUS
    at += figure < 0.0
    digits, significant, exponent = _six_digits(size)
    if -5 < exponent < 0:
        put_word(out, at, _NOUGHT)
        put_word(out, at + 1 - exponent, digits)
        return at + 1 - exponent + significant
    before = exponent + 1 if 0 <= exponent < 12 else 1  # digits ahead of the point
    put_word(out, at, digits)
    put_word(out, at + 6, _ZEROS)
    out[np.uint64(at + before)] = _POINT
    put_word(out, at + before + 1, digits >> np.uint64(8 * min(before, 6)))
    at += max(significant, before + 1) + 1
    if 0 <= exponent < 12:
        return at
    out[at], out[at + 1] = _E, _MINUS
    return write_whole(out, at + 1 + (exponent < 0), abs(exponent))


@stage
def _six_digits(size: float) -> tuple[np.uint64, int, int]:
    """As text padded with zeros; how many come before the last zeros; and the first one's power of ten."""
    twos = (np.float64(size).view(np.int64) >> 52) - 1023
    slot = np.uint64(((twos + 1) * 1233 >> 12) + 1 - _SMALLEST)  # 1233 / 4096 is just under log 2
    slot = min(slot, np.uint64(len(_POWERS) - 1))
    for _ in range(2):
        slot -= np.uint64(size < _POWERS[slot])
    number, exponent = np.uint64(np.int64(size * _SCALES[slot] + 0.5)), np.int64(slot) + _SMALLEST
    if number >= _THOUSAND * _THOUSAND:
        number, exponent = np.uint64(100_000), exponent + 1
    high, low = number // _THOUSAND, number % _THOUSAND
    digits = _TRIPLES[high] | _TRIPLES[low] << np.uint64(24) | _ZEROS << np.uint64(48)
    return digits, 3 + _SIGNIFICANT[low] if low else _SIGNIFICANT[high], int(exponent)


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
