"""The bus admittance matrix."""

import numpy as np
import scipy.sparse as sp

from sable.arrays import Ints
from sable.grid.columns import read_only
from sable.grid.tables import Branches, Buses, BusKind


def stamp_positions(branches: Branches) -> tuple[Ints, Ints]:
    """The Ybus row and column of each branch's four admittances, both (n_branch, 4)."""
    f, t = branches.from_bus, branches.to_bus
    return np.stack([f, f, t, t], axis=1), np.stack([f, t, f, t], axis=1)


def bus_admittance(buses: Buses, branches: Branches) -> sp.csr_array:
    """Ybus with sorted indices, a symmetric pattern and every diagonal entry, even if zero."""
    diagonal = np.arange(len(buses.id))
    rows, columns = stamp_positions(branches)
    shunt = np.where(buses.kind == BusKind.ISOLATED, 0j, buses.shunt)
    ybus = sp.csr_array(
        (
            np.append(branches.admittance[branches.on], shunt),
            (np.append(rows[branches.on], diagonal), np.append(columns[branches.on], diagonal)),
        ),
        shape=(len(diagonal), len(diagonal)),
    )
    ybus.sum_duplicates()
    for array in (ybus.data, ybus.indices, ybus.indptr):
        read_only(array)
    return ybus


def entry_rows(matrix: sp.csr_array) -> Ints:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def find_entries(matrix: sp.csr_array, rows: Ints, columns: Ints) -> Ints:
    """Where entries that are in the pattern lie in `matrix.data`."""
    width = np.int64(matrix.shape[1])
    return np.searchsorted(entry_rows(matrix) * width + matrix.indices, rows * width + columns)
