"""Tap positions, shunt steps and switching as the solver's branch and shunt inputs."""

from typing import Any

import numpy as np

from sable.arrays import Bools, Floats, Ints
from sable.errors import InputError, SableWarning, some_of, warn
from sable.formats.pandapower.shunts import Shunts
from sable.formats.pandapower.steps import Steps
from sable.formats.pandapower.transformers import Transformers
from sable.grid.elements import sum_at
from sable.grid.network import Network
from sable.grid.tables import BusKind
from sable.pandapower.given import overwritten

Arguments = dict[str, Floats]


def move_taps(grid: Network, table: str, positions: list[Floats], arguments: Arguments) -> None:
    """Add to `arguments` what these (batch or 1, n) positions of the two changers amount to."""
    elements = grid.elements[table]
    model: Transformers = elements.model
    moved = [_moved(new, own.position) for new, own in zip(positions, model.changers, strict=True)]
    for column, own, changed in zip(("tap_pos", "tap2_pos"), model.changers, moved, strict=True):
        for reason in sorted(set(own.why_idle[changed]) - {""}):
            idle = elements.index[changed & (own.why_idle == reason)]
            warn(f"{table} {some_of(idle)}: {column} has no effect, since {reason}", SableWarning)
    chosen = np.flatnonzero(moved[0] | moved[1])
    first, second = np.broadcast_arrays(*(each[:, chosen] for each in positions))
    _check_listed(table, "tap_pos", elements.index, model.short_circuit_steps, chosen, first)
    change = [each.reshape(len(first), -1) for each in model.change(chosen, first, second)]
    at_from, at_to, shift, factor, added_b = change
    rows = elements.row[chosen].ravel()
    impedance = (grid.r + 1j * grid.x)[rows] * factor
    for name, stored, values in (
        ("tap", grid.tap, grid.tap[rows] * at_from),
        ("tap_to", np.ones(grid.n_branch), at_to),
        ("shift", grid.shift, grid.shift[rows] + shift),
        ("r", grid.r, impedance.real),
        ("x", grid.x, impedance.imag),
        ("b", grid.b, grid.b[rows] + added_b),
    ):
        if name == "tap" or (values != stored[rows]).any():
            arguments[name] = overwritten(arguments.get(name, stored[None]), rows, values)


def step_shunts(grid: Network, steps: Floats) -> Arguments:
    elements = grid.elements["shunt"]
    model: Shunts = elements.model
    chosen = np.flatnonzero(_moved(steps, model.step) & (model.scale != 0))
    steps = steps[:, chosen]
    _check_listed(
        "shunt", "step", elements.index, model.steps, chosen, np.where(steps, steps, np.nan)
    )
    more = model.power(chosen, steps) - model.power(chosen, model.step[chosen])
    shunt = grid.buses.shunt + sum_at(elements.row[chosen], more.conj(), grid.n_bus)
    return {"bs": shunt.imag} | ({"gs": shunt.real} if more.real.any() else {})


def in_service(grid: Network, table: str) -> Bools:
    """(n,): the elements that have a closed branch."""
    rows = grid.elements[table].row
    return np.asarray(grid.branches.on[rows].any(axis=tuple(range(1, rows.ndim))))


def switch(grid: Network, table: str, wanted: Floats, arguments: Arguments) -> None:
    """Add `closed` to `arguments`, for these (batch or 1, n) values of `in_service`."""
    elements, branches = grid.elements[table], grid.branches
    for scenario, k in np.argwhere((wanted != 0) & (wanted != 1))[:1]:
        raise InputError(
            f"{table}_in_service must be True or False, but is {wanted[scenario, k]} for "
            f"{table} {elements.index[k]} in scenario {scenario}"
        )
    shape = (len(elements.index), 3 if table == "trafo3w" else 1)
    rows, closable = elements.row.reshape(shape), np.reshape(np.asarray(elements.closable), shape)
    was_on = in_service(grid, table)
    supplied = (grid.buses.kind != BusKind.ISOLATED)[np.stack([branches.from_bus, branches.to_bus])]
    reached, whole = supplied.any(axis=0)[rows] & closable, supplied.all(axis=0)[rows] & closable
    revives = wanted.any(axis=0) & ~was_on & (reached & ~whole).any(axis=1)
    if revives.any():
        raise InputError(
            f"{table} {some_of(elements.index[revives])} cannot be put in service, since an end or "
            "a star point has no supply in the net; load the net with it in service, and take it "
            "out in the other scenarios"
        )
    closed = (wanted[:, :, None] == 1) & np.where(was_on[:, None], branches.on[rows], whole)
    old = arguments.get("closed", branches.on[None])
    arguments["closed"] = overwritten(old, rows.ravel(), closed.reshape(len(wanted), -1))


def _moved(values: Floats, stored: Floats) -> Bools:
    return np.asarray(((values != stored) & ~(np.isnan(values) & np.isnan(stored))).any(axis=0))


def _check_listed(
    table: str, column: str, index: Any, steps: Steps, chosen: Ints, values: Floats
) -> None:
    """A NaN is left to fail its own scenario."""
    if steps.listed[chosen].any():
        unknown = np.isnan(steps.at(chosen, values)).any(axis=-1) & ~np.isnan(values)
        for scenario, k in np.argwhere(unknown & steps.listed[chosen])[:1]:
            raise InputError(
                f"{table} {index[chosen[k]]}: its characteristic has no {column} "
                f"{values[scenario, k]:g}, which scenario {scenario} asks for"
            )
