"""The thread that computes, so that the event loop is always free for heartbeats and HTTP."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar, TypeVarTuple

Arguments = TypeVarTuple("Arguments")
Result = TypeVar("Result")


class ComputeThread:
    """One thread, so no engine is ever used by two at once."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "streamrul-worker")
        self._started = self._finished = self._finished_before = 0

    async def __call__(self, job: Callable[[*Arguments], Result], *arguments: *Arguments) -> Result:
        def counted() -> Result:
            self._started += 1
            try:
                return job(*arguments)
            finally:
                self._finished += 1

        return await asyncio.get_running_loop().run_in_executor(self._thread, counted)

    @property
    def is_busy(self) -> bool:
        return self._started != self._finished

    def made_progress(self) -> bool:
        """False while it is on the job that it was on when last asked."""
        before, self._finished_before = self._finished_before, self._finished
        return not self.is_busy or self._finished != before

    def close(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)
