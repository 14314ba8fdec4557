"""Numba's compiler, less the passes and the repeated work that kernels have no use for."""

import gc
from collections.abc import Sequence
from functools import cache
from typing import Any

from llvmlite import binding as llvm
from numba.core import typed_passes as typed
from numba.core import untyped_passes as untyped
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, Flags
from numba.core.compiler_machinery import PassManager
from numba.core.registry import cpu_target
from numba.core.targetconfig import ConfigStack

# NumPy's error model turns a division by zero into inf or NaN, so one asset's values never abort a batch.
OPTIONS: dict[str, Any] = {"nopython": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_PASSES = (
    untyped.TranslateByteCode,
    untyped.FixupArgs,
    untyped.IRProcessing,
    untyped.GenericRewrites,
    untyped.ReconstructSSA,
    typed.NopythonTypeInference,
    typed.PreLowerStripPhis,
    typed.IRLegalization,
    typed.NativeLowering,
    typed.NoPythonBackend,
)
_OPTIMISATION = 2  # 3 takes longer, and gives code no faster


def part_flags(allocates: bool, reorders: bool) -> Any:
    """Only code that is inlined can share a SIMD loop, or lose its counting of references."""
    flags: Any = Flags()
    fastmath = reorders and {"reassoc", "contract", "nsz", "arcp"}
    own = {"_nrt": allocates, "fastmath": fastmath, "forceinline": allocates or reorders}
    cpu_target.options.parse_as_flags(flags, OPTIONS | own | {"no_cpython_wrapper": True})
    flags.no_compile = True
    return flags


class _Typing:
    """Numba's typing context, which remembers its answers.

    Numba's own functions are compiled under fixed flags, not those of whichever kernel calls them first.
    """

    def __init__(self, allocates: bool) -> None:
        self._flags = part_flags(allocates, reorders=False)
        self._answers: dict[Any, Any] = {}

    def __getattr__(self, name: str) -> Any:
        return getattr(cpu_target.typing_context, name)

    def resolve_function_type(self, function: Any, given: Sequence[Any], keywords: Any) -> Any:
        question = function, tuple(given), tuple(dict(keywords).items())
        if question not in self._answers:
            with ConfigStack().enter(self._flags):
                self._answers[question] = cpu_target.typing_context.resolve_function_type(
                    function, given, keywords
                )
        return self._answers[question]


_typing = cache(_Typing)


class _Part(JITCodeLibrary):
    """One function in LLVM's language, left as it is until a program takes it in."""

    def _optimize_functions(self, module: llvm.ModuleRef) -> None:
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        self._finalized = True

    def _get_module_for_linking(self) -> llvm.ModuleRef:
        return self._final_module


class _Whole(_Part):
    def finalize(self) -> None:
        own = {function.name for function in self.get_defined_functions()}
        for library in self._needs():
            self._final_module.link_in(library._get_module_for_linking(), preserve=True)
        # Private copies keep restarts exact: another program's copy may order its sums otherwise.
        for function in self.get_defined_functions():
            if function.name not in own and not function.name.startswith("NRT_"):
                function.linkage = llvm.Linkage.internal
        passes, builder = self._codegen._module_pass_manager(opt=_OPTIMISATION)
        passes.run(self._final_module, builder)
        self._finalize_final_module()

    def _needs(self) -> list[Any]:
        """Ours first: the linker leaves out any of Numba's functions that nothing calls yet."""
        found = list(dict.fromkeys(self._linking_libraries))
        for library in found:
            if isinstance(library, _Part):
                found += [it for it in dict.fromkeys(library._linking_libraries) if it not in found]
        return sorted(found, key=lambda library: not isinstance(library, _Part))


class PartCompiler(CompilerBase):
    _library: type[_Part] = _Part

    def define_pipelines(self) -> list[PassManager]:
        state, passes = self.state, PassManager("kernel")
        state.typingctx = _typing(state.flags.nrt)
        state.library = self._library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        for each in _PASSES:
            passes.add_pass(each)
        passes.finalize()
        return [passes]


class WholeCompiler(PartCompiler):
    _library = _Whole

    def compile_extra(self, function: Any) -> Any:
        """Compiling makes millions of objects that last to its end, so collecting is wasted on it."""
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()
