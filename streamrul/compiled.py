"""The one way kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from streamrul.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

# NumPy's error model turns a division by zero into inf or NaN, so one asset's values never abort a batch.
# Inlining keeps restarts exact: otherwise a call reaches one copy of its callee when freshly compiled and
# another when loaded from the cache, and the two may order their sums differently.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "forceinline": True}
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
    if dispatcher is not function:  # as it is under NUMBA_DISABLE_JIT
        dispatcher._cache = KernelCache(function)
    return cast(Function, dispatcher)
