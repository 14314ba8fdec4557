"""Counter-based random numbers: a draw depends on its key and counter alone, never on earlier draws."""

import hashlib
import math

import numpy as np

from streamrul.compiled import stage


def text_key(text: str) -> int:
    """A stable 64-bit key for a name."""
    return int.from_bytes(hashlib.blake2b(text.encode(errors="replace"), digest_size=8).digest(), "little")


@stage
def mix(key: int | np.uint64, counter: int | np.uint64) -> np.uint64:
    """The `counter`-th output of the SplitMix64 stream seeded with `key`; also a new key."""
    bits = np.uint64(key) + (np.uint64(counter) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@stage
def uniform(key: int | np.uint64, counter: int) -> float:
    """Uniform on the open interval (0, 1)."""
    return (float(mix(key, counter) >> np.uint64(12)) + 0.5) * 2.0**-52


@stage
def normal(key: int | np.uint64, counter: int) -> float:
    stream = mix(key, counter)
    return math.sqrt(-2.0 * math.log(uniform(stream, 0))) * math.cos(2.0 * math.pi * uniform(stream, 1))
