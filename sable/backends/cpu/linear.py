"""Solves and products with the Jacobian at a given point, one tile at a time."""

import numpy as np

from sable import physics
from sable.arrays import Ints
from sable.backends.cpu.algebra import largest_part, stretched
from sable.backends.cpu.equations import multiply, refresh_rectangular, rounding_floor
from sable.backends.cpu.jobs import LinearJob
from sable.backends.cpu.lanes import Lanes, any_lane, lane, larger, split, where
from sable.backends.cpu.links import add_link_products, scale_held
from sable.backends.cpu.lu import factorise, substitute, substitute_transposed
from sable.backends.cpu.tiles import Tile, as_in, zero_pair
from sable.backends.cpu.transfer import (
    assign_lanes,
    load_point,
    load_vector,
    store_vector,
)
from sable.backends.cpu.workspace import CpuModel, TilePoint, Workspace
from sable.backends.seam import LINK_STIFFNESS
from sable.jit import compiled, subroutine


@compiled
def apply_jacobian(model: CpuModel, work: Workspace, job: LinearJob, rows: Ints) -> None:
    position, point = model.plan.position, work.point
    per_scenario = len(job.vectors) // len(job.solved)
    vector_rows = np.empty(len(work.scenario), np.int64)
    for first in range(0, len(rows), len(work.scenario)):
        used = assign_lanes(work.scenario, rows, first)
        load_point(model, work, job.point)
        refresh_rectangular(point)
        if job.invert:
            factorise(model, work, True, as_in(work.moving, False))
        for vector in range(per_scenario):
            for k in range(len(vector_rows)):
                vector_rows[k] = work.scenario[k] * per_scenario + vector
            load_vector(work.given, position, job.vectors, vector_rows)
            # The factors and products are those of J·diag(1, Vm).
            if job.invert == job.transpose:
                _rescale(point, work.given, job.invert)
            if job.invert:
                solved = _solve(model, work, job.transpose, job.refine)
                for k in range(used):
                    job.solved[work.scenario[k]] &= lane(solved, k)
            else:
                _multiply(model, point, work.given, work.answer, job.transpose)
            if job.invert != job.transpose:
                _rescale(point, work.answer, job.invert)
            store_vector(work.answer, position, job.out, vector_rows)


@subroutine
def _rescale(point: TilePoint, x: Tile, times_vm: bool) -> None:
    for i in range(x.rows):
        vm = split(point.polar[i])[1]
        x[i] = stretched(x[i], vm if times_vm else 1 / vm)


@subroutine
def _multiply(model: CpuModel, point: TilePoint, x: Tile, out: Tile, transpose: bool) -> None:
    """As `multiply`, with the links' columns in place of those of the held magnitudes."""
    if not transpose:
        scale_held(model, point, x, 1 / LINK_STIFFNESS)
    multiply(model, point, x, out, transpose)
    if transpose:
        scale_held(model, point, out, 1 / LINK_STIFFNESS)
    else:
        scale_held(model, point, x, LINK_STIFFNESS)
    add_link_products(model, point, x, out, transpose)


@subroutine
def _solve(model: CpuModel, work: Workspace, transpose: bool, refine: bool) -> Lanes:
    """Solve from `work.given` into `work.answer`. Return the lanes that succeeded."""
    size = as_in(work.given, 0)
    for i in range(work.given.rows):
        work.given[i] = work.residual[i] = rhs = where(work.point.free[i], work.given[i], 0)
        work.answer[i] = 0
        size = larger(size, largest_part(rhs))
    goal, inexcusable = physics.LINEAR_TOLERANCE * size, physics.BAD_STEP_RESIDUAL * size
    unfinished = size == size
    for _ in range(1 + physics.MOST_REFINEMENTS):
        largest = _correct(model, work, transpose, unfinished, where(size > 0, size, 1))
        finite = largest == largest
        if not refine:
            return finite
        _multiply(model, work.point, work.answer, work.residual, transpose)
        size = above_floor = as_in(work.given, 0)
        for i in range(work.given.rows):
            work.residual[i] = left = where(work.point.free[i], work.given[i] - work.residual[i], 0)
            here = largest_part(left)
            size = larger(size, here)
            floor = rounding_floor(model, work.point, i, work.given)
            above_floor = larger(above_floor, where(here > floor * largest, here, 0))
        # A bad pivot gives a huge answer, whose rounding would excuse any residual.
        unfinished = finite & ~((above_floor <= goal) & (size <= inexcusable))
        if not any_lane(unfinished):
            break
    return finite & ~unfinished


@subroutine
def _correct(model: CpuModel, work: Workspace, transpose: bool, lanes: Lanes, size: Lanes) -> Lanes:
    """Add the residual's solution to the answer. Return the answer's largest entry, or NaN."""
    shrink = 1 / larger(size, 1e-300)  # keeps any right-hand side within FP32's range
    for i in range(work.step.rows):
        work.step[i] = work.residual[i] * shrink
    if transpose:
        scale_held(model, work.point, work.step, LINK_STIFFNESS)
        substitute_transposed(model.plan, work.factors, work.step)
    else:
        substitute(model.plan, work.factors, work.step)
        scale_held(model, work.point, work.step, LINK_STIFFNESS)
    largest, poison, grow = as_in(work.given, 0), zero_pair(work.given), 1 / shrink
    for i in range(work.step.rows):
        work.answer[i] = answer = work.answer[i] + where(lanes, work.step[i] * grow, 0)
        largest = larger(largest, largest_part(answer))
        poison += 0 * answer
    p, q = split(poison)
    return largest + p + q
