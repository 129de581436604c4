"""The pattern of Ybus: where its entries lie, and which branches add up to each."""

from collections import deque
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from sable.arrays import Bools, Ints
from sable.branches import Circuit


def entry_rows(matrix: sp.csr_array) -> Ints:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def find_entries(matrix: sp.csr_array, rows: Ints, columns: Ints) -> Ints:
    """Where entries that are in the pattern lie in `matrix.data`."""
    width = np.int64(matrix.shape[1])
    return np.searchsorted(entry_rows(matrix) * width + matrix.indices, rows * width + columns)


def closable_pattern(ybus: sp.csr_array, circuit: Circuit) -> sp.csr_array | None:
    """Ybus with explicit zeros for the branches that a scenario could close, if it lacks any."""
    _, present = _in_pattern(ybus, circuit.rows, circuit.columns)
    missing = ~present & (circuit.closable[:, None] > 0)
    if not missing.any():
        return None
    return widened(ybus, circuit.rows[missing], circuit.columns[missing])


def widened(ybus: sp.csr_array, rows: Ints, columns: Ints) -> sp.csr_array:
    """Ybus with these entries in its pattern, as explicit zeros if they are new."""
    values = np.append(ybus.data, np.zeros(len(rows)))
    rows, columns = np.append(entry_rows(ybus), rows), np.append(ybus.indices, columns)
    wider = sp.csr_array((values, (rows, columns)), ybus.shape)
    wider.sum_duplicates()
    return wider


def linked_pattern(
    ybus: sp.csr_array, is_free: Bools, source: Ints, held: Ints
) -> tuple[sp.csr_array, sp.csr_array]:
    """Ybus with the entries of some `seam.Links`, and the `earlier` of its `plan_elimination`.

    A held bus comes after its sources, and after the buses on a way from each. That way leads only
    through buses whose magnitude `is_free`, as any other would stop the source's effect.
    """
    passes = is_free.copy()
    passes[source] = True
    ends = zip(source.tolist(), held.tolist(), strict=True)
    pairs = [(bus, last) for first, last in ends for bus in _way(ybus, passes, first, last)]
    places = np.array(pairs, np.int64).reshape(-1, 2).T
    earlier = sp.csr_array((np.ones(len(pairs)), tuple(places)), ybus.shape)
    return widened(ybus, np.append(source, held), np.append(held, source)), earlier


def _way(ybus: sp.csr_array, passes: Bools, first: int, last: int) -> list[int]:
    """The buses before `last` on a shortest way from `first`, if there is one, or else `first`."""
    ways, queue = {first: [first]}, deque([first])
    while queue and first != last:
        bus = queue.popleft()
        row = slice(ybus.indptr[bus], ybus.indptr[bus + 1])
        for other in ybus.indices[row][ybus.data[row] != 0].tolist():
            if other == last:
                return ways[bus]
            if other not in ways and passes[other]:
                ways[other] = [*ways[bus], other]
                queue.append(other)
    return [first] if first != last else []


class Wiring(NamedTuple):
    """Which stamps add up to which entries of a Ybus pattern. Stamp 4 k + j is branch k's j-th."""

    entry: Ints
    """(4 n_branch,): each stamp's entry. One outside the pattern is zero, and names a diagonal."""
    diagonal: Ints
    """(n_bus,): each bus's own entry, to which its shunt adds."""
    start: Ints
    """(nnz + 1,): entry e is the sum of `stamp[start[e] : start[e + 1]]`."""
    stamp: Ints


def wiring_of(ybus: sp.csr_array, circuit: Circuit, renumbered: Ints | None = None) -> Wiring:
    """`renumbered` (nnz,) gives each entry's number, if it is not its place in `ybus.data`."""
    number = np.arange(ybus.nnz) if renumbered is None else renumbered.astype(np.int64)
    entry, present = _in_pattern(ybus, circuit.rows.ravel(), circuit.columns.ravel())
    entry = number[entry]
    stamps, buses = np.flatnonzero(present), np.arange(ybus.shape[0])
    start = np.append(0, np.cumsum(np.bincount(entry[stamps], minlength=ybus.nnz)))
    by_entry = stamps[np.argsort(entry[stamps], kind="stable")]
    diagonal = number[find_entries(ybus, buses, buses)]
    entry = np.where(present, entry, diagonal[circuit.rows.ravel()])
    return Wiring(entry, diagonal, start, by_entry)


def _in_pattern(ybus: sp.csr_array, rows: Ints, columns: Ints) -> tuple[Ints, Bools]:
    entry = find_entries(ybus, rows, columns).clip(max=ybus.nnz - 1)
    return entry, (entry_rows(ybus)[entry] == rows) & (ybus.indices[entry] == columns)
