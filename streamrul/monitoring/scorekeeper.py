"""Compares what was predicted with what happened, away from the stream's path."""

import asyncio
import importlib
from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import structlog

from streamrul.records import FinishedLife
from streamrul.training.score import life_error, scored

if TYPE_CHECKING:
    from streamrul.monitoring.scores import Accuracy, DriftWatch

_MOST_WAITING = 10_000


@dataclass(frozen=True)
class Score:
    """None where no failure has been scored yet, or `fit` gave no figure."""

    error: float | None
    coverage: float | None
    expected_error: float | None
    expected_coverage: float | None
    drift: bool


class Scorekeeper:
    """One fleet's score. Error and coverage are of what was published; drift is of the current models."""

    def __init__(self) -> None:
        self._waiting: deque[FinishedLife] = deque(maxlen=_MOST_WAITING)
        self._arrived = asyncio.Event()
        self._expected_error: float | None = None
        self._expected_coverage: float | None = None
        self._accuracy: Accuracy | None = None
        self._watch: DriftWatch | None = None
        self._handed_over_at: dict[str, float] = {}

    @property
    def score(self) -> Score:
        accuracy = self._accuracy if self._accuracy and self._accuracy.failures else None
        return Score(
            accuracy.error.get() if accuracy else None,
            accuracy.coverage.get() if accuracy else None,
            self._expected_error,
            self._expected_coverage,
            bool(self._watch and self._watch.drifting),
        )

    def start_model(self, summary: Mapping[str, float | None], asset_times: dict[str, float]) -> None:
        """`asset_times` says how far each asset had come under the models before."""
        self._expected_error, self._expected_coverage = summary.get("error"), summary.get("coverage")
        self._handed_over_at, self._watch = asset_times, None

    def add(self, life: FinishedLife) -> None:
        self._waiting.append(life)
        self._arrived.set()

    def forget(self, assets: Iterable[str]) -> None:
        for asset in assets:
            self._handed_over_at.pop(asset, None)

    async def run(self) -> None:
        try:
            await self._arrived.wait()
            await asyncio.to_thread(importlib.import_module, "streamrul.monitoring.scores")
            while await self._arrived.wait():
                self._arrived.clear()
                while self._waiting:
                    self._judge(self._waiting.popleft())
                    await asyncio.sleep(0)
        except Exception:
            structlog.get_logger().exception("scoring stopped; predictions go on")

    def _judge(self, life: FinishedLife) -> None:
        from streamrul.monitoring.scores import Accuracy, DriftWatch

        counted = scored(life.trace.prediction_age, life.duration)
        if not counted.any():
            return
        truth = life.duration - life.trace.prediction_age[counted]
        self._accuracy = self._accuracy or Accuracy()
        self._accuracy.coverage.update(life.trace.rul[counted], truth, life.failed)
        if not life.failed:
            return
        error = life_error(life.trace.rul[counted, 1], truth)
        self._accuracy.error.update(error)
        self._accuracy.failures += 1
        # A life mostly predicted by earlier models says little about these.
        midlife = life.trace.start + life.duration / 2
        if self._handed_over_at.get(life.asset, midlife) <= midlife:
            self._watch = self._watch or DriftWatch(self._expected_error)
            self._watch.update(error)
