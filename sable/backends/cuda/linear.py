"""Solves and products with the Jacobian at a point: the paper's backward pass."""

from collections.abc import Callable
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from sable import kernels
from sable.arrays import Array, Bools, to_host
from sable.backends.cuda.constants import Constants, OperatorName
from sable.backends.cuda.jacobian import BaseJacobian
from sable.backends.cuda.solvers import Pace, SystemKind, SystemSolver
from sable.backends.seam import Conditions, Point
from sable.kernels import bind
from sable.physics import BAD_STEP_RESIDUAL, LINEAR_TOLERANCE, MOST_REFINEMENTS
from sable.sparse.operators import P_ANGLE, Operator
from sable.sparse.ybus import entry_rows
from sable.status import RUNNING

# Together these hold each entry of the four voltage blocks once.
_TRANSPOSED_PARTS: tuple[OperatorName, ...] = ("J2ᵀ", "J3ᵀ", "restᵀ")

# About as many vectors are alive at once for each right-hand side, counting CuPy's temporaries.
_VECTORS_FOR_A_SIDE = 9


def scenario_bytes(constants: Constants, count: int) -> int:
    """What a scenario with `count` right-hand sides needs beyond the memory of a plain solve."""
    fp64_operator, vector = 32 * constants.nnz, 16 * constants.n_bus
    return fp64_operator + count * _VECTORS_FOR_A_SIDE * vector


def solve_linear(
    constants: Constants,
    solver: SystemSolver,
    kind: SystemKind,
    jacobian: BaseJacobian,
    rhs: Array,
    *,
    transpose: bool,
    refinement: Pace | None,
) -> tuple[Array, Bools]:
    """`Backend.solve_linear` for a batch that fits the device. It refines if given a pace."""
    xp, size = constants.device.xp, len(rhs)
    operator = constants.operator("J1ᵀ" if transpose else "J1", kind.wide)
    with jacobian.with_firm_pivots(kind.precision):
        inverse = solver.inverse(kind, jacobian, operator, transpose)

    flat = constants.device.upload(rhs).reshape(size, -1, 2 * constants.n_bus)
    free = xp.take(jacobian.activity.free, operator.rows, axis=1)[:, None]
    wanted = xp.where(free, xp.take(flat, operator.rows, axis=2), 0.0)
    found = _apply_factors(constants, inverse, wanted)
    if refinement is None:
        good = to_host(xp.isfinite(found).all(axis=(1, 2)) & ~jacobian.activity.broken)
    else:
        good = _refine(constants, inverse, jacobian, operator, wanted, found, refinement)

    answer = xp.zeros(flat.shape)
    answer[:, :, operator.columns] = xp.where(free, found, 0.0)
    return answer.reshape(rhs.shape), good


class RealSystem(NamedTuple):
    """A real matrix, posed as a Jacobian that has only ∂P/∂θ and no free magnitude."""

    point: Point
    base: Array


def real_system(constants: Constants, matrix: sp.csr_array, free: Bools) -> RealSystem:
    xp, ybus, n_bus = constants.device.xp, constants.grid.ybus, constants.n_bus
    base = xp.zeros((4, constants.nnz))
    base[P_ANGLE] = constants.device.upload(matrix[entry_rows(ybus), ybus.indices])
    conditions = Conditions(np.stack([free, np.zeros_like(free)], axis=-1)[None])
    point = Point(xp.zeros((1, n_bus)), xp.ones((1, n_bus)), conditions)
    return RealSystem(point, base.ravel())


