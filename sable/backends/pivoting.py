"""The last resort: one scenario at a time on the host, in FP64, with SuperLU's row pivoting."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from sable import physics
from sable.arrays import Array, Bools, Floats, to_host
from sable.backends.seam import Batch, Grid, Method, Point, Solution, select
from sable.grid.circuit import Parameters, scenario_ybus
from sable.sparse.jacobian import linearise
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
        ybus, zip_load, free = _conditions(grid, point, row)
        jacobian = linearise(ybus, _row(point.va, row), _row(point.vm, row), zip_load)[1]
        unknowns = np.flatnonzero(free)
        matrix = jacobian[unknowns][:, unknowns]
        found = _solve(matrix.T if transpose else matrix, _row(rhs, row)[:, free].T)
        if found is not None:
            x[row][:, free], solved[row] = found.T, True
    return x, solved


def _row(array: Array, row: int) -> Array:
    return to_host(array[row if len(array) > 1 else 0])


def _conditions(grid: Grid, point: Point, row: int) -> tuple[sp.csr_array, Floats, Bools]:
    free, zip_load, outage, given = select(point.conditions, np.array([row]))
    ybus = grid.ybus
    if grid.circuit is not None and (outage is not None or given is not None):
        given = given and Parameters(*(None if each is None else to_host(each) for each in given))
        ybus = scenario_ybus(grid.circuit, given, np.arange(0) if outage is None else outage)
    loads = np.zeros((ybus.shape[0], 2, 2)) if zip_load is None else _row(zip_load, row)
    return ybus, loads, _row(free, row)


def _solve(matrix: sp.sparray, rhs: Floats) -> Floats | None:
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
        power, jacobian = linearise(ybus, voltage[:, 0], voltage[:, 1], zip_load)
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
