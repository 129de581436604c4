"""Let shared factors serve scenarios in which other plants hold their voltages.

The factors are made with every plant's magnitude as an unknown. Where the shared start holds it,
a very large `STIFFNESS` on the diagonal keeps it in place. So any plant can be moved by an *input*
on the right-hand side of its Q equation, and what is left for it to do can be read from a step:

    in the start    in the scenario    input                 to be undone
    held            at a limit         a change of its Vm    its reactive mismatch
    at a limit      held               reactive power        the change of its Vm

A table says how each plant's input acts on the others. In the middle of a solve, `sweeps.py` finds
from it the inputs that a scenario needs. Only the rows above those plants in the elimination tree
have to be substituted twice for that.

The table is that of the shared start. It is only approximate where a branch is out, so a scenario
may converge slowly. Like any other, it then gets factors of its own.

Remote regulation adds two kinds of *port* to the plants. A regulated bus is held or free like a
plant, though its inputs act elsewhere. And a member that shares its bus with others may leave or
join them, so that its input is to take back or make up its part of their reactive power.
"""

import math
from typing import Any

from sable.arrays import Ints
from sable.backends.cpu.equations import refresh_rectangular, row_product
from sable.backends.cpu.jobs import PointArrays
from sable.backends.cpu.lanes import Lanes, any_lane, join, lane, split, where
from sable.backends.cpu.lu import (
    back_row,
    forward_row,
    mark_parent,
    substitute,
    substitute_back,
    substitute_forward,
)
from sable.backends.cpu.sweeps import give_room, settle
from sable.backends.cpu.tiles import Tile, as_in
from sable.backends.cpu.transfer import load_point
from sable.backends.cpu.workspace import CpuModel, Ports, SharedStart, Workspace
from sable.jit import call_at, compiled, inlined, subroutine

# This is far above any admittance, and its square still fits in FP32.
STIFFNESS = 2.0**36


@compiled
def tabulate(
    model: CpuModel, work: Workspace, shared: SharedStart, start: PointArrays, table: Any
) -> None:
    """Fill the (n_port, n_port) `table` with a row for each input, one in each lane."""
    x, width, n_port, ports = work.step, len(work.scenario), len(table), shared.ports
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
                table[first + k, port] = -ports.gain[port] * x[ports.rows[port], 1, k]
        for port in range(first, min(first + used, len(model.plant))):
            if shared.holds[port]:  # Its own reading and its input cancel, but for this.
                left = split(row_product(model, work.point, ports.rows[port], x))[1]
                table[port, port] = lane(left, port - first)


@inlined
def _add_input(ports: Ports, port: int, size: float, x: Tile, k: int) -> None:
    for entry in range(ports.start[port], ports.start[port + 1]):
        x[ports.place[entry, 0], ports.place[entry, 1], k] += size * ports.amount[entry]


@inlined
def holds_now(model: CpuModel, work: Workspace, shared: SharedStart, port: int) -> Lanes:
    """The lanes in which a port holds its voltage, or takes part in holding one."""
    i, n_plant = shared.ports.rows[port], len(model.plant)
    if port < n_plant:
        has_p, is_free = split(work.equations[i])[0], split(work.point.free[i])[1]
        # A plant that has no P equation may have lost its supply, and is then left as it was.
        return ~is_free if shared.holds[port] else has_p & ~is_free
    is_held, member = work.point.is_held[i], port - n_plant - len(model.links.buses)
    if member < 0:
        return is_held
    gives = split(work.point.links[model.links.sharing[member]])[1] > 0
    return ~is_held | gives if shared.holds[port] else is_held & gives


@subroutine
def keep_types(model: CpuModel, work: Workspace, shared: SharedStart) -> None:
    """Give each port that differs from the start the room with which it goes on as it is."""
    zero = as_in(work.step, 0)
    work.ports.n_awake[0] = 0
    for port in range(len(shared.holds)):
        holds = holds_now(model, work, shared, port)
        if any_lane(~holds if shared.holds[port] else holds):
            room = where(holds, math.inf, zero)
            give_room(work, shared, port, -room, room, zero)


