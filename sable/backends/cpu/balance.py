"""Distributed slack on a tile: the bordered Newton system, on the unchanged pattern."""

import numpy as np

from sable import physics
from sable.arrays import Floats, Ints
from sable.backends.cpu.equations import bus_mismatch, row_product
from sable.backends.cpu.lanes import any_lane, join, split, where
from sable.backends.cpu.tiles import as_in
from sable.backends.cpu.transfer import load_interleaved
from sable.backends.cpu.transposing import row_of
from sable.backends.cpu.workspace import CpuModel, Workspace
from sable.jit import as_argument, compiled, subroutine

NO_BALANCE = as_argument(np.empty((1, 0)), np.int64), as_argument(np.empty((1, 0)))
"""The references and weights of a call without a distributed slack."""


@compiled
def load_balance(model: CpuModel, work: Workspace, reference: Ints, weight: Floats) -> None:
    position = model.plan.position
    load_interleaved(work.weight, position, weight, work.scenario)
    for i in range(work.weight.rows):
        work.slack_power[i] = 0
    for lane in range(len(work.scenario)):
        row = row_of(reference, work.scenario[lane])
        for bus in range(len(position)):
            if reference[row, bus] == bus:
                work.equations[position[bus], 0, lane] = True


@subroutine
def pose_weights(work: Workspace) -> None:
    """Set up the second right-hand side, for the caller to solve in place."""
    for i in range(work.weight.rows):
        work.response[i] = join((work.weight[i], as_in(work.weight, 0)))


@compiled
def share_imbalance(model: CpuModel, work: Workspace, reference: Ints) -> None:
    """Move each island's κ, and correct `work.step` for it."""
    position, point, change = model.plan.position, work.point, work.residual
    for i in model.plant:  # every reference bus is a plant
        if any_lane(split(work.equations[i])[0] & ~split(point.free[i])[0]):
            change[i] = physics.slack_step(
                split(bus_mismatch(model, work, i))[0],
                split(row_product(model, point, i, work.step))[0],
                split(row_product(model, point, i, work.response))[0],
                work.weight[i],
            )
    for bus in range(len(position)):
        i = position[bus]
        if len(reference) == 1 and reference[0, bus] >= 0:
            change[i] = change[position[reference[0, bus]]]
        else:
            for lane in range(len(work.scenario)):
                own = reference[row_of(reference, work.scenario[lane]), bus]
                change[i, 0, lane] = change[position[own], 0, lane] if own >= 0 else 0.0
    for i in range(change.rows):
        kappa = where(work.moving[0], split(change[i])[0], 0)
        work.step[i] -= work.response[i] * kappa
        work.slack_power[i] += work.weight[i] * kappa
        p, q = split(work.given[i])
        work.given[i] = join((p - work.weight[i] * kappa, q))
