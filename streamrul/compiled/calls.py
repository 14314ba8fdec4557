"""How one kernel calls another."""

from collections.abc import Callable, Sequence
from typing import Any

from numba import types
from numba.core import cgutils, compiler, typing
from numba.core.registry import cpu_target
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_getattr_generic, models, register_model

from streamrul.compiled.passes import PartCompiler

_TARGET = cpu_target.target_context


class Callee(types.Callable, types.Dummy):
    """Compiled once for each set of argument types, whatever constants it is given."""

    def __init__(self, function: Callable[..., Any], flags: compiler.Flags) -> None:
        super().__init__(f"{function.__module__}.{function.__qualname__}")
        self._function, self._flags = function, flags
        self._compiled: dict[tuple[Any, ...], Any] = {}
        _TARGET.insert_func_defn([(self._call, self, (types.VarArg(types.Any),))])

    @property
    def key(self) -> Any:
        return self._function

    def get_call_type(self, context: Any, given: Sequence[Any], keywords: Any) -> Any:
        if keywords:
            return None
        given = tuple(map(types.unliteral, given))
        if (taken := _as_taken(given)) not in self._compiled:
            self._compiled[taken] = compiler.compile_extra(
                context, _TARGET, self._function, taken, None, self._flags, {}, pipeline_class=PartCompiler
            )
        return typing.signature(self._compiled[taken].signature.return_type, *given)

    def get_call_signatures(self) -> tuple[list[Any], bool]:
        return [], True

    def get_impl_key(self, signature: Any) -> "Callee":
        return self

    def _call(self, context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        compiled = self._compiled[_as_taken(signature.args)]
        returned = context.data_model_manager[signature.return_type]
        if returned.contains_nrt_meminfo() and not context.enable_nrt:
            raise TypeError(f"a stage would never free the array that {self.name} returns")
        context.add_linking_libs([compiled.library])
        passed = [
            cgutils.alloca_once_value(builder, value) if isinstance(kind, types.BaseNamedTuple) else value
            for kind, value in zip(signature.args, values, strict=True)
        ]
        return context.call_internal(builder, compiled.fndesc, compiled.signature, passed)


register_model(Callee)(models.OpaqueModel)


def _as_taken(given: Sequence[Any]) -> tuple[Any, ...]:
    return tuple(_Lent(kind) if isinstance(kind, types.BaseNamedTuple) else kind for kind in given)


class _Lent(types.Type):
    """A named tuple passed by its address. Numba would pass each number of each of its arrays."""

    def __init__(self, whole: Any) -> None:
        super().__init__(f"lent {whole.instance_class.__name__}")
        self.whole = whole

    @property
    def key(self) -> Any:
        return self.whole

    @property
    def mangling_args(self) -> tuple[str, tuple[Any, ...]]:
        return "Lent", (self.whole,)


@register_model(_Lent)
class _LentModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lent: _Lent) -> None:
        super().__init__(manager, lent, manager.lookup(lent.whole).get_value_type().as_pointer())


@infer_getattr
class _LentField(AttributeTemplate):
    key = _Lent

    def generic_resolve(self, lent: _Lent, name: str) -> Any:  # type: ignore[override]
        return lent.whole[lent.whole.fields.index(name)] if name in lent.whole.fields else None


@lower_getattr_generic(_Lent)
def _load_field(context: Any, builder: Any, lent: _Lent, address: Any, name: str) -> Any:
    at = lent.whole.fields.index(name)
    value = builder.load(cgutils.gep_inbounds(builder, address, 0, at))
    if context.enable_nrt:
        context.nrt.incref(builder, lent.whole[at], value)
    return value
