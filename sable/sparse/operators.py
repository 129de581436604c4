"""The paper's patterns: the base Jacobian, the operators taken from it, and their embedding.

In the *base Jacobian* the rows are [P; Q] and the columns [pg; qg; Vm; θ]. Its values are stored
block by block, each voltage block in the order of `ybus.data`, so that neighbouring threads write
neighbouring values. The two constant generator blocks come last.

A *coordinate* is a place in a flattened (n_bus, 2) vector: 2·bus for θ or P, 2·bus + 1 for Vm or Q.

An *operator* is a selection of the base Jacobian, with the position map that refreshes it. Its rows
are P equations, then Q; its columns are angles, then magnitudes. That puts ∂P/∂θ and ∂Q/∂Vm on the
diagonal of J1, so cuDSS needs no matching. It also gives J1 and J1ᵀ one pattern, so one analysis
serves both.

The *embedding* repeats one scenario's pattern along the diagonal of one matrix, whose values are
a C-contiguous (batch, n_entries) array, flattened.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sable.arrays import Array, Bools, Ints
from sable.sparse.ybus import entry_rows

# The voltage blocks, in the order in which `physics.coupling_block` returns them.
P_ANGLE, P_MAGNITUDE, Q_ANGLE, Q_MAGNITUDE = range(4)

# The mismatch is calculated minus specified, so it falls as generation rises.
GENERATOR_ENTRY = -1.0


class Template(NamedTuple):
    """A pattern in coordinate (COO) form."""

    shape: tuple[int, int]
    row: Ints
    """(n_entries,)"""
    column: Ints
    """(n_entries,)"""
    equation: Ints
    """(n_voltage_entries,): the coordinate of each entry's row, in the voltage blocks."""
    unknown: Ints
    """(n_voltage_entries,): the coordinate of its column."""


def base_template(ybus: sp.csr_array, plant_bus: Ints) -> Template:
    """The pattern of ∂F/∂(pg, qg, Vm, θ), with a pg and a qg for each bus in `plant_bus`."""
    n_bus, n_plant = ybus.shape[0], len(plant_bus)
    i, j = entry_rows(ybus).astype(np.int64), ybus.indices.astype(np.int64)
    magnitude = 2 * n_plant + j
    angle = n_bus + magnitude
    return Template(
        shape=(2 * n_bus, 2 * n_plant + 2 * n_bus),
        row=np.concatenate([i, i, n_bus + i, n_bus + i, plant_bus, n_bus + plant_bus]),
        column=np.concatenate([angle, magnitude, angle, magnitude, np.arange(2 * n_plant)]),
        equation=np.concatenate([2 * i, 2 * i, 2 * i + 1, 2 * i + 1]),
        unknown=np.concatenate([2 * j, 2 * j + 1, 2 * j, 2 * j + 1]),
    )


class Csr(NamedTuple):
    """A pattern in compressed sparse row form."""

    indptr: Array
    indices: Array


def index_type(largest: int) -> type[np.signedinteger[Any]]:
    """The narrowest type that cuDSS takes for indices up to `largest`."""
    return np.int32 if largest <= np.iinfo(np.int32).max else np.int64


def embed_coo(template: Template, batch: int) -> tuple[Ints, Ints]:
    """The row and the column of each entry of `batch` blocks."""
    height, width = template.shape
    dtype = index_type(batch * max(height, width))
    return _tile(template.row, height, batch, dtype), _tile(template.column, width, batch, dtype)


def embed_csr(block: Csr, width: int, batch: int) -> Csr:
    """`batch` blocks, each `width` columns wide. Offsets and indices share one type."""
    n_entries = len(block.indices)
    dtype = index_type(batch * max(n_entries, width))
    starts = _tile(block.indptr[:-1], n_entries, batch, dtype)
    indptr = np.append(starts, dtype(batch * n_entries))
    return Csr(indptr, _tile(block.indices, width, batch, dtype))


def _tile(indices: Ints, offset: int, batch: int, dtype: type[np.signedinteger[Any]]) -> Ints:
    offsets = np.arange(batch, dtype=dtype)[:, None] * dtype(offset)
    return np.ravel(offsets + indices.astype(dtype))


class Operator(NamedTuple):
    """One scenario's block of a selection, or of its transpose."""

    pattern: Csr
    position: Array
    """(n_voltage_entries,): where each base value goes among the operator's, or -1."""
    rows: Array
    """The coordinate of each row."""
    columns: Array
    """The coordinate of each column."""


def extract(template: Template, equations: Bools, unknowns: Bools, *, transpose: bool) -> Operator:
    """The operator of the chosen equations and unknowns, both (n_bus, 2) masks."""
    rows, columns = _coordinates(equations), _coordinates(unknowns)
    row = slots(rows, equations.size)[template.equation]
    column = slots(columns, unknowns.size)[template.unknown]
    if transpose:
        rows, columns, row, column = columns, rows, column, row

    kept = np.flatnonzero((row >= 0) & (column >= 0))
    kept = kept[np.lexsort((column[kept], row[kept]))]
    indptr = np.searchsorted(row[kept], np.arange(len(rows) + 1))
    dtype = index_type(len(row))
    return Operator(
        Csr(indptr.astype(dtype), column[kept].astype(dtype)), slots(kept, len(row)), rows, columns
    )


def j1(template: Template, free: Bools, *, transpose: bool = False) -> Operator:
    """Newton's matrix: the equations that it solves, by the unknowns that it finds."""
    return extract(template, free, free, transpose=transpose)


def j2_transposed(template: Template, free: Bools) -> Operator:
    """The equations that give slack P and generator Q, by every voltage."""
    return extract(template, ~free, np.ones_like(free), transpose=True)


def j3_transposed(template: Template, free: Bools) -> Operator:
    """Newton's equations, by the voltage set points."""
    return extract(template, free, _set_points(free), transpose=True)


def rest_transposed(template: Template, free: Bools) -> Operator:
    """What J2 and J3 leave of the voltage blocks: J1, and its rows by the reference angles."""
    return extract(template, free, ~_set_points(free), transpose=True)


def slots(chosen: Ints, size: int) -> Ints:
    """For each of `size` places, where it stands in `chosen`, or -1."""
    found = np.full(size, -1, dtype=index_type(size))
    found[chosen] = np.arange(len(chosen))
    return found


def _coordinates(mask: Bools) -> Ints:
    side, bus = np.nonzero(mask.T)
    return (2 * bus + side).astype(index_type(mask.size))


def _set_points(free: Bools) -> Bools:
    return np.asarray(~free & [False, True])
