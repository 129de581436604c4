"""A Numba type that holds one number, pair or 2x2 block for each scenario of a tile.

Operators act lane by lane and part by part, `@` multiplies blocks, and plain numbers broadcast.
In arithmetic with lanes of numbers, a mask counts as 1 where it holds and 0 elsewhere.
Operators become LLVM vector instructions, which LLVM lowers to whatever the processor has.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import (
    lower_builtin,
    models,
    overload,
    register_model,
    type_callable,
)

Lanes: TypeAlias = Any
"""What compiled code sees of a `LanesType`."""

# Numba's annotation of `intrinsic` keeps the first parameter, which callers never pass.
intrinsic: Any = extending.intrinsic

# Fused multiply-add is the only liberty taken: NaN and infinity must survive.
FLAGS = ("contract",)


class LanesType(types.Type):
    """`parts` vectors of `width` numbers: 1 for a number, 2 for a pair, 4 for a block by rows."""

    def __init__(self, dtype: Any, width: int, parts: int = 1) -> None:
        self.dtype, self.width, self.parts = dtype, width, parts
        super().__init__(f"Lanes({dtype}, {width}, {parts})")

    def but(self, **changes: Any) -> "LanesType":
        same = {"dtype": self.dtype, "width": self.width, "parts": self.parts}
        return LanesType(**(same | changes))

    @property
    def vector(self) -> ir.VectorType:
        scalars = {types.float32: ir.FloatType(), types.float64: ir.DoubleType()}
        return ir.VectorType(scalars.get(self.dtype, ir.IntType(1)), self.width)


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LanesType) -> None:
        super().__init__(manager, kind, ir.ArrayType(kind.vector, kind.parts))


def vectors(context: Any, builder: Any, value: Any, have: Any, want: LanesType) -> list[Any]:
    """The LLVM vectors of a value, broadcast and converted to the type wanted."""
    if not isinstance(have, LanesType):
        scalar = context.cast(builder, value, have, want.dtype)
        have = want.but(width=1, parts=1)
        found = [builder.insert_element(have.vector(ir.Undefined), scalar, ir.IntType(32)(0))]
    else:
        found = cgutils.unpack_tuple(builder, value, have.parts)
    if have.dtype == types.boolean and want.dtype != types.boolean:
        numbers = have.but(dtype=want.dtype).vector
        found = [builder.select(mask, numbers(1.0), numbers(0.0)) for mask in found]
    elif have.dtype != want.dtype:
        convert = builder.fptrunc if want.dtype == types.float32 else builder.fpext
        found = [convert(vector, have.but(dtype=want.dtype).vector) for vector in found]
    if have.width != want.width:
        first_lane = ir.VectorType(ir.IntType(32), want.width)(None)
        found = [builder.shuffle_vector(vector, vector, first_lane) for vector in found]
    return list(found * (want.parts // have.parts))


def common_type(*operands: Any) -> LanesType | None:
    """The type that operands broadcast to, or None if they hold no lanes."""
    lanes = [operand for operand in operands if isinstance(operand, LanesType)]
    if not lanes:
        return None
    dtypes = {kind.dtype for kind in lanes}
    return LanesType(
        types.float64 if types.float64 in dtypes else lanes[0].dtype,
        max(kind.width for kind in lanes),
        max(kind.parts for kind in lanes),
    )


def _call_llvm(builder: Any, name: str, result: ir.Type, *arguments: Any) -> Any:
    kind = arguments[0].type
    suffix = f".v{kind.count}{kind.element.intrinsic_name}"
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, signature, name + suffix)
    return builder.call(function, arguments)


def _define(operation: Any, arity: int, emit: Callable[..., Any], gives_mask: bool = False) -> None:
    """Teach Numba a lane-by-lane operation."""

    def result(*operands: Any) -> LanesType | None:
        common = common_type(*operands) if len(operands) == arity else None
        return common.but(dtype=types.boolean) if common and gives_mask else common

    typer = (lambda a: result(a)) if arity == 1 else (lambda a, b: result(a, b))
    type_callable(operation)(lambda context: typer)

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        common: Any = common_type(*signature.args)
        operands = [
            vectors(context, builder, value, kind, common)
            for value, kind in zip(arguments, signature.args, strict=True)
        ]
        parts = [emit(builder, *part) for part in zip(*operands, strict=True)]
        return cgutils.pack_array(builder, parts)

    lower_builtin(operation, *[LanesType] * arity)(lower)
    if arity == 2:
        lower_builtin(operation, LanesType, types.Number)(lower)
        lower_builtin(operation, types.Number, LanesType)(lower)


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, *operands: getattr(builder, name)(*operands, flags=FLAGS)


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(sign, a, b)


def larger(a: Lanes, b: Lanes) -> Lanes:
    """The larger of two; `a` if either is NaN."""


def square_root(a: Lanes) -> Lanes:
    """The square root."""


def nearest_whole(a: Lanes) -> Lanes:
    """Round to the nearest whole number."""


@overload(nearest_whole, strict=False)
def _nearest_whole_number(a: Any) -> Any:
    return (lambda a: np.rint(a)) if isinstance(a, types.Float) else None


for _name in ("add", "sub", "mul", "truediv"):
    _emit = _arithmetic("f" + _name.removeprefix("true"))
    _define(getattr(operator, _name), 2, _emit)
    _define(getattr(operator, "i" + _name), 2, _emit)
for _name, _sign in (("lt", "<"), ("gt", ">"), ("le", "<="), ("eq", "=="), ("ne", "!=")):
    _define(getattr(operator, _name), 2, _comparison(_sign), gives_mask=True)
_define(operator.neg, 1, _arithmetic("fneg"))
_define(operator.and_, 2, lambda builder, a, b: builder.and_(a, b))
_define(operator.or_, 2, lambda builder, a, b: builder.or_(a, b))
_define(operator.invert, 1, lambda builder, a: builder.not_(a))
_define(abs, 1, lambda builder, a: _call_llvm(builder, "llvm.fabs", a.type, a))
_define(square_root, 1, lambda builder, a: _call_llvm(builder, "llvm.sqrt", a.type, a))
_define(nearest_whole, 1, lambda builder, a: _call_llvm(builder, "llvm.rint", a.type, a))
_define(larger, 2, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", b, a), b, a))


@intrinsic
def where(_: Any, mask: Any, chosen: Any, other: Any) -> Any:
    """`chosen` in the lanes where `mask` holds and `other` elsewhere, even if one is NaN."""
    values: Any = common_type(chosen, other)
    result = values.but(width=max(values.width, mask.width), parts=max(values.parts, mask.parts))

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wanted = result.but(dtype=types.boolean), result, result
        operands = map(vectors, [context] * 3, [builder] * 3, arguments, signature.args, wanted)
        parts = [builder.select(*part) for part in zip(*operands, strict=True)]
        return cgutils.pack_array(builder, parts)

    return result(mask, chosen, other), lower


@intrinsic
def join(_: Any, numbers: Any) -> Any:
    """Make a pair from a tuple of two lanes, or a block from four."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        parts = cgutils.unpack_tuple(builder, arguments[0])
        return cgutils.pack_array(builder, [builder.extract_value(part, 0) for part in parts])

    return numbers.dtype.but(parts=len(numbers))(numbers), lower


@intrinsic
def split(_: Any, whole: Any) -> Any:
    """The tuple of a pair's or block's parts."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        parts = cgutils.unpack_tuple(builder, arguments[0])
        return cgutils.pack_array(builder, [cgutils.pack_array(builder, [part]) for part in parts])

    return types.UniTuple(whole.but(parts=1), whole.parts)(whole), lower


@intrinsic
def lane(_: Any, number: Any, index: Any) -> Any:
    """One scenario's value."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(builder.extract_value(arguments[0], 0), arguments[1])

    return number.dtype(number, types.intp), lower


@intrinsic
def any_lane(_: Any, mask: Any) -> Any:
    """Whether a mask holds for some scenario."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = builder.extract_value(arguments[0], 0)
        return _call_llvm(builder, "llvm.vector.reduce.or", ir.IntType(1), vector)

    return types.boolean(mask), lower