def solve_real(
    constants: Constants, solver: SystemSolver, kind: SystemKind, system: RealSystem, rhs: Array
) -> Array:
    """For (B, n_bus) right-hand sides. The host does not wait for the answers."""
    xp, operator = constants.device.xp, constants.operator("J1", kind.wide)
    jacobian = BaseJacobian(constants, system.point, xp.full(len(rhs), RUNNING, np.int8))
    jacobian.base[...] = system.base
    inverse = solver.inverse(kind, jacobian, operator, False)
    free = xp.take(jacobian.activity.free, operator.rows, axis=1)
    wanted = xp.where(free, xp.take(constants.device.upload(rhs), operator.rows // 2, axis=1), 0.0)
    answer = xp.zeros((len(rhs), 2 * constants.n_bus))
    answer[:, operator.columns] = _apply_factors(constants, inverse, wanted[:, None])[:, 0]
    return answer[:, ::2]


def multiply(
    constants: Constants, jacobian: BaseJacobian, vectors: Array, *, transpose: bool
) -> Array:
    """`Backend.multiply` for a batch that fits. Where J is not finite the whole product is NaN."""
    xp, size = constants.device.xp, len(vectors)
    flat = constants.device.upload(vectors).reshape(size, -1, 2 * constants.n_bus)
    total = xp.zeros(flat.shape)
    if transpose:
        parts = [constants.operator(name) for name in _TRANSPOSED_PARTS]
    else:
        parts = [constants.operator("J1", wide=True)]
    for part in parts:
        if len(part.pattern.indices):
            values = _extract(constants, jacobian, part, masked=False)
            chosen = xp.take(flat, part.columns, axis=2)
            total[:, :, part.rows] += _product(constants, part, values, chosen)
    return xp.where(jacobian.activity.broken[:, None, None], np.nan, total).reshape(vectors.shape)


def _extract(
    constants: Constants, jacobian: BaseJacobian, operator: Operator, *, masked: bool
) -> Array:
    values = constants.device.xp.empty((jacobian.size, len(operator.pattern.indices)))
    jacobian.indexer(operator.position, values, jacobian.activity.status, masked=masked)()
    return values


def _product(constants: Constants, operator: Operator, values: Array, vectors: Array) -> Array:
    size, count, _ = vectors.shape
    products = constants.device.xp.empty((size, count, len(operator.rows)))
    work = size, len(operator.rows)
    bind(kernels.multiply_blocks, work, operator.pattern, values, vectors, products)()
    return products


def _apply_factors(constants: Constants, inverse: Callable[[Array], Array], rhs: Array) -> Array:
    """Solve for `rhs` (B, k, n_rows), scaled into FP32's range. The LU sees no NaN."""
    xp = constants.device.xp
    scale = xp.abs(rhs).max(axis=2, keepdims=True)
    scaled = xp.where(xp.isfinite(scale) & (scale > 0), rhs / scale, 0.0)
    return inverse(scaled) * scale


def _refine(
    constants: Constants,
    inverse: Callable[[Array], Array],
    jacobian: BaseJacobian,
    operator: Operator,
    wanted: Array,
    found: Array,
    pace: Pace,
) -> Bools:
    """Improve `found` in place against the FP64 values. Returns (B,): which are good enough."""
    xp = constants.device.xp
    exact = _extract(constants, jacobian, operator, masked=True)
    floor = xp.take(jacobian.floor, operator.rows // 2, axis=1)[:, None]
    size = xp.abs(wanted).max(axis=2, keepdims=True)
    needed = xp.zeros(len(wanted), np.int8)  # the rounds after which a scenario was still not good
    looks = accumulate(pace.bursts())
    next_look = next(looks)
    for done in range(MOST_REFINEMENTS + 1):
        residual = wanted - _product(constants, operator, exact, found)
        largest = xp.abs(found).max(axis=2, keepdims=True)
        finite = xp.isfinite(largest[:, :, 0])
        # A replaced pivot gives a huge answer, whose rounding would excuse any residual.
        rounding = xp.minimum(floor * largest, BAD_STEP_RESIDUAL * size)
        allowed = xp.maximum(LINEAR_TOLERANCE * size, rounding)
        good = finite & (xp.abs(residual) <= allowed).all(axis=2)
        needed += (finite & ~good).any(axis=1)
        if done == next_look:
            usable = good.all(axis=1) & ~jacobian.activity.broken
            rounds, solved = to_host(xp.stack([needed, usable]))
            if done == MOST_REFINEMENTS or rounds.max() <= done:
                break
            next_look = next(looks)
        found += _apply_factors(constants, inverse, xp.where(good[:, :, None], 0.0, residual))
    pace.note(int(rounds.max(where=solved != 0, initial=0)))
    return np.asarray(solved != 0)
