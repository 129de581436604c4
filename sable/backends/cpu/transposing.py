"""Read and write four neighbouring columns of a batch-first array, with one row in each lane.

Moving one number at a time costs as much as a Newton step; these transpose in registers.
"""

from typing import Any

from llvmlite import ir
from numba import types

from sable.backends.cpu.lanes import LanesType, cgutils, intrinsic
from sable.jit import inlined

_FOUR = ir.VectorType(ir.DoubleType(), 4)


@inlined
def row_of(array: Any, scenario: int) -> int:
    """The row that holds a scenario, in an array that may have one row for all."""
    return scenario if len(array) > 1 else 0


def _row_in_lane(array: Any, scenario: Any, lane: int) -> int:
    return row_of(array, scenario[lane])


@intrinsic
def rows_in_lanes(_: Any, tile: Any, array: Any, scenario: Any) -> Any:
    """Each lane's row of a (1|B, n) array, as a tuple that a loop can keep in registers."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kinds, found = types.intp(array, scenario, types.intp), []
        for lane in range(tile.row.width):
            given = *arguments[1:], context.get_constant(types.intp, lane)
            found.append(context.compile_internal(builder, _row_in_lane, kinds, given))
        return cgutils.pack_array(builder, found)

    return types.UniTuple(types.intp, tile.row.width)(tile, array, scenario), lower


def _pointers(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    kind = signature.args[0]
    array = context.make_array(kind)(context, builder, arguments[0])
    column = context.cast(builder, arguments[2], signature.args[2], types.intp)
    pointers = []
    for row in cgutils.unpack_tuple(builder, arguments[1]):
        first, _ = (
            cgutils.get_item_pointer(
                context, builder, kind, array, [row, each], boundscheck=context.enable_boundscheck
            )
            for each in (column, builder.add(column, column.type(3)))
        )
        pointers.append(builder.bitcast(first, _FOUR.as_pointer()))
    return pointers


def _shuffle(builder: Any, a: Any, b: Any, order: Any) -> Any:
    order = list(order)
    return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), len(order))(order))


def _joined(builder: Any, parts: list[Any]) -> Any:
    if len(parts) == 1:
        return parts[0]
    a, b = (_joined(builder, half) for half in (parts[: len(parts) // 2], parts[len(parts) // 2 :]))
    return _shuffle(builder, a, b, range(2 * a.type.count))


def _transposed(builder: Any, vectors: list[Any]) -> list[Any]:
    """Transpose each 4x4 square that four vectors form, by swapping ever smaller corners."""
    vectors, width = list(vectors), vectors[0].type.count
    for span, upper in ((2, 0), (2, 1), (1, 0), (1, 2)):
        a, b = vectors[upper], vectors[upper + span]
        for side in (0, span):
            order = ((k & ~span) + side + bool(k & span) * width for k in range(width))
            vectors[upper + side] = _shuffle(builder, a, b, order)
    return vectors


def _is_contiguous_fp64(array: Any) -> bool:
    return bool(array.dtype == types.float64 and array.layout == "C")


@intrinsic
def read_four(_: Any, array: Any, rows: Any, column: Any) -> Any:
    """`array[rows, column]` and the next three columns, as four parts."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        runs = [builder.load(p, align=8) for p in _pointers(context, builder, signature, arguments)]
        joined = [_joined(builder, runs[k::4]) for k in range(4)]
        return cgutils.pack_array(builder, _transposed(builder, joined))

    parts = LanesType(types.float64, rows.count, 4)
    return (parts(array, rows, column), lower) if _is_contiguous_fp64(array) else None


@intrinsic
def write_four(_: Any, array: Any, rows: Any, column: Any, parts: Any) -> Any:
    """The reverse of `read_four`. Of lanes that name the same row, the first one counts."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        joined = _transposed(builder, cgutils.unpack_tuple(builder, arguments[3]))
        pointers = _pointers(context, builder, signature, arguments)
        for k in reversed(range(rows.count)):
            source, first = joined[k % 4], k - k % 4
            run = _shuffle(builder, source, source, range(first, first + 4))
            builder.store(run, pointers[k], align=8)
        return context.get_dummy_value()

    return (types.none(array, rows, column, parts), lower) if _is_contiguous_fp64(array) else None
