"""The one way kernels are compiled.

Numba makes each function a whole program: optimised, turned into machine code and wrapped for Python, with
copies of all that it calls. Here that is done once, for the kernel that Python calls.
"""

from collections.abc import Callable
from functools import cached_property, update_wrapper
from typing import Any, TypeVar, cast

import numba
from numba.core.registry import CPUDispatcher

from streamrul.compiled.cache import KernelCache
from streamrul.compiled.calls import Callee
from streamrul.compiled.passes import OPTIONS, WholeCompiler, part_flags

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first use and cache on disk. Arguments go by position."""
    return _compiled(function, allocates=True, reorders=False)


def stage(function: Function) -> Function:
    """A kernel that may not allocate, and so is passed arrays at no cost.

    A plain kernel counts references to each array that it is given, which can cost more than its work.
    """
    return _compiled(function, allocates=False, reorders=False)


def vector_stage(function: Function) -> Function:
    """A stage whose sums may be reordered to use SIMD. NaN and inf keep their meaning."""
    return _compiled(function, allocates=False, reorders=True)


def vector_kernel(function: Function) -> Function:
    """As `vector_stage`, where it must allocate."""
    return _compiled(function, allocates=True, reorders=True)


def _compiled(function: Function, allocates: bool, reorders: bool) -> Function:
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    return cast(Function, update_wrapper(_Kernel(function, allocates, reorders), function))


class _Kernel:
    def __init__(self, function: Callable[..., Any], allocates: bool, reorders: bool) -> None:
        self._function, self._kind = function, (allocates, reorders)

    def __call__(self, *arguments: Any) -> Any:
        return self._program(*arguments)

    @cached_property
    def _numba_type_(self) -> Callee:
        """What other kernels see."""
        return Callee(self._function, part_flags(*self._kind))

    @cached_property
    def _program(self) -> "_Program":
        def program(*arguments: Any) -> Any:
            return self(*arguments)

        program.__qualname__ = f"{self._function.__module__}.{self._function.__qualname__}"
        return _Program(program)


class _Program(CPUDispatcher):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function, {}, OPTIONS | {"nogil": True, "_nrt": True}, WholeCompiler)
        self._cache = KernelCache(function.__qualname__)

    def compile(self, signature: Any) -> Any:
        with self._cache.turn():
            return super().compile(signature)
