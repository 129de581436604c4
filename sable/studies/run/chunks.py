"""The unit of work: one call of the solver, one task on a cluster and one part in a folder."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

from sable.arguments import whole_number
from sable.grid.network import Network

_ELEMENTS_IN_CHUNK = 2**21
_BYTES_PER_ELEMENT = 64


class Chunk(NamedTuple):
    rows: range
    """The scenarios' numbers, from 0."""
    inputs: Callable[[Network], dict[str, Any]]
    """Makes the keywords of `Solver.solve`, wherever the chunk is solved."""
    labels: list[str] | None = None

    @classmethod
    def of_arrays(
        cls, rows: range, arrays: dict[str, Any], labels: list[str] | None = None
    ) -> "Chunk":
        return cls(rows, partial(_as_given, arrays), labels)


def _as_given(arrays: dict[str, Any], _: Network) -> dict[str, Any]:
    return arrays


def split(count: int, size: int) -> Iterator[range]:
    return (range(first, min(first + size, count)) for first in range(0, count, size))


def chunk_size_for(net: Network, given: Any) -> int:
    """By default a power of two that depends on the grid alone, so a resumed run finds it again."""
    if given is not None:
        return whole_number("chunk_size", given, least=1)
    fitting = _ELEMENTS_IN_CHUNK // (net.n_bus + net.n_branch)
    return 1 << (min(max(fitting, 32), 8192).bit_length() - 1)


def chunk_bytes(net: Network, size: int) -> int:
    """Roughly what solving and writing one chunk takes."""
    return size * (net.n_bus + net.n_branch) * _BYTES_PER_ELEMENT
