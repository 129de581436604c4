"""Four neighbouring numbers in one memory access: a 2x2 block, a task or a product.

The arrays are flat and contiguous, and begin on a multiple of 16 bytes.
"""

from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload

from sable.arrays import Array

Quad: TypeAlias = tuple[Any, Any, Any, Any]

_ALIGNMENT = 16


def read_quad(array: Array, index: int) -> Quad:
    """`array[4 * index : 4 * index + 4]`"""
    first = 4 * int(index)
    return array[first], array[first + 1], array[first + 2], array[first + 3]


def write_quad(array: Array, index: int, quad: Quad) -> None:
    """`array[4 * index : 4 * index + 4] = quad`"""
    for k, value in enumerate(quad):
        array[4 * int(index) + k] = value


def _vector_at(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array, index = signature.args[:2]
    data = context.make_array(array)(context, builder, arguments[0]).data
    vectors = builder.bitcast(
        data, ir.VectorType(context.get_data_type(array.dtype), 4).as_pointer()
    )
    return builder.gep(vectors, [context.cast(builder, arguments[1], index, types.intp)])


@intrinsic
def _load(_: Any, array: Any, index: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = builder.load(_vector_at(context, builder, signature, arguments), align=_ALIGNMENT)
        parts = [builder.extract_element(vector, ir.IntType(32)(k)) for k in range(4)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(array.dtype, 4)(array, index), lower


@intrinsic
def _store(_: Any, array: Any, index: Any, quad: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = _vector_at(context, builder, signature, arguments)
        vector = place.type.pointee(ir.Undefined)
        for k in range(4):
            part = builder.extract_value(arguments[2], k)
            vector = builder.insert_element(vector, part, ir.IntType(32)(k))
        builder.store(vector, place, align=_ALIGNMENT)
        return context.get_dummy_value()

    # No conversion is offered, so a stray FP64 operation on FP32 blocks fails to compile.
    fits = quad.count == 4 and quad.dtype == array.dtype
    return (types.none(array, index, quad), lower) if fits else None


@overload(read_quad, strict=False)
def _compiled_read(array: Any, index: Any) -> Any:
    return lambda array, index: _load(array, index)  # type: ignore[call-arg]


@overload(write_quad, strict=False)
def _compiled_write(array: Any, index: Any, quad: Any) -> Any:
    return lambda array, index, quad: _store(array, index, quad)  # type: ignore[call-arg]
