"""Loops that are cheap on a GPU.

Numba's `range` counts in 64 bits, which a GPU does in two instructions, and divides to find its
length. Its values are signed too, so each use as an index is tested for being negative. The loops
here count in unsigned 32-bit integers, with one addition and one comparison for each turn.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import lower_builtin, models, register_jitable, register_model, type_callable


def every(first: int, end: int, stride: int) -> range:
    """`range(first, end, stride)`, for numbers from 0 to 2³¹."""
    return range(first, end, stride)


@register_jitable
def unsigned(index: int) -> int:
    """An index that is known not to be negative, so that its use is spared the test for that."""
    return np.uint32(index)  # type: ignore[return-value]


class _Every(types.SimpleIteratorType):
    """What `every` gives in compiled code."""

    def __init__(self) -> None:
        super().__init__("sable.every", types.uint32)


_EVERY = _Every()


@register_model(_Every)
class _Fields(models.StructModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        bounds = [(name, types.uint32) for name in ("first", "end", "stride")]
        counter = "counter", types.CPointer(types.uint32)
        super().__init__(manager, kind, [*bounds, counter])


@type_callable(every)
def _type_of_call(context: Any) -> Any:
    return lambda first, end, stride: _EVERY


@lower_builtin(every, types.Integer, types.Integer, types.Integer)
def _make(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    loop = context.make_helper(builder, _EVERY)
    loop.first, loop.end, loop.stride = (
        context.cast(builder, value, kind, types.uint32)
        for value, kind in zip(arguments, signature.args, strict=True)
    )
    return loop._getvalue()


@lower_builtin("getiter", _EVERY)
def _begin(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """The counter is made here, in the function that loops, so `every` can be returned."""
    loop = context.make_helper(builder, _EVERY, arguments[0])
    first = loop.first
    with builder.goto_entry_block():  # where LLVM turns it into a register
        counter = builder.alloca(first.type)
    builder.store(first, counter)
    loop.counter = counter
    return loop._getvalue()


@lower_builtin("iternext", _EVERY)
def _advance(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Gives the next value, and whether it is still within the loop."""
    loop = context.make_helper(builder, _EVERY, arguments[0])
    turn = context.make_helper(builder, signature.return_type)
    value = builder.load(loop.counter)
    turn.first, turn.second = value, builder.icmp_unsigned("<", value, loop.end)
    builder.store(builder.add(value, loop.stride), loop.counter)
    return turn._getvalue()
