"""Array types shared by every layer."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]
Record = Any
"""One entry of a structured array, which kernels change in place."""
Arrays = dict[str, Array]
Layout = dict[str, tuple[tuple[int, ...], DTypeLike]]
"""The state one asset needs: name -> (shape, dtype). The engine adds a leading axis, a row per asset."""


def prefixed(prefix: str, entries: dict[str, Any]) -> dict[str, Any]:
    return {f"{prefix}/{name}": entry for name, entry in entries.items()}


def section(prefix: str, arrays: Arrays) -> Arrays:
    """The inverse of `prefixed`."""
    start = f"{prefix}/"
    return {name.removeprefix(start): array for name, array in arrays.items() if name.startswith(start)}


def allocate(layout: Layout, rows: int) -> Arrays:
    return {name: np.zeros((rows, *shape), dtype) for name, (shape, dtype) in layout.items()}
