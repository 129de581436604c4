"""The algebra of pairs that `cpu/algebra.py` lacks, and the exponential."""

import math

from sable.backends.cpu.lanes import Lanes, join, larger, split
from sable.jit import inlined

_HALVINGS = 5
_SERIES = tuple(1 / math.factorial(power) for power in range(8, 0, -1))


@inlined
def dot(first: Lanes, second: Lanes) -> Lanes:
    a, b = split(first * second)
    return a + b


@inlined
def outer(first: Lanes, second: Lanes) -> Lanes:
    a, b = split(first)
    c, d = split(second)
    return join((a * c, a * d, b * c, b * d))


@inlined
def diagonal(pair: Lanes) -> Lanes:
    a, d = split(pair)
    return join((a, 0 * a, 0 * a, d))


@inlined
def smaller(first: Lanes, second: Lanes) -> Lanes:
    """The smaller of two; `first` if either is NaN."""
    return -larger(-first, -second)


@inlined
def exponential(x: Lanes) -> Lanes:
    """exp(x), to rounding for |x| up to 2. It squares 1 + `rest`, and adds the 1 only last."""
    small = x * 0.5**_HALVINGS
    rest = small * _SERIES[0]
    for k in range(1, len(_SERIES)):
        rest = (rest + _SERIES[k]) * small
    for _ in range(_HALVINGS):
        rest *= 2 + rest
    return 1 + rest
