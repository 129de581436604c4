"""Move scenarios between batch-first arrays in file order and tiles in elimination order.

Moving one number at a time would cost as much as a Newton step. So four neighbouring columns are
read or written at once, and transposed in registers.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from sable.arrays import Floats, Ints
from sable.backends.cpu.jobs import PointArrays
from sable.backends.cpu.lanes import LanesType, intrinsic, join, split
from sable.backends.cpu.links import load_links
from sable.backends.cpu.tiles import Tile, as_in
from sable.backends.cpu.workspace import CpuModel, Workspace
from sable.jit import call_at, inlined, subroutine

# This many buses are moved at a time, so that their rows stay in the first-level cache.
_RUN = 64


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


@subroutine
def assign_lanes(scenario: Ints, rows: Ints, first: int) -> int:
    """Put the next rows into the lanes, and return how many there are."""
    used = min(len(scenario), len(rows) - first)
    for lane in range(len(scenario)):
        scenario[lane] = rows[first + lane if lane < used else first]
    return used


@subroutine
def load_pairs(tile: Tile, position: Ints, first: Floats, second: Floats, scenario: Ints) -> None:
    """Fill a tile of pairs from two (1|B, n) arrays."""
    n = len(position)
    if len(first) == 1 and len(second) == 1:
        for bus in range(n):
            tile[position[bus]] = join((as_in(tile, first[0, bus]), as_in(tile, second[0, bus])))
        return
    rows, others = rows_in_lanes(tile, first, scenario), rows_in_lanes(tile, second, scenario)
    for bus in range(0, n - 3, 4):
        a, b = split(read_four(first, rows, bus)), split(read_four(second, others, bus))
        for k in range(4):
            tile[position[bus + k]] = join((a[k], b[k]))
    for bus in range(n - n % 4, n):
        for lane in range(len(rows)):
            tile[position[bus], 0, lane] = first[rows[lane], bus]
            tile[position[bus], 1, lane] = second[others[lane], bus]


@subroutine
def store_pairs(tile: Tile, position: Ints, first: Floats, second: Floats, scenario: Ints) -> None:
    """Write a tile of pairs to two (B, n) arrays. Spare lanes are overwritten by the first."""
    n, rows = len(position), rows_in_lanes(tile, first, scenario)
    for bus in range(0, n - 3, 4):
        a, b = split(tile[position[bus]]), split(tile[position[bus + 1]])
        c, d = split(tile[position[bus + 2]]), split(tile[position[bus + 3]])
        write_four(first, rows, bus, join((a[0], b[0], c[0], d[0])))
        write_four(second, rows, bus, join((a[1], b[1], c[1], d[1])))
    for bus in range(n - n % 4, n):
        for lane in range(len(rows) - 1, -1, -1):
            first[rows[lane], bus] = tile[position[bus], 0, lane]
            second[rows[lane], bus] = tile[position[bus], 1, lane]


@subroutine
def load_vector(tile: Tile, position: Ints, values: Floats, scenario: Ints) -> None:
    """Fill a tile of pairs from a (1|B, 2n) array."""
    n, rows = len(position), rows_in_lanes(tile, values, scenario)
    for bus in range(0, n - 1, 2):
        a, b, c, d = split(read_four(values, rows, 2 * bus))
        tile[position[bus]], tile[position[bus + 1]] = join((a, b)), join((c, d))
    for lane in range(len(rows) * (n % 2)):
        tile[position[n - 1], 0, lane] = values[rows[lane], 2 * n - 2]
        tile[position[n - 1], 1, lane] = values[rows[lane], 2 * n - 1]


@subroutine
def store_vector(tile: Tile, position: Ints, values: Floats, scenario: Ints) -> None:
    """Write a tile of pairs to a (B, 2n) array."""
    n, rows = len(position), rows_in_lanes(tile, values, scenario)
    for bus in range(0, n - 1, 2):
        (a, b), (c, d) = split(tile[position[bus]]), split(tile[position[bus + 1]])
        write_four(values, rows, 2 * bus, join((a, b, c, d)))
    for lane in range(len(rows) * (n % 2) - 1, -1, -1):
        values[rows[lane], 2 * n - 2] = tile[position[n - 1], 0, lane]
        values[rows[lane], 2 * n - 1] = tile[position[n - 1], 1, lane]


@subroutine
def load_interleaved(tile: Tile, position: Ints, values: Any, scenario: Ints) -> None:
    """Fill a tile from a (1|B, n · parts) array."""
    n = len(position)
    parts = len(split(tile[0]))
    for run in range(0, n, _RUN):
        for lane in range(len(scenario)):
            row = row_of(values, scenario[lane])
            for bus in range(np.uint32(run), np.uint32(min(run + _RUN, n))):
                for part in range(parts):
                    tile[position[bus], part, lane] = values[row, parts * bus + part]


@inlined
def _load_free(tile: Tile, position: Ints, free: Any, scenario: Ints) -> None:
    """Scenarios differ in few bus types, so all lanes get the first one's, and then their own."""
    usual = free[row_of(free, scenario[0])]
    for bus in range(len(position)):
        tile[position[bus]] = join((as_in(tile, usual[2 * bus]), as_in(tile, usual[2 * bus + 1])))
    for lane in range(1, len(scenario) if len(free) > 1 else 0):
        own = free[scenario[lane]]
        for run in range(0, len(own), _RUN):
            places, differs = range(np.uint64(run), np.uint64(min(run + _RUN, len(own)))), False
            for k in places:
                differs |= own[k] != usual[k]
            if differs:
                for k in places:
                    tile[position[k >> np.uint64(1)], k & np.uint64(1), lane] = own[k]


@subroutine
def load_point(model: CpuModel, work: Workspace, arrays: PointArrays) -> None:
    """Load all of a point but its rectangular voltages."""
    position, point, scenario = model.plan.position, work.point, work.scenario
    load_pairs(point.polar, position, arrays.va, arrays.vm, scenario)
    _load_free(point.free, position, arrays.free, scenario)
    if point.zip_load.rows:
        load_interleaved(point.zip_load, position, arrays.zip_load, scenario)
    if arrays.links.size:
        load_links(model, point, arrays.links, scenario)
    if point.floor.rows:
        call_at(work.features.load_changes, model, point, arrays.changes, scenario)
