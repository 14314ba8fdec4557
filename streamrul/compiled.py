"""The one way kernels are compiled."""

import logging
import os
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# NumPy's error model turns a division by zero into inf or NaN, so one asset's values never abort a batch.
# Inlining keeps restarts exact: otherwise a call reaches one copy of its callee when freshly compiled and
# another when loaded from the cache, and the two may order their sums differently.
_OPTIONS: dict[str, Any] = {"cache": True, "nogil": True, "error_model": "numpy", "forceinline": True}
_OPTIONS["_nrt"] = True  # left unsaid, it is inherited from whoever calls first


def kernel(function: Function) -> Function:
    """Compile on first use and cache on disk."""
    return _compile(function, fastmath=False)  # left unsaid, it is inherited from whoever calls first


def stage(function: Function) -> Function:
    """A step of a kernel's loop. It may not allocate, and so is passed arrays at no cost.

    A plain kernel counts references to each array that it is given, which can cost more than its work.
    """
    return _compile(function, fastmath=False, _nrt=False)


def vector_kernel(function: Function) -> Function:
    """A kernel whose sums may be reordered to use SIMD. NaN and inf keep their meaning."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz", "arcp"})


def _compile(function: Function, **options: Any) -> Function:
    dispatcher = numba.njit(**_OPTIONS | options)(function)
    store = getattr(dispatcher, "_cache", None)
    if store is not None:
        load, save = store.load_overload, store.save_overload

        def load_or_announce(*arguments: Any) -> Any:
            with _lock(store.cache_path):
                found = load(*arguments)
            if found is None:
                _announce()
            return found

        def save_alone(*arguments: Any) -> None:
            with _lock(store.cache_path):
                save(*arguments)

        store.load_overload, store.save_overload = load_or_announce, save_alone
    return cast(Function, dispatcher)


def _lock(folder: str) -> ExitStack:
    """Numba numbers a function's cache files unlocked, so two processes can swap each other's code."""
    held = ExitStack()
    with suppress(OSError, ImportError):
        import fcntl

        descriptor = os.open(folder, os.O_RDONLY)
        held.callback(os.close, descriptor)
        fcntl.flock(descriptor, fcntl.LOCK_EX)
    return held


@cache
def _announce() -> None:
    logging.getLogger("streamrul").warning(
        "compiling kernels for this machine; this happens once and can take a minute"
    )
