"""Numba compiles one kernel at a time in a process, so a second process takes a share of a first compile."""

import atexit
import gc
import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable

from numba.core.registry import cpu_target

from streamrul.compiled import cache


def compile_alongside(job: Callable[[], object]) -> bool:
    """Do the job in a copy of this process, for the kernels that it leaves on disk. Says whether it does.

    It does so only where none is compiled yet. Call it before any thread of Python's has been started.
    """
    if sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2 or not cache.is_empty():
        return False
    cpu_target.target_context.refresh()  # both would load the compiler
    lifeline, held = os.pipe()
    try:
        # It warns of libraries' own threads, which the copy never needs.
        with warnings.catch_warnings(action="ignore"):
            child = os.fork()
    except OSError:
        return False
    if child:
        os.close(lifeline)
        _reap_at_exit(child)
        return True
    try:
        os.close(held)
        _become_silent(lifeline)
        job()
    finally:  # whatever went wrong, the parent will meet it too
        os._exit(0)


def _reap_at_exit(child: int) -> None:
    def reap() -> None:
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)

    atexit.register(reap)


def _become_silent(lifeline: int) -> None:
    """And end with the parent, however that ends."""
    threading.Thread(target=lambda: (os.read(lifeline, 1), os._exit(0)), daemon=True).start()
    nowhere = os.open(os.devnull, os.O_RDWR)
    for descriptor in range(3):
        os.dup2(nowhere, descriptor)
    logging.disable()
    gc.disable()
