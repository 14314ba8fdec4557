"""Moves bytes for kernels that write text, where a loop would take them one at a time. Nothing is checked."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from streamrul.arrays import Array


def copy_bytes(out: Array, at: int, source: Array, start: int, stop: int) -> int:
    """Returns the position after the copy."""
    out[at : at + stop - start] = source[start:stop]
    return at + stop - start


def put_word(out: Array, at: int, word: np.uint64) -> None:
    """Eight bytes, the lowest first."""
    out[at : at + 8] = np.array([word], "<u8").view(np.uint8)


@type_callable(copy_bytes)
def _type_copy(context: Any) -> Any:
    return lambda out, at, source, start, stop: types.intp(out, types.intp, source, types.intp, types.intp)


@type_callable(put_word)
def _type_put(context: Any) -> Any:
    return lambda out, at, word: types.none(out, types.intp, types.uint64)


def _address(context: Any, builder: Any, kind: Any, array: Any, at: Any) -> Any:
    assert (kind.dtype, kind.ndim, kind.layout) == (types.uint8, 1, "C")
    return builder.gep(context.make_array(kind)(context, builder, array).data, [at])


@lower_builtin(copy_bytes, types.Array, types.intp, types.Array, types.intp, types.intp)
def _lower_copy(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
    out, at, source, start, stop = values
    target = _address(context, builder, signature.args[0], out, at)
    size = builder.sub(stop, start)
    cgutils.raw_memcpy(builder, target, _address(context, builder, signature.args[2], source, start), size, 1)
    return builder.add(at, size)


@lower_builtin(put_word, types.Array, types.intp, types.uint64)
def _lower_put(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
    out, at, word = values
    target = _address(context, builder, signature.args[0], out, at)
    builder.store(word, builder.bitcast(target, word.type.as_pointer()), align=1)
    return context.get_dummy_value()
