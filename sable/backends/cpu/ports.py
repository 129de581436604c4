"""The ports of `switched.py` at a shared start: where each is read, and where its input acts."""

import numpy as np
import scipy.sparse as sp

from sable.arrays import Bools, Floats, Ints
from sable.backends.cpu.switched import STIFFNESS
from sable.backends.cpu.workspace import CpuModel, Ports
from sable.backends.pivoting import jacobian_at
from sable.backends.seam import LINK_STIFFNESS, Grid, Point, Regulation
from sable.jit import as_argument
from sable.sparse.elimination import EliminationPlan


def ports_at(
    model: CpuModel, grid: Grid, start: Point, regulation: Regulation | None
) -> tuple[Ports, Bools, sp.coo_array]:
    """The ports, which of them hold a voltage, and what `tabulate` leaves out of their table."""
    bus, holds = grid.plant_bus, ~start.conditions.free[0, grid.plant_bus, 1]
    gain, direct = np.where(holds, STIFFNESS, -1.0), sp.coo_array((0, 0))
    inputs = _reactive_inputs(model, bus, np.arange(len(bus)), np.where(holds, STIFFNESS, 1.0))
    if regulation is not None:
        read, held, gains, more_inputs, direct = _regulation_ports(model, grid, start, regulation)
        bus, holds, gain = np.append(bus, read), np.append(holds, held), np.append(gain, gains)
        inputs = sp.vstack([inputs, more_inputs], "csr")
    position = model.plan.position
    place = np.stack([position[inputs.indices // 2], inputs.indices % 2], axis=1)
    rows, first, place = (as_argument(x, np.uint32) for x in (position[bus], inputs.indptr, place))
    path = _rows_above(model.plan, np.append(rows, place[:, 0]))
    ports = Ports(rows, as_argument(gain), first, place, as_argument(inputs.data), path)
    return ports, as_argument(holds, bool), direct


def _rows_above(plan: EliminationPlan, rows: Ints) -> Ints:
    """These rows and their ancestors in the elimination tree."""
    found, start = np.zeros(len(plan.position), bool), plan.upper_start
    while len(rows):
        found[rows] = True
        parents = plan.upper_column[start[rows[start[rows] < start[rows + 1]]]]
        rows = parents[~found[parents]]
    return np.asarray(as_argument(np.flatnonzero(found), np.uint32))


def _reactive_inputs(model: CpuModel, bus: Ints, port: Ints, amount: Floats) -> sp.csr_array:
    shape = port.max(initial=-1) + 1, 2 * len(model.plan.position)
    return sp.csr_array((amount, (port, 2 * bus + 1)), shape)


def _regulation_ports(
    model: CpuModel, grid: Grid, start: Point, regulation: Regulation
) -> tuple[Ints, Bools, Floats, sp.csr_array, sp.coo_array]:
    """For the regulated buses, and then for the members that share one."""
    assert start.conditions.links is not None
    own, held, sharing = regulation.own[0], regulation.held[0], model.links.sharing
    _, first, group = np.unique(model.links.held, return_index=True, return_inverse=True)
    gives, bus, vm = start.conditions.links.power[0, :, 1] > 0, held[first], start.vm[0]
    holds = np.bincount(group, gives) > 0
    # At a bus that is free in the start, all members count as giving their share of its input.
    is_held, weight = holds[group], regulation.usual_weight[0]
    gives |= ~is_held
    share = weight / np.maximum(np.bincount(group, weight * gives)[group], 1e-300)

    # To move a held bus is to put its ordinary column on the right-hand side.
    plain = start._replace(conditions=start.conditions._replace(links=None))
    moves = jacobian_at(grid, plain, 0)[:, 2 * bus + 1].T * (-vm[bus] * holds)[:, None]
    of_buses = moves + _reactive_inputs(model, own, group, share * ~is_held)
    of_members = _reactive_inputs(
        model, own[sharing], np.arange(len(sharing)), np.ones(len(sharing))
    )
    part = LINK_STIFFNESS * vm[held] * np.where(gives, share, -share) * is_held
    gain = np.append(np.where(holds, LINK_STIFFNESS, -1.0), part[sharing])

    # A member's input counts in its own equation, and so does that of a bus that was free.
    ports = len(model.plant) + len(bus) + np.arange(len(sharing))
    places = np.tile(ports, 2), np.append(ports, len(model.plant) + group[sharing])
    values = np.append(np.ones(len(sharing)), (share * ~is_held)[sharing])
    direct = sp.coo_array((values, places), (len(model.plant) + len(gain),) * 2)
    inputs = sp.vstack([of_buses, of_members], "csr")
    return np.append(bus, held[sharing]), np.append(holds, gives[sharing]), gain, inputs, direct
