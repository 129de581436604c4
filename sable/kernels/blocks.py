"""2x2 blocks in one thread: their algebra, and how to read or write one in a single access.

A block is (a, b, c, d), row by row. Every constant is FP32, since one FP64 operand would turn a
whole FP32 expression into FP64.

A bus's pair, a task and a product are read like a block. Their arrays are flat and contiguous, and
are aligned to the bytes that are read at once, or to 16. An index counts pairs or quads, and is
taken as an unsigned 32-bit number.
"""

import math
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload, register_jitable

from sable.arrays import Array

Pair: TypeAlias = tuple[Any, Any]
Quad: TypeAlias = tuple[Any, Any, Any, Any]

_WIDEST_ACCESS_BYTES = 16


_ZERO, _ONE, _NAN = np.float32(0), np.float32(1), np.float32("nan")


@register_jitable
def product(left: Quad, right: Quad) -> Quad:
    a, b, c, d = left
    w, x, y, z = right
    return a * w + b * y, a * x + b * z, c * w + d * y, c * x + d * z


@register_jitable
def minus_product(total: Quad, left: Quad, right: Quad) -> Quad:
    """total - left @ right, in an order that makes every operation a fused multiply-add."""
    a, b, c, d = left
    w, x, y, z = right
    p, q, r, s = total
    return p - a * w - b * y, q - a * x - b * z, r - c * w - d * y, s - c * x - d * z


@register_jitable
def applied(block: Quad, transpose: bool, pair: Pair) -> Pair:
    """The block, or its transpose, times a pair."""
    (a, b, c, d), (first, second) = block, pair
    if transpose:
        b, c = c, b
    return a * first + b * second, c * first + d * second


@register_jitable
def checked_inverse(block: Quad, first: bool, second: bool) -> Quad:
    """Invert the free rows and columns, and give zero in the others, which masks the bus types.

    A pivot whose determinant is lost in rounding gives NaN, and so does every solve with it.
    """
    a, b, c, d = block
    a, d = (a if first else _ONE), (d if second else _ONE)
    b, c = (b, c) if first and second else (_ZERO, _ZERO)
    determinant, size = a * d - b * c, abs(a * d) + abs(b * c)
    usable = math.isfinite(size) and size + abs(determinant) > size
    scale = _ONE / determinant if usable else _NAN
    return (d if first else _ZERO) * scale, -b * scale, -c * scale, (a if second else _ZERO) * scale


def read_pair(array: Array, index: int) -> Pair:
    """`array[2 * index : 2 * index + 2]`"""
    first = 2 * int(index)
    return array[first], array[first + 1]


def read_quad(array: Array, index: int) -> Quad:
    """`array[4 * index : 4 * index + 4]`"""
    first = 4 * int(index)
    return array[first], array[first + 1], array[first + 2], array[first + 3]


def write(array: Array, index: int, values: Pair | Quad) -> None:
    """The reverse of `read_pair` or `read_quad`."""
    for k, value in enumerate(values):
        array[len(values) * int(index) + k] = value


def _place(context: Any, builder: Any, signature: Any, arguments: Any, count: int) -> Any:
    """The address of `count` numbers as one vector, and its alignment."""
    array, index = signature.args[:2]
    data = context.make_array(array)(context, builder, arguments[0]).data
    vector = ir.VectorType(context.get_data_type(array.dtype), count)
    unsigned = context.cast(builder, arguments[1], index, types.uint32)
    offset = builder.zext(unsigned, ir.IntType(64))
    address = builder.gep(builder.bitcast(data, vector.as_pointer()), [offset])
    return address, min(count * array.dtype.bitwidth // 8, _WIDEST_ACCESS_BYTES)


def _loader(count: int) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, alignment = _place(context, builder, signature, arguments, count)
        vector = builder.load(address, align=alignment)
        parts = [builder.extract_element(vector, ir.IntType(32)(k)) for k in range(count)]
        return context.make_tuple(builder, signature.return_type, parts)

    def load(_: Any, array: Any, index: Any) -> Any:
        return types.UniTuple(array.dtype, count)(array, index), lower

    return intrinsic(load)


_load_pair, _load_quad = _loader(2), _loader(4)


@intrinsic
def _store(_: Any, array: Any, index: Any, values: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, alignment = _place(context, builder, signature, arguments, values.count)
        vector = address.type.pointee(ir.Undefined)
        for k in range(values.count):
            part = builder.extract_value(arguments[2], k)
            vector = builder.insert_element(vector, part, ir.IntType(32)(k))
        builder.store(vector, address, align=alignment)
        return context.get_dummy_value()

    # No conversion is offered, so a stray FP64 operation on FP32 blocks fails to compile.
    fits = values.count in (2, 4) and values.dtype == array.dtype
    return (types.none(array, index, values), lower) if fits else None


@overload(read_pair, strict=False)
def _compiled_read_pair(array: Any, index: Any) -> Any:
    return lambda array, index: _load_pair(array, index)


@overload(read_quad, strict=False)
def _compiled_read_quad(array: Any, index: Any) -> Any:
    return lambda array, index: _load_quad(array, index)


@overload(write, strict=False)
def _compiled_write(array: Any, index: Any, values: Any) -> Any:
    return lambda array, index, values: _store(array, index, values)  # type: ignore[call-arg]
