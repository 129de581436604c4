"""Random load scenarios in which scenario k depends only on the seed and k."""

import numpy as np

from sable.arguments import real_number, whole_number
from sable.arrays import Floats
from sable.errors import InputError
from sable.grid.network import Network
from sable.jit import as_argument, compiled, inlined

# SplitMix64 (Steele, Lea and Flood, 2014): the hash of a counter that steps by the golden ratio.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MULTIPLIERS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


def sample_loads(
    net: Network, n: int, spread: float = 0.1, seed: int = 0, *, first: int = 0
) -> tuple[Floats, Floats]:
    """Scenarios `first` to `first + n - 1`, as pd and qd of shape (n, n_bus), per unit.

    Each bus's P and each bus's Q is multiplied by its own 1 + U[-spread, spread].
    """
    if not isinstance(net, Network):
        raise InputError(f"net must come from sable.load, but is a {type(net).__name__}")
    n, spread = whole_number("n", n, least=0), real_number("spread", spread, least=0)
    seed = whole_number("seed", seed, least=0, most=2**64 - 1)
    first = whole_number("first", first, least=0, most=2**62)
    rows = range(first, first + n)
    pd = varied(net.pd, spread, seed, rows, stream=0)
    return pd, varied(net.qd, spread, seed, rows, stream=1)


def varied(base: Floats, spread: float, seed: int, rows: range, stream: int) -> Floats:
    """(len(rows), len(base)): each value times its own 1 + U[-spread, spread).

    Each quantity that is drawn has a `stream` of its own, so that it changes no other.
    """
    out = np.empty((len(rows), len(base)))
    _fill(out, as_argument(base), float(spread), np.uint64(seed), rows.start, stream)
    return out


@inlined
def _hash(key: np.uint64, counter: int) -> np.uint64:
    z = key + np.uint64(counter + 1) * _GOLDEN
    z = (z ^ (z >> np.uint64(30))) * _MULTIPLIERS[0]
    z = (z ^ (z >> np.uint64(27))) * _MULTIPLIERS[1]
    return z ^ (z >> np.uint64(31))


@compiled
def _fill(out: Floats, base: Floats, spread: float, seed: np.uint64, first: int, part: int) -> None:
    stream = _hash(_hash(seed, 0), part)
    for row in range(len(out)):
        key = _hash(stream, first + row)
        for bus in range(len(base)):
            uniform = np.int64(_hash(key, bus) >> np.uint64(11)) * 2.0**-52 - 1.0
            out[row, bus] = base[bus] * (1.0 + spread * uniform)
