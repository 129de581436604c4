"""Storage for lanes: an array whose every row holds one value for each scenario of a tile.

In compiled code `tile[i]` is row i's lanes and `tile[i, part, lane]` is one number. Stores
broadcast and convert. Both honour NUMBA_BOUNDSCHECK.
"""

import functools
import operator
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    NativeValue,
    lower_builtin,
    make_attribute_wrapper,
    models,
    register_model,
    type_callable,
    unbox,
)

from sable.backends.cpu.lanes import Lanes, LanesType, intrinsic, join, vectors
from sable.jit import inlined
from sable.jit.calling import borrow_array

_CACHE_LINE = 64


class Tile:
    """`rows` rows of `parts` vectors of `width` numbers, zeroed and aligned to a cache line."""

    def __init__(self, dtype: Any, rows: int, parts: int, width: int) -> None:
        size = rows * parts * width * np.dtype(dtype).itemsize
        memory = np.zeros(size + _CACHE_LINE, np.uint8)
        skip = -memory.ctypes.data % _CACHE_LINE
        self.values = memory[skip : skip + size].view(dtype).reshape(rows, parts, width)
        self.rows = rows
        self._numba_type_ = _tile_type(dtype, width, parts)

    @classmethod
    def shared(cls, values: Any) -> "Tile":
        """A tile of width 1, whose (rows, parts) values broadcast to every lane."""
        tile = cls(values.dtype, len(values), values.shape[1], 1)
        tile.values[:, :, 0] = values
        return tile

    def __getitem__(self, index: Any) -> Any:
        return self.values[index]

    def __setitem__(self, index: Any, value: Any) -> None:
        self.values[index] = value

    def __reduce__(self) -> Any:
        raise TypeError("a copy of a Tile would not be aligned")


class TileType(types.Type):
    def __init__(self, row: LanesType) -> None:
        self.row = row
        super().__init__(f"Tile({row})")


@functools.cache
def _tile_type(dtype: Any, width: int, parts: int) -> TileType:
    return TileType(LanesType(numba.from_dtype(np.dtype(dtype)), width, parts))


@register_model(TileType)
class _TileModel(models.StructModel):
    def __init__(self, manager: Any, kind: TileType) -> None:
        members = [("address", types.CPointer(kind.row.dtype)), ("rows", types.intp)]
        super().__init__(manager, kind, members)


make_attribute_wrapper(TileType, "rows", "rows")


def _attribute(c: Any, owner: Any, name: str) -> Any:
    """As `object_getattr_string`, which makes the name anew and so takes several times as long."""
    pyobj, module = c.pyapi.pyobj, c.builder.module
    known = module.globals.get(f"interned_{name}")
    if known is None:
        known = cgutils.add_global_variable(module, pyobj, f"interned_{name}")
        known.linkage, known.initializer = "internal", pyobj(None)
    with cgutils.if_unlikely(c.builder, cgutils.is_null(c.builder, c.builder.load(known))):
        signature = ir.FunctionType(pyobj, [c.pyapi.cstring])
        intern = cgutils.get_or_insert_function(module, signature, "PyUnicode_InternFromString")
        text = c.context.insert_const_string(module, name)
        c.builder.store(c.builder.call(intern, [text]), known)
    return c.pyapi.object_getattr(owner, c.builder.load(known))


@unbox(TileType)
def _unbox(kind: TileType, tile: Any, c: Any) -> NativeValue:
    values = _attribute(c, tile, "values")
    array_type = types.Array(kind.row.dtype, 3, "C")
    array = c.context.make_array(array_type)(c.context, c.builder)
    borrow_array(c, values, array._getpointer())
    c.pyapi.decref(values)
    native = cgutils.create_struct_proxy(kind)(c.context, c.builder)
    native.address, native.rows = array.data, c.builder.extract_value(array.shape, 0)
    return NativeValue(native._getvalue())


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """The address of the first number that an index names."""
    kind, index_type = signature.args[:2]
    tile = cgutils.create_struct_proxy(kind)(context, builder, arguments[0])
    if isinstance(signature.args[1], types.BaseTuple):
        given = list(
            zip(cgutils.unpack_tuple(builder, arguments[1]), index_type.types, strict=True)
        )
    else:
        given = [(arguments[1], index_type)]
    intp = context.get_value_type(types.intp)
    offset = intp(0)
    for axis, size in enumerate((tile.rows, intp(kind.row.parts), intp(kind.row.width))):
        index = context.cast(builder, *given[axis], types.intp) if axis < len(given) else intp(0)
        if context.enable_boundscheck:
            cgutils.do_boundscheck(context, builder, index, size)
        offset = builder.add(builder.mul(offset, size), index)
    return builder.gep(tile.address, [offset], inbounds=True)


def _stored_vector(row: LanesType) -> ir.VectorType:
    return ir.VectorType(ir.IntType(8), row.width) if row.dtype == types.boolean else row.vector


def _part_pointers(builder: Any, first: Any, row: LanesType) -> list[Any]:
    first = builder.bitcast(first, _stored_vector(row).as_pointer())
    return [builder.gep(first, [ir.IntType(32)(part)]) for part in range(row.parts)]


@type_callable(operator.getitem)
def _type_getitem(_: Any) -> Any:
    def typer(tile: Any, index: Any) -> Any:
        if not isinstance(tile, TileType):
            return None
        return tile.row.dtype if isinstance(index, types.BaseTuple) else tile.row

    return typer


@type_callable(operator.setitem)
def _type_setitem(_: Any) -> Any:
    return lambda tile, index, value: types.none if isinstance(tile, TileType) else None


@lower_builtin(operator.getitem, TileType, types.Any)
def _getitem(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    row, pointer = signature.args[0].row, _pointer(context, builder, signature, arguments)
    if isinstance(signature.args[1], types.BaseTuple):
        return context.unpack_value(builder, row.dtype, pointer)
    parts = [builder.load(part, align=1) for part in _part_pointers(builder, pointer, row)]
    if row.dtype == types.boolean:
        parts = [builder.icmp_unsigned("!=", part, part.type(None)) for part in parts]
    return cgutils.pack_array(builder, parts)


@lower_builtin(operator.setitem, TileType, types.Any, types.Any)
def _setitem(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    row, pointer = signature.args[0].row, _pointer(context, builder, signature, arguments)
    if isinstance(signature.args[1], types.BaseTuple):
        value = context.cast(builder, arguments[2], signature.args[2], row.dtype)
        context.pack_value(builder, row.dtype, value, pointer)
    else:
        parts = vectors(context, builder, arguments[2], signature.args[2], row)
        for part, place in zip(parts, _part_pointers(builder, pointer, row), strict=True):
            stored = builder.zext(part, _stored_vector(row)) if row.dtype == types.boolean else part
            builder.store(stored, place, align=1)
    return context.get_dummy_value()


@intrinsic
def as_in(_: Any, tile: Any, value: Any) -> Any:
    """A value in a tile's precision and width."""
    result = tile.row.but(parts=getattr(value, "parts", 1))

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.pack_array(builder, vectors(context, builder, arguments[1], value, result))

    return result(tile, value), lower


@intrinsic
def zero_row(_: Any, tile: Any) -> Any:
    """Zeros in the shape of a tile's row."""
    return tile.row(tile), lambda context, *_: context.get_constant_null(tile.row)


@inlined
def zero_pair(precision: Tile) -> Lanes:
    """A pair of zeros in a tile's precision and width."""
    return join((as_in(precision, 0), as_in(precision, 0)))
