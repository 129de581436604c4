"""Random load scenarios in which scenario k depends only on the seed and k."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import register_jitable

from sable.arguments import real_number, whole_number
from sable.arrays import Array, Floats, namespace, on_device
from sable.errors import InputError
from sable.grid.network import Network, check_network
from sable.jit import as_argument, compiled

LOAD_RANGE = (0.9, 1.1)
"""The factor that all loads share, by default, in data sets and in `sable train`."""

# SplitMix64 (Steele, Lea and Flood, 2014): the hash of a counter that steps by the golden ratio.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MULTIPLIERS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


def sample_loads(
    net: Network,
    n: int,
    spread: float = 0.1,
    seed: int = 0,
    *,
    first: int = 0,
    load_range: tuple[float, float] = (1.0, 1.0),
) -> tuple[Floats, Floats]:
    """Scenarios `first` to `first + n - 1`, as pd and qd of shape (n, n_bus), per unit.

    Each bus's P and each bus's Q is multiplied by its own 1 + U[-spread, spread], and all of a
    scenario's loads by one factor that is drawn from `load_range`.
    """
    check_network("net", net)
    n, spread = whole_number("n", n, least=0), real_number("spread", spread, least=0)
    seed = whole_number("seed", seed, least=0, most=2**64 - 1)
    first = whole_number("first", first, least=0, most=2**62)
    low, high = ordered_pair("load_range", load_range, real_number, least=0)
    rows = range(first, first + n)
    pd = varied(net.pd, spread, seed, rows, stream=0)
    qd = varied(net.qd, spread, seed, rows, stream=1)
    if (low, high) != (1, 1):
        level = uniform(low, high, seed, rows, stream=2)[:, None]
        pd *= level
        qd *= level
    return pd, qd


def ordered_pair(name: str, pair: Any, number: Callable[..., Any], least: float) -> tuple[Any, Any]:
    """The ends of a range, each checked by `number`."""
    try:
        low, high = pair
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a pair (lowest, highest), not {pair!r}") from None
    low, high = number(name, low, least=least), number(name, high, least=least)
    if low > high:
        raise InputError(f"{name} must give its lowest value first, not {low} and then {high}")
    return low, high


def uniform(low: float, high: float, seed: int, rows: range, stream: int) -> Floats:
    """(len(rows),), from `low` up to `high`."""
    shares: Floats = varied(np.full(1, 0.5), 1, seed, rows, stream)[:, 0]
    return low + (high - low) * shares


def varied(base: Array, spread: float, seed: int, rows: range, stream: int) -> Array:
    """(len(rows), len(base)): each value times its own 1 + U[-spread, spread).

    Each quantity that is drawn has a `stream` of its own, so that it changes no other. If `base` is
    on a device, the same numbers are drawn there, to the last bit.
    """
    if on_device(base):
        return _varied_on_device(base, float(spread), seed, rows, stream)
    out = np.empty((len(rows), len(base)))
    _fill(out, as_argument(base), float(spread), np.uint64(seed), rows.start, stream)
    return out


def _varied_on_device(base: Array, spread: float, seed: int, rows: range, part: int) -> Array:
    """As `_fill`. Each operation is a kernel of its own, so no two are fused and rounded as one."""
    xp = namespace(base)
    with np.errstate(over="ignore"):
        stream = _hash(_hash(np.uint64(seed), np.uint64(0)), np.uint64(part))
    keys = _hash(stream, xp.arange(len(rows), dtype=np.uint64) + np.uint64(rows.start))
    bits = _hash(keys[:, None], xp.arange(len(base), dtype=np.uint64))
    uniform = (bits >> np.uint64(11)).astype(np.float64) * 2.0**-52 - 1.0
    return base * (1.0 + spread * uniform)


@register_jitable(forceinline=True)
def _hash(key: Array, counter: Array) -> Array:
    """Of unsigned 64-bit integers, or arrays of them."""
    z = (counter + np.uint64(1)) * _GOLDEN + key
    z = (z ^ (z >> np.uint64(30))) * _MULTIPLIERS[0]
    z = (z ^ (z >> np.uint64(27))) * _MULTIPLIERS[1]
    return z ^ (z >> np.uint64(31))


@compiled
def _fill(out: Floats, base: Floats, spread: float, seed: np.uint64, first: int, part: int) -> None:
    stream = _hash(_hash(seed, np.uint64(0)), np.uint64(part))
    for row in range(len(out)):
        key = _hash(stream, np.uint64(first + row))
        for bus in range(len(base)):
            uniform = np.int64(_hash(key, np.uint64(bus)) >> np.uint64(11)) * 2.0**-52 - 1.0
            out[row, bus] = base[bus] * (1.0 + spread * uniform)
