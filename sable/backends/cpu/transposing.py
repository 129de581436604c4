"""Read and write two neighbouring columns of a batch-first array, with one row in each lane.

Moving one number at a time costs as much as a Newton step; these transpose in registers.
"""

from typing import Any

from llvmlite import ir
from numba import types

from sable.backends.cpu.lanes import LanesType, cgutils, intrinsic
from sable.jit import inlined

_TWO = ir.VectorType(ir.DoubleType(), 2)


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
            for each in (column, builder.add(column, column.type(1)))
        )
        pointers.append(builder.bitcast(first, _TWO.as_pointer()))
    return pointers


def _shuffle(builder: Any, a: Any, b: Any, order: Any) -> Any:
    order = list(order)
    return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), len(order))(order))


def _joined(builder: Any, parts: list[Any]) -> Any:
    if len(parts) == 1:
        return parts[0]
    a, b = (_joined(builder, half) for half in (parts[: len(parts) // 2], parts[len(parts) // 2 :]))
    return _shuffle(builder, a, b, range(2 * a.type.count))


def _transposed(builder: Any, a: Any, b: Any) -> list[Any]:
    """Transpose each 2x2 square that two vectors form, one above the other."""
    width = a.type.count
    orders = ([k - k % 2 + side + k % 2 * width for k in range(width)] for side in (0, 1))
    return [_shuffle(builder, a, b, order) for order in orders]


def _is_contiguous_fp64(array: Any) -> bool:
    return bool(array.dtype == types.float64 and array.layout == "C")


@intrinsic
def read_two(_: Any, array: Any, rows: Any, column: Any) -> Any:
    """The pair `array[rows, column]`, `array[rows, column + 1]`."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        twos = [builder.load(p, align=8) for p in _pointers(context, builder, signature, arguments)]
        even, odd = _joined(builder, twos[::2]), _joined(builder, twos[1::2])
        return cgutils.pack_array(builder, _transposed(builder, even, odd))

    pair = LanesType(types.float64, rows.count, 2)
    return (pair(array, rows, column), lower) if _is_contiguous_fp64(array) else None


@intrinsic
def write_two(_: Any, array: Any, rows: Any, column: Any, pair: Any) -> Any:
    """The reverse of `read_two`. Of lanes that name the same row, the first one counts."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        by_parity = _transposed(builder, *cgutils.unpack_tuple(builder, arguments[3]))
        pointers = _pointers(context, builder, signature, arguments)
        for k in reversed(range(rows.count)):
            source, first = by_parity[k % 2], k - k % 2
            builder.store(
                _shuffle(builder, source, source, (first, first + 1)), pointers[k], align=8
            )
        return context.get_dummy_value()

    return (types.none(array, rows, column, pair), lower) if _is_contiguous_fp64(array) else None
