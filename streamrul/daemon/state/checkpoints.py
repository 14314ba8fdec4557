"""Each asset's last checkpoint, and when its next snapshot is due.

Snapshots are far larger than updates, so each asset is saved in turn, and a restart recomputes the steps
since. The pace keeps that recomputation within a fixed amount of work.
"""

from collections.abc import Iterable, Sequence
from itertools import repeat

import numpy as np

from streamrul.arrays import Array
from streamrul.daemon.state.changelog import RING, SavedAsset

MOST_AT_ONCE = 1000  # snapshots in one commit
_FLEET_WINDOW = 400_000  # updates to recompute, shared among a fleet's partitions
_WINDOW_PER_ASSET = 16  # in a large fleet: the fewest updates for each snapshot
_BYTES_PER_UPDATE = 250  # about half an update's size: larger snapshots are taken less often
_READING_WORK = 1 / 12  # as a share of an update's
_LONGEST_SECONDS = 300.0  # how far back a restart needs the input topics
_CLEAN = np.iinfo(np.int64).max
_ROW = np.dtype(
    [
        ("saved_step", "i8"),  # _CLEAN for a number that is not in use
        ("next_seq", "i8"),
        ("heard_at", "f8"),
        ("unsaved_step", "i8"),  # the first step that its snapshot lacks, then the work and time at that step
        ("unsaved_work", "f8"),
        ("unsaved_time", "f8"),
    ]
)
_UNUSED = np.array((_CLEAN, 0, np.inf, _CLEAN, np.inf, np.inf), _ROW)


class Checkpoints:
    def __init__(self, partitions: int) -> None:
        self.numbers: dict[str, int] = {}
        self._names: dict[int, str] = {}
        self._rows = np.full(1, _UNUSED)  # the last row stays unused: it answers for number -1
        self._least_window = _FLEET_WINDOW / partitions
        self._work = self._owed = self._snapshot_bytes = 0.0

    def __len__(self) -> int:
        return len(self.numbers)

    def numbers_of(self, assets: Sequence[str]) -> Array:
        """-1 for a stranger."""
        return np.fromiter(map(self.numbers.get, assets, repeat(-1)), np.int64, len(assets))

    def names_of(self, numbers: Array) -> list[str]:
        return list(map(self._names.__getitem__, numbers.tolist()))

    def restore(self, asset: str, saved: SavedAsset) -> None:
        self._make_room(saved.number + 1)
        self.numbers[asset], self._names[saved.number] = saved.number, asset
        self._rows[saved.number] = (saved.step, saved.next_seq, saved.heard_at, _CLEAN, np.inf, np.inf)

    def enrol(self, assets: Sequence[str], step: int, now: float) -> list[SavedAsset]:
        """Returns their first records, which say that they begin with nothing before `step`."""
        self._make_room(len(self) + len(assets))
        free = np.flatnonzero(self._rows["saved_step"] == _CLEAN)[: len(assets)]
        records = [SavedAsset(number, step - 1, 0, now, b"") for number in free.tolist()]
        for asset, record in zip(assets, records, strict=True):
            self.restore(asset, record)
        return records

    def remove(self, assets: Iterable[str]) -> None:
        for asset in assets:
            if (number := self.numbers.pop(asset, None)) is not None:
                del self._names[number]
                self._rows[number] = _UNUSED

    def lacks(self, numbers: Array, steps: Array | int) -> Array:
        """Whether each of these is one of ours, with a snapshot from before the step."""
        return self._rows["saved_step"][np.minimum(numbers, len(self._rows) - 1)] < steps

    def number_updates(self, numbers: Array, seq: Array) -> Array:
        """The engine's `seq`, moved to go on from the last one published.

        They agree unless a recovery had other models, or lacked a snapshot or some of the input.
        """
        next_seq = self._rows["next_seq"]
        first = np.full(len(next_seq), _CLEAN)
        np.minimum.at(first, numbers, seq)
        published: Array = seq - first[numbers] + next_seq[numbers]
        first[numbers] = 0
        np.maximum.at(first, numbers, published + 1)
        next_seq[numbers] = first[numbers]
        return published

    def next_seq(self, numbers: Array) -> Array:
        return self._rows["next_seq"][numbers]

    def heard(self, numbers: Array, next_seq: Array, step: int, now: float) -> None:
        self._rows["next_seq"][numbers], self._rows["heard_at"][numbers] = next_seq, now
        self.changed(numbers, step, now)

    def changed(self, numbers: Array, step: int, now: float) -> None:
        rows = self._rows
        newly = numbers[rows["unsaved_step"][numbers] > step]
        rows["unsaved_step"][newly], rows["unsaved_work"][newly] = step, self._work
        rows["unsaved_time"][newly] = now

    def worked(self, readings: int, updates: int) -> None:
        work = updates + readings * _READING_WORK
        self._work += work
        self._owed += np.count_nonzero(self._rows["unsaved_step"] < _CLEAN) * work / self._window

    def oldest_step(self, step: int) -> int:
        return min(int(self._rows["unsaved_step"].min()), step)

    def due(self, step: int, now: float) -> Array:
        """Those to save now, longest unsaved first."""
        rows = self._rows
        overdue = np.count_nonzero(
            (rows["unsaved_work"] < self._work - 1.5 * self._window)
            | (rows["unsaved_time"] < now - _LONGEST_SECONDS)
            | (rows["unsaved_step"] < step - RING * 3 // 4)
        )
        about_to_be_overwritten = np.count_nonzero(rows["unsaved_step"] <= step - RING + 2)
        paced = min(max(int(self._owed), int(overdue)), 2 * MOST_AT_ONCE)
        self._owed %= 1.0
        return self.unsaved(max(paced, int(about_to_be_overwritten)))

    def unsaved(self, most: int) -> Array:
        steps = self._rows["unsaved_step"]
        numbers = np.flatnonzero(steps < _CLEAN) if most else np.empty(0, np.int64)
        return numbers[np.argpartition(steps[numbers], most)[:most]] if most < len(numbers) else numbers

    def save(self, numbers: Array, step: int, snapshots: Sequence[bytes]) -> list[SavedAsset]:
        rows = self._rows
        self._snapshot_bytes = sum(map(len, snapshots)) / len(snapshots)
        rows["saved_step"][numbers], rows["unsaved_step"][numbers] = step, _CLEAN
        rows["unsaved_work"][numbers] = rows["unsaved_time"][numbers] = np.inf
        columns = numbers.tolist(), rows["next_seq"][numbers].tolist(), rows["heard_at"][numbers].tolist()
        return [
            SavedAsset(number, step, next_seq, heard_at, snapshot)
            for number, next_seq, heard_at, snapshot in zip(*columns, snapshots, strict=True)
        ]

    def heard_at(self, asset: str) -> float:
        return float(self._rows["heard_at"][self.numbers[asset]]) if asset in self.numbers else -np.inf

    def silent_since(self, moment: float) -> list[str]:
        return self.names_of(np.flatnonzero(self._rows["heard_at"] < moment)[: 10 * MOST_AT_ONCE])

    @property
    def _window(self) -> float:
        per_asset = max(_WINDOW_PER_ASSET, self._snapshot_bytes / _BYTES_PER_UPDATE)
        return max(self._least_window, per_asset * len(self))

    def _make_room(self, count: int) -> None:
        if count >= len(self._rows):
            self._rows = np.r_[self._rows, np.full(count * 5 // 4 + 1 - len(self._rows), _UNUSED)]
