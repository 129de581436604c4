"""The last resort: one scenario at a time on the host, in FP64, with SuperLU's row pivoting."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from sable import physics
from sable.arrays import Array, Bools, Floats, Ints, to_host
from sable.backends.seam import Batch, Grid, Method, Point, Solution, select
from sable.branches import Circuit, Parameters, branch_admittances
from sable.libraries import mapped
from sable.sparse.ybus import entry_rows
from sable.status import DIVERGED, RUNNING, SINGULAR


@np.errstate(all="ignore")
def solve(grid: Grid, batch: Batch, method: Method) -> Solution:
    """As `Backend.solve`, with answers on the host."""
    out = Solution.empty(batch.size, grid.ybus.shape[0], len(grid.plant_bus))
    for row in range(batch.size):
        _newton(grid, batch, method, row, out)
    return out


@np.errstate(all="ignore")
def solve_linear(grid: Grid, point: Point, rhs: Array, transpose: bool) -> tuple[Floats, Bools]:
    """As `Backend.solve_linear`, with answers on the host."""
    x, solved = np.zeros(rhs.shape), np.zeros(len(rhs), bool)
    for row in range(len(rhs)):
        jacobian, free = jacobian_at(grid, point, row), _row(point.conditions.free, row)
        unknowns = np.flatnonzero(free)
        matrix = jacobian[unknowns][:, unknowns]
        found = _solve(matrix.T if transpose else matrix, _row(rhs, row)[:, free].T)
        if found is not None:
            x[row][:, free], solved[row] = found.T, True
    return x, solved


def jacobian_at(grid: Grid, point: Point, row: int) -> sp.csr_array:
    """One scenario's full Jacobian, with the pairs interleaved."""
    ybus, zip_load, _ = _conditions(grid, point, row)
    jacobian = _linearise(ybus, _row(point.va, row), _row(point.vm, row), zip_load)[1]
    if point.conditions.links is None:
        return jacobian
    source, held, power = (_row(part, row) for part in point.conditions.links)
    places = (2 * source[:, None] + np.arange(2)).ravel(), np.repeat(2 * held + 1, 2)
    linked = sp.csr_array((power.ravel(), places), jacobian.shape)
    return sp.csr_array(jacobian * (abs(linked).sum(axis=0) == 0) + linked)


def _row(array: Array, row: int) -> Array:
    return to_host(array[row if len(array) > 1 else 0])


def _conditions(grid: Grid, point: Point, row: int) -> tuple[sp.csr_array, Floats, Bools]:
    """One scenario's Ybus, voltage-dependent loads and free coordinates, on the host."""
    own = mapped(select(point.conditions, np.array([row])), to_host)
    ybus = grid.ybus
    if grid.circuit is not None and (own.outage is not None or own.parameters is not None):
        outage = np.arange(0) if own.outage is None else own.outage
        ybus = _scenario_ybus(grid.circuit, own.parameters, outage)
    zip_load = np.zeros((ybus.shape[0], 2, 2)) if own.zip_load is None else own.zip_load[0]
    return ybus, zip_load, own.free[0]


def _solve(matrix: sp.sparray, rhs: Floats) -> Floats | None:
    """None if the matrix is singular, or if the answer misses its right-hand side."""
    if not np.isfinite(matrix.data).all():
        return None
    try:
        x: Floats = splu(matrix.tocsc()).solve(rhs)
    except RuntimeError:
        return None
    allowed = physics.BAD_STEP_RESIDUAL * abs(rhs).max(axis=0, initial=0)
    return x if np.isfinite(x).all() and (abs(matrix @ x - rhs) <= allowed).all() else None


def _border(batch: Batch, row: int, equations: Bools) -> sp.csr_array:
    """∂F/∂κ, one column for each island. Switches on the reference buses' P equations."""
    n = len(equations)
    if batch.balance is None:
        return sp.csr_array((2 * n, 0))
    reference, weight = (_row(part, row) for part in batch.balance)
    supplied = np.flatnonzero(reference >= 0)
    references, island = np.unique(reference[supplied], return_inverse=True)
    equations[references, 0] = True
    return sp.csr_array((-weight[supplied], (2 * supplied, island)), (2 * n, len(references)))


