"""All assets' state: named arrays with a row per asset."""

import math
import mmap
from collections.abc import Iterable, Sequence

import numpy as np

from streamrul.arrays import Array, Arrays, Layout, allocate, section
from streamrul.randomness import text_key

_WORTH_MAPPING = 2**18  # bytes


class AssetTable:
    def __init__(self, layout: Layout, seed: int, most: int) -> None:
        self.layout = layout
        self.rows: dict[str, int] = {}
        self.names: list[str] = []
        self.arrays = allocate(layout, 0)
        self.keys = np.zeros(0, np.uint64)
        self._seed = seed
        self._most = most
        self._free: list[int] = []
        self._sections: dict[str, Arrays] = {}

    def state(self, part: str) -> Arrays:
        if part not in self._sections:
            self._sections[part] = section(part, self.arrays)
        return self._sections[part]

    def rows_of(self, assets: Sequence[str]) -> Array:
        """Each asset's row, made where it is new; -1 where the table is full."""
        try:
            return np.fromiter(map(self.rows.__getitem__, assets), np.int64, len(assets))
        except KeyError:
            new = [asset for asset in dict.fromkeys(assets) if asset not in self.rows]
            self.add(new[: max(self._most - len(self.rows), 0)])
            return np.fromiter((self.rows.get(asset, -1) for asset in assets), np.int64, len(assets))

    def add(self, assets: Sequence[str]) -> None:
        needed = len(self.names) + len(assets) - len(self._free)
        if needed > len(self.keys):
            self._grow(max(needed, 16, len(self.keys) * 3 // 2))
        for asset in assets:
            if self._free:
                row = self._free.pop()
                self.names[row] = asset
            else:
                row = len(self.names)
                self.names.append(asset)
            self.rows[asset] = row
            self.keys[row] = text_key(f"{self._seed}/{asset}")

    def remove(self, assets: Iterable[str]) -> None:
        rows = [self.rows.pop(asset) for asset in assets if asset in self.rows]
        for array in self.arrays.values():
            array[rows] = np.zeros((), array.dtype)
        self._free += rows

    def _grow(self, capacity: int) -> None:
        self._sections.clear()
        used = len(self.names)
        # One array at a time keeps the peak low; rows not yet used cost no memory until written.
        for name, old in self.arrays.items():
            self.arrays[name] = _zeros((capacity, *old.shape[1:]), old.dtype)
            self.arrays[name][:used] = old[:used]
        self.keys = np.r_[self.keys, np.zeros(capacity - len(self.keys), np.uint64)]


def _zeros(shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Straight from the system, to which it goes back when outgrown: the allocator would keep it."""
    size = math.prod(shape) * dtype.itemsize
    if size < _WORTH_MAPPING:
        return np.zeros(shape, dtype)
    return np.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY), dtype).reshape(shape)
