"""Settings of the whole process, which only a command may change."""

import atexit
import ctypes
import gc
import os
import sys
from contextlib import suppress

_YOUNG_OBJECTS = 50_000  # more than a batch of messages, which then comes and goes uncollected
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # glibc's names for them
_KEPT_BYTES, _POOLED_BYTES = 64 * 2**20, 32 * 2**20


def suit_batches() -> None:
    """Call before NumPy is imported."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its others are never used, and spin
    gc.set_threshold(_YOUNG_OBJECTS)
    atexit.register(gc.freeze)  # spares a last collection of everything
    # Each batch allocates and frees the same large arrays, and a page given back is slow to regain.
    if sys.platform == "linux":
        with suppress(AttributeError):  # musl
            tune = ctypes.CDLL(None).mallopt
            tune(_TRIM_THRESHOLD, _KEPT_BYTES)
            tune(_MMAP_THRESHOLD, _POOLED_BYTES)
