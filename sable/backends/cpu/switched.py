"""Let shared factors serve scenarios in which other plants hold their voltages.

The factors are made with every plant's magnitude as an unknown. Where the shared start holds it,
a very large `STIFFNESS` on the diagonal keeps it in place. So any plant can be moved by an *input*
on the right-hand side of its Q equation, and what is left for it to do can be read from a step:

    in the start    in the scenario    input                 to be undone
    held            at a limit         a change of its Vm    its reactive mismatch
    at a limit      held               reactive power        the change of its Vm

A table says how each plant's input acts on every plant. A scenario picks the rows and columns of
the few plants that differ, and solves that small system between two substitutions.

The table is that of the shared start. It is only approximate where a branch is out, so a scenario
may converge slowly. Like any other, it then gets factors of its own.

Remote regulation adds two kinds of *port* to the plants. A regulated bus is held or free like a
plant, though its inputs act elsewhere. And a member that shares its bus with others may leave or
join them, so that its input is to take back or make up its part of their reactive power.
"""

from sable.backends.cpu.compensation import substitute_shared
from sable.backends.cpu.equations import refresh_rectangular, row_product
from sable.backends.cpu.jobs import PointArrays
from sable.backends.cpu.lanes import Lanes, any_lane, lane, split, where
from sable.backends.cpu.lu import substitute
from sable.backends.cpu.tiles import Tile, as_in
from sable.backends.cpu.transfer import load_point
from sable.backends.cpu.workspace import CpuModel, Ports, SharedStart, Workspace
from sable.jit import compiled, inlined, subroutine

# This is far above any admittance, and its square still fits in FP32.
STIFFNESS = 2.0**36


@compiled
def tabulate(model: CpuModel, work: Workspace, shared: SharedStart, start: PointArrays) -> None:
    """Fill `shared.effect`, one port in each lane."""
    x, width, n_port, ports = work.step, len(work.scenario), len(shared.effect), shared.ports
    load_point(model, work, start)
    refresh_rectangular(work.point)
    for first in range(0, n_port, width):
        used = min(width, n_port - first)
        for i in range(x.rows):
            x[i] = 0
        for k in range(used):
            _add_input(ports, first + k, 1.0, x, k)
        substitute(model.plan, shared.factors, x)
        for port in range(n_port):
            for k in range(used):
                shared.effect[port, first + k] = -ports.gain[port] * x[ports.rows[port], 1, k]
        for port in range(first, min(first + used, len(model.plant))):
            if shared.holds[port]:  # Its own reading and its input cancel, but for this.
                left = split(row_product(model, work.point, ports.rows[port], x))[1]
                shared.effect[port, port] = lane(left, port - first)


@inlined
def _add_input(ports: Ports, port: int, size: float, x: Tile, k: int) -> None:
    for entry in range(ports.start[port], ports.start[port + 1]):
        x[ports.place[entry, 0], ports.place[entry, 1], k] += size * ports.amount[entry]


@inlined
def _differs(model: CpuModel, work: Workspace, shared: SharedStart, port: int) -> Lanes:
    i, n_plant = shared.ports.rows[port], len(model.plant)
    if port < n_plant:
        has_p, is_free = split(work.equations[i])[0], split(work.point.free[i])[1]
        # A plant that has no P equation has lost its supply.
        return is_free if shared.holds[port] else has_p & ~is_free
    is_held, member = work.point.is_held[i], port - n_plant - len(model.links.buses)
    if member < 0:
        return ~is_held if shared.holds[port] else is_held
    gives = split(work.point.links[model.links.sharing[member]])[1] > 0
    return is_held & (~gives if shared.holds[port] else gives)


@subroutine
def find_differences(model: CpuModel, work: Workspace, shared: SharedStart) -> None:
    """List the plants of each moving lane that differ. A lane that has too many must wait."""
    found, most = work.differences, min(work.differences.inputs.rows, len(shared.effect))
    for k in range(len(found.counts)):
        found.counts[k] = 0
    for plant in range(len(shared.holds)):
        differs = work.moving[0] & _differs(model, work, shared, plant)
        if not any_lane(differs):
            continue
        for k in range(len(found.counts)):
            if lane(differs, k) and found.counts[k] < most:
                found.plant[k, found.counts[k]] = plant
            found.counts[k] += lane(differs, k)
    for k in range(len(found.counts)):
        if found.counts[k] > most:
            found.counts[k], work.moving[0, 0, k], work.stale[k] = 0, False, True


