"""The algebra of 2x2 blocks, each lane on its own."""

import operator
from functools import partial
from typing import Any

from numba.extending import lower_builtin, type_callable

from sable.backends.cpu.lanes import (
    FLAGS,
    Lanes,
    LanesType,
    cgutils,
    common_type,
    intrinsic,
    join,
    larger,
    split,
    vectors,
    where,
)
from sable.jit import inlined


def _outer_products(context: Any, builder: Any, kinds: Any, arguments: Any) -> list[list[Any]]:
    """Each column of a block times the same row of a pair or block. Their sum is the product."""
    common: Any = common_type(*kinds)
    block, other = (
        vectors(context, builder, value, kind, common.but(parts=kind.parts))
        for value, kind in zip(arguments, kinds, strict=True)
    )
    n, times = len(other) // 2, partial(builder.fmul, flags=FLAGS)
    return [
        [times(block[2 * i + k], other[n * k + j]) for i in range(2) for j in range(n)]
        for k in range(2)
    ]


def _product_type(block: Any, other: Any) -> LanesType | None:
    common = common_type(block, other)
    return common and common.but(parts=other.parts)


type_callable(operator.matmul)(lambda context: _product_type)


@lower_builtin(operator.matmul, LanesType, LanesType)
def _product(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    terms = zip(*_outer_products(context, builder, signature.args, arguments), strict=True)
    return cgutils.pack_array(builder, [builder.fadd(*two, flags=FLAGS) for two in terms])


@intrinsic
def minus_product(_: Any, total: Any, block: Any, other: Any) -> Any:
    """total - block @ other, in an order that makes every operation a fused multiply-add."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left = cgutils.unpack_tuple(builder, arguments[0])
        for term in _outer_products(context, builder, (block, other), arguments[1:]):
            left = [builder.fsub(*two, flags=FLAGS) for two in zip(left, term, strict=True)]
        return cgutils.pack_array(builder, left)

    return (total(total, block, other), lower) if total == _product_type(block, other) else None


@inlined
def transposed(block: Lanes) -> Lanes:
    a, b, c, d = split(block)
    return join((a, c, b, d))


@inlined
def restricted_inverse(block: Lanes, free: Lanes) -> Lanes:
    """Invert the rows and columns that the pair `free` selects, and give zero in the others.

    As a pivot this keeps a fixed coordinate out of every update and solution, so bus types
    need no other masking.
    """
    first, second = split(free)
    both = first & second
    a, b, c, d = split(block)
    a, b, c, d = where(first, a, 1), where(both, b, 0), where(both, c, 0), where(second, d, 1)
    adjugate = join((where(first, d, 0), -b, -c, where(second, a, 0)))
    return adjugate * (1 / (a * d - b * c))


@inlined
def largest_part(pair: Lanes) -> Lanes:
    first, second = split(abs(pair))
    return larger(first, second)


@inlined
def stretched(pair: Lanes, factor: Lanes) -> Lanes:
    """Scale the second part only, to go between dVm and dVm/Vm."""
    first, second = split(pair)
    return join((first, second * factor))