def _newton(grid: Grid, batch: Batch, method: Method, row: int, out: Solution) -> None:
    plant = grid.plant_bus
    ybus, zip_load, free = _conditions(grid, batch.start, row)
    voltage = np.stack([_row(batch.start.va, row), _row(batch.start.vm, row)], axis=1)
    voltage[plant, 1] = np.where(free[plant, 1], voltage[plant, 1], _row(batch.set_point, row))
    demand = np.stack([_row(batch.pd, row), _row(batch.qd, row)], axis=1)
    demand[plant] -= np.stack([_row(batch.plant_p, row), _row(batch.plant_q, row)], axis=1)
    equations = free.copy()
    border = _border(batch, row, equations)
    kappa = np.zeros(border.shape[1])
    allowed = np.maximum(method.tol, grid._replace(ybus=ybus).rounding_floor())[:, None]

    steps, rises, norm = 0, 0, np.inf
    while True:
        power, jacobian = _linearise(ybus, voltage[:, 0], voltage[:, 1], zip_load)
        mismatch = (power + demand + (border @ kappa).reshape(-1, 2)) * equations
        before, norm = norm, abs(mismatch).max()
        rises += not norm < before
        solved = bool((abs(mismatch) <= allowed).all())
        status = physics.verdict(norm, solved, rises, steps, method.max_iter)
        if status != RUNNING:
            break
        matrix = sp.hstack([jacobian[:, np.flatnonzero(free)], border], format="csr")
        step = _solve(matrix[np.flatnonzero(equations)], mismatch[equations])
        if step is None:
            status = SINGULAR
            break
        voltage[free] -= step[: free.sum()]
        kappa -= step[free.sum() :]
        steps += 1
        if (voltage[:, 1] <= 0).any():
            status = DIVERGED
            break
    out.va[row], out.vm[row] = voltage.T
    out.extra_p[row], out.extra_q[row] = (power + demand)[plant].T
    out.status[row], out.iterations[row], out.mismatch[row] = status, steps, norm


@np.errstate(all="ignore")
def _scenario_ybus(circuit: Circuit, parameters: Parameters | None, outage: Ints) -> sp.csr_array:
    """One scenario's Ybus on the host, all NaN if a parameter is not usable. Ignores outage -1."""
    given: Any = circuit.completed(parameters)  # no None is left
    r, x, b, g, tap, tap_to, shift, closed, gs, bs = given
    closed = closed * circuit.closable * ~np.isin(np.arange(closed.shape[1]), outage)
    pairs = branch_admittances(circuit, given._replace(closed=closed))
    stamps: Floats = np.stack([real[0] + 1j * imag[0] for real, imag in pairs], axis=1)
    buses = np.arange(gs.shape[1])
    places = np.append(circuit.rows, buses), np.append(circuit.columns, buses)
    ybus = sp.csr_array((np.append(stamps, gs + 1j * bs), places), (len(buses), len(buses)))
    ybus.sum_duplicates()
    if not physics.is_usable(r, x, b, g, tap, tap_to, shift, closed).all():
        ybus.data[:] = np.nan
    return ybus


def _linearise(
    ybus: sp.csr_array, va: Floats, vm: Floats, zip_load: Floats
) -> tuple[Floats, sp.csr_array]:
    """S(V) plus the ZIP loads' excess, (n_bus, 2), and its Jacobian with the pairs interleaved."""
    i, j = entry_rows(ybus), ybus.indices
    e, f = vm * np.cos(va), vm * np.sin(va)
    terms = physics.power(e[i], f[i], *physics.current(ybus.data.real, ybus.data.imag, e[j], f[j]))
    p, q = (np.bincount(i, term, len(vm)) for term in terms)
    loads = zip_load[:, 0], zip_load[:, 1], vm[:, None]

    blocks = np.stack(physics.coupling_block(*terms), axis=1).reshape(-1, 2, 2)
    blocks[i == j] += np.stack(physics.own_block(p, q), axis=1).reshape(-1, 2, 2)
    blocks[i == j, :, 1] += physics.zip_slope(*loads)
    blocks[:, :, 1] /= vm[j, None]
    jacobian = sp.bsr_array((blocks, j, ybus.indptr), shape=(2 * len(vm), 2 * len(vm)))
    return np.stack([p, q], axis=1) + physics.zip_excess(*loads), jacobian.tocsr()