@subroutine
def factorise_differences(work: Workspace, shared: SharedStart) -> Lanes:
    """Factorise each lane's part of the table, filled up with an identity to the largest's size.

    Returns the lanes with a pivot that is not positive. There, more reactive power lowers some
    plant's voltage, so which plants end at their limits may depend on the start.
    """
    found, matrix, size = work.differences, work.differences.matrix, _largest_count(work)
    for entry in range(size * size):
        matrix[entry] = 0
    for row in range(size):
        matrix[row * size + row] = 1
    for k in range(len(found.counts)):
        for row in range(found.counts[k]):
            for column in range(found.counts[k]):
                effect = shared.effect[found.plant[k, row], found.plant[k, column]]
                matrix[row * size + column, 0, k] = effect

    inverted = as_in(work.moving, False)
    for pivot in range(size):
        diagonal = matrix[pivot * size + pivot]
        inverted = inverted | ~(diagonal > 0)
        matrix[pivot * size + pivot] = reciprocal = 1 / diagonal
        for row in range(pivot + 1, size):
            matrix[row * size + pivot] = factor = matrix[row * size + pivot] * reciprocal
            for column in range(pivot + 1, size):
                matrix[row * size + column] -= factor * matrix[pivot * size + column]
    return inverted


@inlined
def _largest_count(work: Workspace) -> int:
    most = 0
    for k in range(len(work.scenario)):
        most = max(most, work.differences.counts[k])
    return most


@subroutine
def _add_inputs(work: Workspace, shared: SharedStart, trial: Tile, x: Tile) -> None:
    """Add the inputs to the right-hand side `x`, whose solution without them is `trial`."""
    found, size = work.differences, _largest_count(work)
    matrix, inputs = found.matrix, found.inputs
    for row in range(size):
        inputs[row] = 0
    for k in range(len(found.counts)):
        for row in range(found.counts[k]):
            plant = found.plant[k, row]
            inputs[row, 0, k] = shared.ports.gain[plant] * trial[shared.ports.rows[plant], 1, k]
    for row in range(size):
        total = inputs[row]
        for column in range(row):
            total -= matrix[row * size + column] * inputs[column]
        inputs[row] = total
    for row in range(size - 1, -1, -1):
        total = inputs[row]
        for column in range(row + 1, size):
            total -= matrix[row * size + column] * inputs[column]
        inputs[row] = total * matrix[row * size + row]
    for k in range(len(found.counts)):
        for row in range(found.counts[k]):
            _add_input(shared.ports, found.plant[k, row], inputs[row, 0, k], x, k)


@inlined
def _move_released_buses(model: CpuModel, work: Workspace, shared: SharedStart, x: Tile) -> None:
    """The factors hold a regulated bus still, so its input is yet to be added to its step."""
    found = work.differences
    for k in range(len(found.counts)):
        for row in range(found.counts[k]):
            port = found.plant[k, row]
            if shared.holds[port] and 0 <= port - len(model.plant) < len(model.links.buses):
                x[shared.ports.rows[port], 1, k] += found.inputs[row, 0, k]


@compiled
def solve_switched(model: CpuModel, work: Workspace, shared: SharedStart, x: Tile) -> None:
    """x ← J⁻¹ x for each lane's own bus types, with the shared factors."""
    differs = False
    for k in range(len(work.scenario)):
        differs |= work.moving[0, 0, k] and work.differences.counts[k] > 0
    if differs:
        trial = work.rounded  # only factorising needs it otherwise
        for i in range(x.rows):
            trial[i] = x[i]
        substitute_shared(model, work, shared, trial)
        _add_inputs(work, shared, trial, x)
    substitute_shared(model, work, shared, x)
    if differs and work.point.links.rows:
        _move_released_buses(model, work, shared, x)
    for i in range(x.rows):
        x[i] = where(work.point.free[i], x[i], 0)
