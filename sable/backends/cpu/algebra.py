"""Mathematics on lanes: the algebra of 2x2 blocks, and sine and cosine.

The C library's sine and cosine would run one scenario at a time.
"""

import math
import operator
from functools import partial
from typing import Any

from numba.core import cgutils
from numba.extending import lower_builtin, type_callable
from numpy.polynomial import Chebyshev, Polynomial

from sable.backends.cpu.lanes import (
    FLAGS,
    Lanes,
    LanesType,
    common_type,
    intrinsic,
    join,
    larger,
    nearest_whole,
    split,
    vectors,
    where,
)
from sable.jit import inlined

# π in two pieces. The first has 30 bits, so its product with a count of half turns is exact.
_PI_HIGH = round(math.pi * 2**28) / 2**28
_PI_LOW = (math.pi - _PI_HIGH) + math.sin(math.pi)

_TERMS = 9

# Up to these angles, the terms that `turned` leaves out are below 1e-17: with its `later_terms`,
# and without.
SMALL_ANGLE = 0.09
TINY_ANGLE = 0.004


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
def plus_complex_product(total: Lanes, factor: Lanes, other: Lanes) -> Lanes:
    """total + factor·other for pairs that are complex numbers, in four fused multiply-adds."""
    (real, imag), (a, b), (c, d) = split(total), split(factor), split(other)
    return join((real + a * c - b * d, imag + a * d + b * c))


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


def _economised(first_power: int) -> tuple[float, ...]:
    """A series in x², lowest power first: Taylor's, cut by Chebyshev's economisation.

    On [-π/2, π/2], what it drops is below 1e-17.
    """
    kept = [(-1) ** k / math.factorial(2 * k + first_power) for k in range(_TERMS + 3)]
    while len(kept) > _TERMS:
        degree = len(kept) - 1
        ripple = Chebyshev.basis(degree, [0, (math.pi / 2) ** 2]).convert(kind=Polynomial).coef
        kept = (kept - kept[-1] / ripple[-1] * ripple)[:-1].tolist()
    return tuple(kept)


_COSINE, _SINE = _economised(0), _economised(1)


@inlined
def _polynomial(c: tuple[float, ...], x: Lanes) -> Lanes:
    """Estrin's scheme, in which few operations wait for others. Large terms are added last."""
    x2 = x * x
    low = (c[1] + c[2] * x) + (c[3] + c[4] * x) * x2
    high = (c[5] + c[6] * x) + (c[7] + c[8] * x) * x2
    return c[0] + (low + high * (x2 * x2)) * x


@inlined
def rectangular(angle: Lanes, magnitude: Lanes) -> tuple[Lanes, Lanes]:
    """e and f, for lanes or for plain numbers in a loop that LLVM can vectorise."""
    half_turns = nearest_whole(angle * (1 / math.pi))
    rest = (angle - half_turns * _PI_HIGH) - half_turns * _PI_LOW
    odd = abs(half_turns - 2 * nearest_whole(0.5 * half_turns))
    square = rest * rest
    signed = magnitude * (1 - 2 * odd)
    return signed * _polynomial(_COSINE, square), signed * rest * _polynomial(_SINE, square)


@inlined
def later_terms(angle: Lanes) -> tuple[Lanes, Lanes]:
    """What `turned` needs beyond TINY_ANGLE: the rest of the series for cosine and for sine."""
    x = angle * angle
    return x * (-1 / 720 + x * (1 / 40320)), x * (-1 / 5040 + x * (1 / 362880))


@inlined
def turned(
    e: Lanes, f: Lanes, angle: Lanes, growth: Lanes, later: tuple[Lanes, Lanes]
) -> tuple[Lanes, Lanes]:
    """(e + jf)(1 + growth)·exp(j angle) for an angle up to SMALL_ANGLE, at half the cost.

    Only the change is computed and then added, so that it rounds once.
    """
    x = angle * angle
    cosine_less_1 = x * (-1 / 2 + x * (1 / 24 + later[0]))
    sine = angle + angle * x * (-1 / 6 + x * (1 / 120 + later[1]))
    along, across = growth + cosine_less_1 + growth * cosine_less_1, sine + growth * sine
    return e + (e * along - f * across), f + (f * along + e * across)