@subroutine
def _find_path(model: CpuModel, work: Workspace, ports: Ports, listed: Ints) -> int:
    """List the rows of these ports and those above them in `work.ports.path`. Return how many."""
    on_path, count = work.ports.on_path, 0
    for port in listed:
        on_path[ports.rows[port]] = True
        for entry in range(ports.start[port], ports.start[port + 1]):
            on_path[ports.place[entry, 0]] = True
    for i in ports.path:
        if on_path[i]:
            on_path[i], work.ports.path[count] = False, i
            count += 1
            mark_parent(model.plan, on_path, i)
    return count


@subroutine
def find_inputs(model: CpuModel, work: Workspace, shared: SharedStart, x: Tile) -> Lanes:
    """Begin to solve for x, and find the ports' inputs. Return the lanes in which that fails."""
    ports, trial = shared.ports, work.rounded  # Only factorising needs that otherwise.
    substitute_forward(model.plan, shared.factors, x)
    if work.compensation.bus.rows:
        call_at(work.features.compensate, work.compensation, x)
    awake = work.ports.awake[: work.ports.n_awake[0]]
    path = work.ports.path[: _find_path(model, work, ports, awake)]
    for k in range(len(path) - 1, -1, -1):
        trial[path[k]] = x[path[k]]
        back_row(model.plan, shared.factors, trial, path[k])
    for port in awake:
        gain = ports.gain[port] / shared.effects.scale[port]
        work.ports.reading[port] = split(trial[ports.rows[port]])[1] * gain
    for i in path:
        trial[i] = 0
    return settle(work, shared)


@subroutine
def apply_inputs(model: CpuModel, work: Workspace, shared: SharedStart, x: Tile) -> None:
    """Finish the solve that `find_inputs` began, and keep x to the coordinates that are free."""
    ports, terms = shared.ports, work.compensation
    moved = work.ports.moved[: work.ports.n_moved[0]]
    change = work.rounded  # `load_limits` and each solve leave it zero.
    for port in moved:
        size = _input_of(work, shared, port)
        for k in range(len(work.scenario)):
            _add_input(ports, port, lane(size, k), change, k)
    path = work.ports.path[: _find_path(model, work, ports, moved)]
    for i in path:
        forward_row(model.plan, shared.factors, change, i)
    if terms.bus.rows:
        call_at(work.features.compensate, terms, change)
        _carry_over(change, x, terms.path[: terms.sizes[1]])
    _carry_over(change, x, path)
    substitute_back(model.plan, shared.factors, x)
    for port in moved:
        # The factors hold a regulated bus still, so its input is also its own step.
        if shared.holds[port] and 0 <= port - len(model.plant) < len(model.links.buses):
            x[ports.rows[port]] += join((as_in(x, 0), _input_of(work, shared, port)))
    for i in model.plant:
        x[i] = where(work.point.free[i], x[i], 0)
    for i in range(x.rows if terms.bus.rows else 0):  # An outage may have cut off any bus.
        x[i] = where(work.point.free[i], x[i], 0)


@inlined
def _input_of(work: Workspace, shared: SharedStart, port: int) -> Lanes:
    return work.ports.input[port] * (1 / shared.effects.scale[port])


@inlined
def _carry_over(change: Tile, x: Tile, rows: Ints) -> None:
    for i in rows:
        x[i] += change[i]
        change[i] = 0


@compiled
def solve_switched(model: CpuModel, work: Workspace, shared: SharedStart, x: Tile) -> None:
    """x ← J⁻¹ x for each lane's own bus types, with the shared factors."""
    keep_types(model, work, shared)
    find_inputs(model, work, shared, x)
    apply_inputs(model, work, shared, x)
