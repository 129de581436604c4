"""The algebra of 2x2 blocks in one thread. A block is (a, b, c, d), row by row.

Every constant is FP32, since one FP64 operand would turn a whole FP32 expression into FP64.
"""

import math

import numpy as np
from numba.extending import register_jitable

from sable.kernels.vectors import Pair, Quad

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
